//! The other nodes in one search: asking them, and what came of it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::cost::SearchId;
use oklog_common::id::NodeId;
use oklog_common::query::Parameters;
use oklog_common::time::{TimeSpan, UnixMillis};
use parking_lot::Mutex;
use reqwest::{Method, StatusCode};
use tokio::runtime::Handle;

use crate::archive::{Division, Holding};
use crate::arrival::SpanText;
use crate::cluster::wire::Messages;
use crate::cluster::{Ability, Absence, Member, Peers, Roster};
use crate::node::Node;
use crate::retention::Horizon;
use crate::truncation;

/// The times of the oldest and newest record in a share's snapshot, as `from-to`.
pub(crate) const STORED_HEADER: &str = "oklog-stored";
/// The horizon of a store's snapshot, as JSON.
pub(crate) const HORIZON_HEADER: &str = "oklog-horizon";
/// The nodes that the answering one knows to hold records, as JSON. A newcomer may not know them all.
pub(crate) const HOLDERS_HEADER: &str = "oklog-holders";
/// A node answers once it has its snapshot, which takes no disk.
const PATIENCE: Duration = Duration::from_secs(2);

/// What a share covers.
#[derive(Clone, Debug)]
pub(crate) enum Holder {
    Ingester,
    Store,
    Archive(Division),
}

impl Holder {
    fn is(&self, member: &Member) -> bool {
        match self {
            Self::Ingester => member.facts.ingest.is_some(),
            Self::Store => member.store().is_some(),
            Self::Archive(division) => division.readers.contains(&member.node()),
        }
    }

    fn route(&self) -> &'static str {
        match self {
            Self::Ingester => "/ingest/_search",
            Self::Store => "/store/_search",
            Self::Archive(_) => "/archive/_search",
        }
    }
}

/// Another node's share, which has its snapshot.
pub(super) struct Started<'a> {
    pub member: &'a Member,
    pub horizon: Horizon,
    pub has_early_problems: bool,
    pub messages: Messages,
}

#[derive(Debug)]
pub(super) struct SearchPeers {
    pub id: SearchId,
    pub node: Arc<Node>,
    pub roster: Arc<Roster>,
    pub runtime: Handle,
    findings: Mutex<Findings>,
}

#[derive(Debug, Default)]
struct Findings {
    failed: BTreeSet<NodeId>,
    sent_to_repair: BTreeSet<NodeId>,
    /// They refused, because they know other truncations.
    disagreeing: BTreeSet<NodeId>,
    /// As the nodes that answered know them.
    holders: BTreeSet<NodeId>,
    stored: Option<TimeSpan>,
    evicted_before: BTreeMap<NodeId, UnixMillis>,
}

impl SearchPeers {
    pub(super) fn new(node: Arc<Node>, id: SearchId) -> Self {
        Self {
            id,
            roster: node.cluster.roster(),
            node,
            runtime: Handle::current(),
            findings: Mutex::default(),
        }
    }

    /// Starts the shares of all live holders of one kind. Each has its snapshot when this returns.
    pub(super) fn ask(&self, holder: &Holder, request: &str) -> Vec<Started<'_>> {
        let (failed, path) = (self.findings.lock().failed.clone(), holder.route());
        let asked: Vec<_> = self
            .roster
            .peers()
            .filter(|member| holder.is(member))
            .filter(|member| !failed.contains(&member.node()))
            .collect();
        let releases = &self.node.cluster.releases;
        let able: BTreeSet<_> = asked
            .iter()
            .filter(|member| releases.is_able(member, Ability::EarlyProblems))
            .map(|member| member.node())
            .collect();
        let ask = |member: &&Member| {
            let mut target = format!("{path}?{}", member.addressee());
            if able.contains(&member.node()) {
                target += &format!("&must={}", Ability::EarlyProblems);
            }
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
                Ok(response) if response.status() == StatusCode::RESET_CONTENT => {
                    self.findings.lock().disagreeing.insert(member.node());
                }
                Ok(response) => {
                    let header = |name| response.headers().get(name)?.to_str().ok();
                    self.note_stored(
                        header(STORED_HEADER)
                            .and_then(|span| span.parse().ok())
                            .map(|SpanText(span)| span),
                    );
                    let horizon = header(HORIZON_HEADER)
                        .and_then(|json| serde_json::from_str(json).ok())
                        .unwrap_or_default();
                    let holders: Vec<NodeId> = header(HOLDERS_HEADER)
                        .and_then(|json| serde_json::from_str(json).ok())
                        .unwrap_or_default();
                    self.findings.lock().holders.extend(holders);
                    shares.push(Started {
                        member,
                        horizon,
                        has_early_problems: able.contains(&member.node()),
                        messages: Messages::new(response),
                    });
                }
                Err(error) => self.note_failure(member, &error),
            }
        }
        shares
    }

    /// Divides the archive among the stores that have it, and anew whenever one does not answer.
    pub(super) fn ask_archive(
        &self,
        holdings: &[Holding],
        request: &str,
    ) -> (Division, Vec<Started<'_>>) {
        loop {
            let failed = self.findings.lock().failed.clone();
            let readers =
                self.roster.archivists().filter(|store| store.is_alive()).map(Member::node);
            let readers = readers.filter(|reader| !failed.contains(reader)).collect();
            let division = Division { holdings: holdings.to_vec(), readers };
            let mut parameters = Parameters::default();
            parameters.push("division", serde_json::json!(division));
            let started = self.ask(
                &Holder::Archive(division.clone()),
                &format!("{request}&{}", parameters.encode()),
            );
            if self.findings.lock().failed == failed {
                return (division, started);
            }
        }
    }

    /// With the nodes that refused for want of it. False if there were none.
    pub(super) fn exchange_truncations(&self) -> bool {
        let disagreeing = std::mem::take(&mut self.findings.lock().disagreeing);
        let members = self.roster.peers().filter(|member| disagreeing.contains(&member.node()));
        // One that fails will fail the next request too, which is noted.
        self.runtime
            .block_on(join_all(members.map(|member| truncation::exchange(&self.node, member))));
        !disagreeing.is_empty()
    }

    pub(super) fn note_holdings(&self, holdings: &[Holding]) {
        let horizons =
            holdings.iter().map(|holding| (holding.store, holding.horizon.evicted_before));
        self.findings.lock().evicted_before.extend(horizons);
    }

    /// A record is gone only once as many stores as held it have evicted its time.
    pub(super) fn evicted_before(&self) -> UnixMillis {
        let findings = self.findings.lock();
        let (mut horizons, mut copies) = (Vec::new(), self.roster.copies());
        for (node, facts) in
            self.roster.stores().filter_map(|member| Some((member.node(), member.store()?)))
        {
            horizons.push(
                findings.evicted_before.get(&node).copied().unwrap_or(facts.horizon.evicted_before),
            );
            copies = copies.min(facts.coverage.fewest_copies.into());
        }
        horizons.sort_unstable();
        horizons.get(horizons.len().saturating_sub(copies.max(1))).copied().unwrap_or_default()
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
        let findings = self.findings.lock();
        let mut absence = self.roster.absence(&findings.failed);
        absence.problems.extend(self.roster.unheard_of(&findings.holders));
        absence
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
