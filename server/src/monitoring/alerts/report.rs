//! The reports on its rules that a node serves to its peers, and how they are merged into the
//! cluster's status.

use std::collections::BTreeMap;

use oklog_common::alert::AlertStatus;
use oklog_common::id::NodeId;
use oklog_common::source::Source;
use oklog_common::status::ClusterStatus;
use serde::{Deserialize, Serialize};

use super::Alerts;
use super::memory::RuleHistory;
use super::rule::Definition;
use super::slot::{Duty, RuleState};
use crate::base::access::Grant;
use crate::engine::rpc::{PeerRoute, parameter_message};

/// One rule on one node.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RuleReport {
    pub(super) status: AlertStatus,
    /// The node evaluates the rule, or has volunteered to.
    pub(super) is_on_duty: bool,
    pub(super) memory: RuleHistory,
    definition: Definition,
    /// The globs that the rule's search is limited to.
    streams: Vec<String>,
}

impl RuleReport {
    pub(super) fn new(
        node: NodeId,
        RuleState { rule, duty, memory, findings }: &RuleState,
    ) -> Self {
        let settings = &rule.settings;
        let mut status = AlertStatus::new(settings.name.clone(), settings.describe());
        status.firing_since = memory.firing.map(|firing| firing.since);
        status.command = memory.firing.map(|firing| rule.command(firing.earliest, None));
        status.node = findings.matches.map(|_| node);
        status.matches = findings.matches.unwrap_or(0);
        status.undelivered = memory.undelivered.len() as u32;
        status.problems =
            findings.delivery_problem.iter().chain(&findings.count_problem).cloned().collect();
        Self {
            status,
            is_on_duty: matches!(duty, Duty::Volunteering | Duty::Evaluating { .. }),
            memory: memory.clone(),
            definition: rule.definition,
            streams: settings.query.selection.streams.clone(),
        }
    }

    /// Returns whether the rule provably searches only streams that `grant` may read.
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

/// Asks a node about its rules.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AskAlerts;

parameter_message!(AskAlerts {}, PeerRoute::ALERTS, Vec<RuleReport>);

impl Alerts {
    /// Adds every rule of the cluster that `grant` may know of, and what is wrong with them.
    pub(crate) async fn add_to_status(&self, grant: &Grant, status: &mut ClusterStatus) {
        let roster = self.cluster.roster();
        let others = self.peers.call_each(roster.peers().collect(), &AskAlerts).await;
        // Failures are ignored here, because the status reports an unreachable peer when it asks
        // for that peer's notes.
        let others = others.into_iter().filter_map(|answer| answer.reply.ok());
        let mut by_name: BTreeMap<_, Vec<_>> = BTreeMap::new();
        for report in others.flatten().chain(self.reports()) {
            by_name.entry(report.status.name.clone()).or_default().push(report);
        }
        for (name, reports) in by_name {
            if !reports.iter().all(|report| report.is_within(grant)) {
                continue;
            }
            let is_disputed =
                reports.windows(2).any(|pair| pair[0].definition != pair[1].definition);
            let rank = |report: &RuleReport| (report.status.node.is_some(), report.memory.revision);
            let Some(mut alert) = reports.into_iter().max_by_key(rank).map(|best| best.status)
            else {
                continue;
            };
            alert.problems.extend(is_disputed.then(|| {
                "the nodes define it differently; give all the same rule, and reload them"
                    .to_owned()
            }));
            if grant.is_limited() {
                // Problems may name files and nodes, so they are hidden from a limited token, as
                // the notes are.
                alert.problems.clear();
            }
            status
                .problems
                .extend(alert.problems.iter().map(|problem| format!("alert {name}: {problem}")));
            status.alerts.push(alert);
        }
    }
}
