//! What a node says about its rules at `/node/_alerts`, and the cluster's status from that.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::alert::AlertStatus;
use oklog_common::id::NodeId;
use oklog_common::source::Source;
use oklog_common::status::ClusterStatus;
use reqwest::Method;
use serde::{Deserialize, Serialize};

use super::memory::Memory;
use super::rule::Definition;
use super::slot::{Duty, State};
use crate::access::Grant;
use crate::cluster::{Member, Peers};
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(1);

/// One rule on one node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Report {
    pub(super) status: AlertStatus,
    /// It evaluates the rule, or is about to.
    pub(super) is_on_duty: bool,
    pub(super) memory: Memory,
    definition: Definition,
    /// The globs that the rule's search is limited to.
    streams: Vec<String>,
}

impl Report {
    pub(super) fn new(node: NodeId, State { rule, duty, memory, findings }: &State) -> Self {
        let settings = &rule.settings;
        let mut status = AlertStatus::new(settings.name.clone(), settings.condition.to_string());
        status.firing_since = memory.firing.map(|firing| firing.since);
        status.command = memory.firing.map(|firing| rule.command(firing.earliest, None));
        status.node = findings.matches.map(|_| node);
        status.matches = findings.matches.unwrap_or(0);
        status.undelivered = memory.undelivered.len() as u32;
        status.problems =
            findings.delivery_problem.iter().chain(&findings.count_problem).cloned().collect();
        Self {
            status,
            is_on_duty: matches!(duty, Duty::Claiming | Duty::Evaluating { .. }),
            memory: memory.clone(),
            definition: rule.definition,
            streams: settings.query.selection.streams.clone(),
        }
    }

    /// Whether the rule is shown to search only what `grant` may read.
    fn is_within(&self, grant: &Grant) -> bool {
        let may_read = |glob: &String| {
            // A glob that is also a stream's name matches only that stream.
            let source = glob.parse().ok().and_then(|stream| Source::new(stream, []).ok());
            grant.streams().contains(glob)
                || source.is_some_and(|source| grant.check_source(&source).is_ok())
        };
        !grant.is_limited() || (!self.streams.is_empty() && self.streams.iter().all(may_read))
    }
}

/// None if it does not answer at once.
pub(super) async fn reports_of(node: &Node, member: &Member) -> Option<Vec<Report>> {
    let target = format!("/node/_alerts?to={}", member.node());
    let request = node.cluster.peers.request(Method::GET, member.facts.api, &target);
    let response = Peers::send(request.timeout(PATIENCE), PATIENCE).await.ok()?;
    serde_json::from_slice(&response.bytes().await.ok()?).ok()
}

/// Adds every rule of the cluster that `grant` may know of, and what is wrong with them.
pub(crate) async fn add_to_status(node: &Node, grant: &Grant, status: &mut ClusterStatus) {
    let roster = node.cluster.roster();
    let others = join_all(roster.peers().map(|member| reports_of(node, member))).await;
    let mut by_name: BTreeMap<_, Vec<_>> = BTreeMap::new();
    for report in others.into_iter().flatten().flatten().chain(node.alerts.reports(node)) {
        by_name.entry(report.status.name.clone()).or_default().push(report);
    }
    for (name, reports) in by_name {
        if !reports.iter().all(|report| report.is_within(grant)) {
            continue;
        }
        let is_disputed = reports.windows(2).any(|pair| pair[0].definition != pair[1].definition);
        let rank = |report: &Report| (report.status.node.is_some(), report.memory.revision);
        let Some(mut alert) = reports.into_iter().max_by_key(rank).map(|best| best.status) else {
            continue;
        };
        alert.problems.extend(is_disputed.then(|| {
            "the nodes define it differently; give all the same rule, and reload them".to_owned()
        }));
        if grant.is_limited() {
            // They may name files and nodes, as the notes do.
            alert.problems.clear();
        }
        status
            .problems
            .extend(alert.problems.iter().map(|problem| format!("alert {name}: {problem}")));
        status.alerts.push(alert);
    }
}
