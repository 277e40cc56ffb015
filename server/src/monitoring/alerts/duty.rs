//! Decides which rules this node evaluates.
//!
//! Each node polls the others for their rules. Of the nodes that have a rule, the one with the
//! first rendezvous rank takes it once no other node is on duty: it volunteers, polls again, and
//! only then starts. Nodes that can reach each other therefore never evaluate a rule at the same
//! time. Nodes on different sides of a partition do.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use oklog_common::alert::AlertName;
use oklog_common::id::NodeId;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Alerts;
use super::deliver::deliver;
use super::evaluate::evaluate;
use super::report::{AskAlerts, RuleReport};
use super::rule::Rule;
use super::slot::{Duty, RuleFindings, RuleState, Slot};
use crate::engine::rpc::PeerAnswer;
use crate::state::membership::rendezvous_rank;

const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// The pause between polls is one `POLL_INTERVAL` for each group of this many peers.
const PEERS_PER_INTERVAL: usize = 20;
/// A node that has not answered for this long is ignored, even if gossip says that it is alive.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(5);

/// The latest reply from a live peer.
struct Heard {
    /// `None` if the peer has never answered.
    reports: Option<HashMap<AlertName, RuleReport>>,
    failing_since: Option<Instant>,
}

/// Another node that has the rule.
struct Candidate<'a> {
    node: NodeId,
    report: &'a RuleReport,
}

struct Others {
    heard: HashMap<NodeId, Heard>,
    started: Instant,
}

impl Heard {
    fn is_given_up(&self) -> bool {
        self.failing_since.is_some_and(|since| since.elapsed() >= SILENCE_TIMEOUT)
    }
}

impl Others {
    async fn ask(&mut self, alerts: &Alerts) {
        let roster = alerts.cluster.roster();
        let answers = alerts.peers.call_each(roster.peers().collect(), &AskAlerts).await;
        let mut before = std::mem::take(&mut self.heard);
        for PeerAnswer { from: member, reply } in answers {
            let by_name = |report: RuleReport| (report.status.name.clone(), report);
            let reports = reply.ok().map(|reports| reports.into_iter().map(by_name).collect());
            let heard = match (reports, before.remove(&member.node())) {
                (Some(reports), _) => Heard { reports: Some(reports), failing_since: None },
                (None, Some(old)) => {
                    Heard { failing_since: old.failing_since.or(Some(Instant::now())), ..old }
                }
                (None, None) => Heard { reports: None, failing_since: Some(Instant::now()) },
            };
            self.heard.insert(member.node(), heard);
        }
    }

    /// Returns whether every node that may be on duty has either answered or timed out.
    fn are_known(&self, alerts: &Alerts) -> bool {
        let roster = alerts.cluster.roster();
        let is_known = |peer| {
            self.heard
                .get(&peer)
                .is_some_and(|heard| heard.reports.is_some() || heard.is_given_up())
        };
        (self.started.elapsed() >= SILENCE_TIMEOUT
            || roster.absence(&BTreeSet::new()).problems.is_empty())
            && roster.peers().all(|member| is_known(member.node()))
    }

    fn candidates(&self, name: &AlertName) -> Vec<Candidate<'_>> {
        let present = self.heard.iter().filter(|(_, heard)| !heard.is_given_up());
        present
            .filter_map(|(&node, heard)| {
                Some(Candidate { node, report: heard.reports.as_ref()?.get(name)? })
            })
            .collect()
    }
}

/// Polls the peers and assigns this node's duties until the future is dropped. The evaluators that
/// it has started end at `stop`.
pub(super) async fn keep_deciding(
    alerts: &Arc<Alerts>,
    evaluators: &TaskTracker,
    stop: &CancellationToken,
) {
    let mut others = Others { heard: HashMap::new(), started: Instant::now() };
    loop {
        let slots = alerts.slots();
        if slots.is_empty() {
            others.heard.clear();
            alerts.needs_poll.notified().await;
            continue;
        }
        others.ask(alerts).await;
        let may_volunteer = others.are_known(alerts);
        for slot in slots {
            let mut state = slot.state.lock();
            let candidates = others.candidates(&state.rule.settings.name);
            let nodes: Vec<_> = candidates.iter().map(|candidate| candidate.node).collect();
            let is_first =
                rendezvous_rank(alerts.cluster.id(), &nodes, state.rule.rendezvous_key()) == 0;
            let is_free =
                is_first && !candidates.iter().any(|candidate| candidate.report.is_on_duty);
            if matches!(state.duty, Duty::Standby | Duty::Volunteering) {
                inherit(&mut state, &candidates);
            }
            match state.duty {
                Duty::Standby if is_free && may_volunteer => {
                    state.duty = Duty::Volunteering;
                    alerts.needs_poll.notify_one();
                }
                Duty::Volunteering if is_free => {
                    let stop = stop.child_token();
                    state.duty = Duty::Evaluating { stop: stop.clone() };
                    evaluators.spawn(serve(
                        Arc::clone(alerts),
                        Arc::clone(&slot),
                        Arc::clone(&state.rule),
                        stop,
                    ));
                }
                Duty::Volunteering => state.duty = Duty::Standby,
                Duty::Evaluating { .. }
                    if !is_first && !has_undelivered_news(&state, &candidates) =>
                {
                    state.stop_evaluating()
                }
                Duty::Standby | Duty::Evaluating { .. } | Duty::Retired => {}
            }
        }
        let pause = POLL_INTERVAL * others.heard.len().div_ceil(PEERS_PER_INTERVAL).max(1) as u32;
        let _ = timeout(pause, alerts.needs_poll.notified()).await;
    }
}

fn inherit(state: &mut RuleState, candidates: &[Candidate<'_>]) {
    let newest = candidates
        .iter()
        .map(|candidate| &candidate.report.memory)
        .max_by_key(|memory| memory.revision);
    if let Some(newer) = newest.filter(|memory| memory.revision > state.memory.revision) {
        state.memory = newer.clone();
    }
}

/// Returns whether this evaluator must keep running although another node is on duty. After a
/// partition, the other evaluator has a memory of its own and will not inherit this one's. This
/// evaluator therefore stays until it has delivered its notices, and has resolved an alert that
/// only it has fired.
fn has_undelivered_news(
    RuleState { memory, .. }: &RuleState,
    candidates: &[Candidate<'_>],
) -> bool {
    candidates.iter().filter(|candidate| candidate.report.is_on_duty).any(|candidate| {
        !memory.undelivered.is_empty()
            || (memory.firing.is_some() && candidate.report.memory.firing.is_none())
    })
}

/// Gives up the duty however the evaluator ends, so that the next poll can assign it again.
struct OnDuty<'a> {
    alerts: &'a Alerts,
    slot: &'a Slot,
}

impl Drop for OnDuty<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.alerts.environment.note_restart("alert evaluation");
        }
        let mut state = self.slot.state.lock();
        state.findings = RuleFindings::default();
        if !matches!(state.duty, Duty::Retired) {
            state.duty = Duty::Standby;
        }
        self.alerts.needs_poll.notify_one();
    }
}

async fn serve(alerts: Arc<Alerts>, slot: Arc<Slot>, rule: Arc<Rule>, stop: CancellationToken) {
    let _on_duty = OnDuty { alerts: &alerts, slot: &slot };
    tracing::debug!("alert {} is evaluated here", rule.settings.name);
    tokio::join!(
        stop.run_until_cancelled(evaluate(&alerts, &slot, &rule)),
        deliver(&alerts, &slot, &rule, &stop),
    );
}
