//! `oklog-agent check --connect`: finds the ingesters as the agent would, and sends them no record.

use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::source::StreamName;
use tokio::time::{sleep, timeout};

use super::targets::PROBE_TIMEOUT;
use super::{Targets, discover};
use crate::address::IngesterAddress;
use crate::notices::Topic;
use crate::settings::AgentSettings;
use crate::shared::Shared;
use crate::status::TargetStatus;

/// Long enough for a lookup that tries several name servers, followed by a probe.
const TIMEOUT: Duration = Duration::from_secs(20);
const POLL: Duration = Duration::from_millis(20);

/// What a test of the ingesters found.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Connections {
    pub targets: Vec<TargetStatus>,
    /// Empty if each address has an ingester that would take the records of every source.
    pub problems: Vec<String>,
}

/// Tests each address, and the token with each source's stream. Needs a tokio runtime.
pub async fn test_connections(settings: &AgentSettings) -> Connections {
    let shared = Shared::default();
    let targets = Targets::new(&shared, settings.credentials.clone());
    let is_done = || {
        let is_tried = |(index, address): (usize, &IngesterAddress)| {
            targets.has_listed(index)
                || shared.notices.is_active_for(Topic::Dns, &address.to_string())
        };
        settings.ingesters.iter().enumerate().all(is_tried) && !targets.is_probing_first()
    };
    let wait = async {
        while !is_done() {
            sleep(POLL).await;
        }
    };
    let discovery = async {
        discover(settings, &targets, &shared.notices).await;
        std::future::pending().await
    };
    let tried = timeout(TIMEOUT, async { tokio::select!(() = wait => {}, () = discovery => {}) });
    let is_late = tried.await.is_err();

    let mut streams: Vec<StreamName> =
        settings.sources.iter().map(|source| source.stream.clone()).collect();
    streams.sort();
    streams.dedup();
    let healthy = targets.all().into_iter().filter(|target| target.is_healthy());
    let answers = join_all(healthy.map(async |target| {
        let answer = target.sender.probe_for(&streams, PROBE_TIMEOUT).await;
        answer.inspect_err(|error| targets.note_failure(&target, error))
    }));
    let mut nodes: Vec<_> = answers.await.into_iter().flatten().map(|answer| answer.node).collect();
    nodes.sort();
    nodes.dedup();

    let mut problems = shared.notices.problems();
    if is_late {
        problems.push(format!("not every name was resolved within {} s", TIMEOUT.as_secs()));
    }
    if problems.is_empty() && nodes.len() < settings.copies {
        let (copies, found) = (settings.copies, nodes.len());
        problems
            .push(format!("each batch needs {copies} distinct ingesters, and {found} answered"));
    }
    Connections { targets: targets.status(), problems }
}
