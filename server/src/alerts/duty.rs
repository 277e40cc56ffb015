//! Decides which rules this node evaluates.
//!
//! Each round asks the other nodes for their rules. Of those that have a rule, the first in its
//! draw takes it, once no other is on duty: it claims the rule, asks again, and only then starts.
//! So nodes that can reach each other do not evaluate it at the same time. Those that cannot, do.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::alert::AlertName;
use oklog_common::id::NodeId;
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::deliver::deliver;
use super::evaluate::evaluate;
use super::report::{Report, reports_of};
use super::rule::Rule;
use super::slot::{Duty, Findings, Slot, State};
use crate::cluster::place_in_draw;
use crate::node::Node;

const ROUND: Duration = Duration::from_secs(1);
/// In a cluster larger than this, rounds are further apart.
const PEERS_PER_ROUND: usize = 20;
/// A node that has not answered for this long is done without, whatever gossip says.
const PATIENCE: Duration = Duration::from_secs(5);

/// What a live node last said.
struct Heard {
    /// None if it never has.
    reports: Option<HashMap<AlertName, Report>>,
    failing_since: Option<Instant>,
}

/// Another node that has the rule.
struct Rival<'a> {
    node: NodeId,
    report: &'a Report,
}

struct Others {
    heard: HashMap<NodeId, Heard>,
    started: Instant,
}

impl Heard {
    fn is_given_up(&self) -> bool {
        self.failing_since.is_some_and(|since| since.elapsed() >= PATIENCE)
    }
}

impl Others {
    async fn ask(&mut self, node: &Node) {
        let roster = node.cluster.roster();
        let peers: Vec<_> = roster.peers().collect();
        let answers = join_all(peers.iter().map(|member| reports_of(node, member))).await;
        let mut before = std::mem::take(&mut self.heard);
        for (member, answer) in peers.into_iter().zip(answers) {
            let by_name = |report: Report| (report.status.name.clone(), report);
            let reports = answer.map(|reports| reports.into_iter().map(by_name).collect());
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

    /// Whether every node that may be on duty has been heard, or waited for.
    fn are_known(&self, node: &Node) -> bool {
        let roster = node.cluster.roster();
        let is_known = |peer| {
            self.heard
                .get(&peer)
                .is_some_and(|heard| heard.reports.is_some() || heard.is_given_up())
        };
        (self.started.elapsed() >= PATIENCE || roster.absence(&BTreeSet::new()).problems.is_empty())
            && roster.peers().all(|member| is_known(member.node()))
    }

    fn rivals(&self, name: &AlertName) -> Vec<Rival<'_>> {
        let present = self.heard.iter().filter(|(_, heard)| !heard.is_given_up());
        present
            .filter_map(|(&node, heard)| {
                Some(Rival { node, report: heard.reports.as_ref()?.get(name)? })
            })
            .collect()
    }
}

/// Runs until it is dropped. The evaluators that it has started end at `stop`.
pub(super) async fn keep_deciding(
    node: &Arc<Node>,
    evaluators: &TaskTracker,
    stop: &CancellationToken,
) {
    let mut others = Others { heard: HashMap::new(), started: Instant::now() };
    loop {
        let slots = node.alerts.slots();
        if slots.is_empty() {
            others.heard.clear();
            node.alerts.needs_round.notified().await;
            continue;
        }
        others.ask(node).await;
        let may_claim = others.are_known(node);
        for slot in slots {
            let mut state = slot.state.lock();
            let rivals = others.rivals(&state.rule.settings.name);
            let nodes: Vec<_> = rivals.iter().map(|rival| rival.node).collect();
            let is_first = place_in_draw(node.id(), &nodes, state.rule.lot()) == 0;
            let is_free = is_first && !rivals.iter().any(|rival| rival.report.is_on_duty);
            if matches!(state.duty, Duty::Standby | Duty::Claiming) {
                inherit(&mut state, &rivals);
            }
            match state.duty {
                Duty::Standby if is_free && may_claim => {
                    state.duty = Duty::Claiming;
                    node.alerts.needs_round.notify_one();
                }
                Duty::Claiming if is_free => {
                    let stop = stop.child_token();
                    state.duty = Duty::Evaluating { stop: stop.clone() };
                    evaluators.spawn(serve(
                        Arc::clone(node),
                        Arc::clone(&slot),
                        Arc::clone(&state.rule),
                        stop,
                    ));
                }
                Duty::Claiming => state.duty = Duty::Standby,
                Duty::Evaluating { .. } if !is_first && !owes_a_word(&state, &rivals) => {
                    state.stop_evaluating()
                }
                Duty::Standby | Duty::Evaluating { .. } | Duty::Retired => {}
            }
        }
        let pause = ROUND * others.heard.len().div_ceil(PEERS_PER_ROUND).max(1) as u32;
        let _ = timeout(pause, node.alerts.needs_round.notified()).await;
    }
}

fn inherit(state: &mut State, rivals: &[Rival<'_>]) {
    let newest =
        rivals.iter().map(|rival| &rival.report.memory).max_by_key(|memory| memory.revision);
    if let Some(newer) = newest.filter(|memory| memory.revision > state.memory.revision) {
        state.memory = newer.clone();
    }
}

/// After a partition, the other evaluator has a memory of its own, and will not take over this
/// one's. So this one stays until it has delivered all, and has ended what only it has begun.
fn owes_a_word(State { memory, .. }: &State, rivals: &[Rival<'_>]) -> bool {
    rivals.iter().filter(|rival| rival.report.is_on_duty).any(|rival| {
        !memory.undelivered.is_empty()
            || (memory.firing.is_some() && rival.report.memory.firing.is_none())
    })
}

/// Gives up the duty however the evaluator ends, so that the next round fills it.
struct OnDuty<'a> {
    node: &'a Node,
    slot: &'a Slot,
}

impl Drop for OnDuty<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            self.node.note_restart("alert evaluation");
        }
        let mut state = self.slot.state.lock();
        state.findings = Findings::default();
        if !matches!(state.duty, Duty::Retired) {
            state.duty = Duty::Standby;
        }
        self.node.alerts.needs_round.notify_one();
    }
}

async fn serve(node: Arc<Node>, slot: Arc<Slot>, rule: Arc<Rule>, stop: CancellationToken) {
    let _on_duty = OnDuty { node: &node, slot: &slot };
    tracing::debug!("alert {} is evaluated here", rule.settings.name);
    tokio::join!(
        stop.run_until_cancelled(evaluate(&node, &slot, &rule)),
        deliver(&node, &slot, &rule, &stop),
    );
}
