//! The other nodes in one search: asking them, and what came of it.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::id::NodeId;
use oklog_common::time::{TimeSpan, UnixMillis};
use parking_lot::Mutex;
use reqwest::Method;
use tokio::runtime::Handle;

use crate::cluster::wire::Messages;
use crate::cluster::{Absence, Member, Peers, Roster};
use crate::node::Node;

/// The times of the oldest and newest record in a share's snapshot, as `from-to`.
pub(crate) const STORED_HEADER: &str = "oklog-stored";
/// A node answers once it has its snapshot, which takes no disk.
const PATIENCE: Duration = Duration::from_secs(2);

/// Which of a node's folders a share covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Holder {
    Ingester,
    Store,
}

#[derive(Debug)]
pub(super) struct SearchPeers {
    pub node: Arc<Node>,
    pub roster: Arc<Roster>,
    pub runtime: Handle,
    findings: Mutex<Findings>,
}

#[derive(Debug, Default)]
struct Findings {
    failed: BTreeSet<NodeId>,
    sent_to_repair: BTreeSet<NodeId>,
    stored: Option<TimeSpan>,
}

impl SearchPeers {
    pub(super) fn new(node: Arc<Node>) -> Self {
        Self {
            roster: node.cluster.roster(),
            node,
            runtime: Handle::current(),
            findings: Mutex::default(),
        }
    }

    /// Starts the shares of all live holders of one kind. Each has its snapshot when this returns.
    pub(super) fn ask(&self, holder: Holder, request: &str) -> Vec<(&Member, Messages)> {
        let failed = self.findings.lock().failed.clone();
        let holds = |member: &&Member| match holder {
            Holder::Ingester => member.facts.ingest.is_some(),
            Holder::Store => member.store().is_some(),
        };
        let path = if holder == Holder::Ingester { "/ingest/_search" } else { "/store/_search" };
        let asked: Vec<_> = self
            .roster
            .peers()
            .filter(holds)
            .filter(|member| !failed.contains(&member.node()))
            .collect();
        let ask = |member: &&Member| {
            let target = format!("{path}?to={}", member.node());
            Peers::send(
                self.node
                    .cluster
                    .peers
                    .request(Method::POST, member.facts.api, &target)
                    .body(request.to_owned()),
                PATIENCE,
            )
        };
        let answers = self.runtime.block_on(async { join_all(asked.iter().map(ask)).await });
        let mut shares = Vec::new();
        for (member, answer) in asked.into_iter().zip(answers) {
            match answer {
                Ok(response) => {
                    self.note_stored(
                        response
                            .headers()
                            .get(STORED_HEADER)
                            .and_then(|span| parse_span(span.to_str().ok()?)),
                    );
                    shares.push((member, Messages::new(response)));
                }
                Err(error) => self.note_failure(member, &error),
            }
        }
        shares
    }

    pub(super) fn note_failure(&self, member: &Member, error: &anyhow::Error) {
        tracing::debug!("a search goes on without {}: {error:#}", member.name());
        self.findings.lock().failed.insert(member.node());
    }

    pub(super) fn note_stored(&self, span: Option<TimeSpan>) {
        let mut findings = self.findings.lock();
        findings.stored = findings.stored.into_iter().chain(span).reduce(TimeSpan::union);
    }

    pub(super) fn stored(&self) -> Option<TimeSpan> {
        self.findings.lock().stored
    }

    pub(super) fn absence(&self) -> Absence {
        self.roster.absence(&self.findings.lock().failed)
    }

    /// Read repair: `holder` has a record that too few others have.
    pub(super) fn queue_repair(&self, holder: &Member) {
        let mut findings = self.findings.lock();
        // The missing copies may be on a store that did not answer.
        if findings.failed.is_empty() && findings.sent_to_repair.insert(holder.node()) {
            let request = self.node.cluster.peers.request(
                Method::POST,
                holder.facts.api,
                "/store/_queue_repair",
            );
            self.runtime.spawn(Peers::send(request, PATIENCE));
        }
    }
}

fn parse_span(text: &str) -> Option<TimeSpan> {
    let (from, to) = text.split_once('-')?;
    Some(TimeSpan {
        from: UnixMillis::new(from.parse().ok()?),
        to: UnixMillis::new(to.parse().ok()?),
    })
}
