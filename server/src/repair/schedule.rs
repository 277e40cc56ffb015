//! Decides when a store repairs without being told to.
//!
//! A pass is *needed* when a store is lost, when segments are known to be short of copies, and when
//! a search asks for one. A *routine* pass follows each start or return of a store, whose folder an
//! operator may have changed, and repeats at growing intervals while spares are left. The daily
//! pass also verifies every segment.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use oklog_common::id::NodeId;
use tokio::time::sleep;

use super::proof::LEAST_AGE;
use super::{Scope, TICK};
use crate::cluster::{Member, Roster};
use crate::node::Node;
use crate::store::Store;

/// The pause between passes starts at this, and doubles for as long as they leave work.
const LEAST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_NEEDED_PAUSE: Duration = Duration::from_secs(300);
/// Searches may go on asking, so they are served at most this often.
const LEAST_PAUSE_FOR_SEARCHES: Duration = Duration::from_secs(60);
/// Every store asks every other in a pass, so the wait for a routine one grows by a step for this many stores.
const STORES_PER_STEP: usize = 5;

pub(crate) struct Scheduler {
    node: Arc<Node>,
    store: Arc<Store>,
    /// The stores that the saved coverage counts on.
    counted: Vec<NodeId>,
    /// The processes of the live stores, as of the last tick.
    running: BTreeSet<String>,
    pause: Duration,
    ended_at: Option<Instant>,
    routine_at: Option<Instant>,
    verified_at: Instant,
    served_search_at: Option<Instant>,
}

impl Scheduler {
    /// Call before gossip starts, which may tell that a remembered store was forgotten meanwhile.
    pub(crate) fn new(node: Arc<Node>, store: Arc<Store>) -> Self {
        let roster = node.cluster.roster();
        Self {
            counted: roster.stores().map(Member::node).collect(),
            running: BTreeSet::from([roster.own().addressee()]),
            node,
            store,
            pause: LEAST_PAUSE,
            ended_at: None,
            routine_at: None,
            verified_at: Instant::now(),
            served_search_at: None,
        }
    }

    /// Runs for ever.
    pub(crate) async fn run(mut self) {
        loop {
            sleep(TICK).await;
            let roster = self.node.cluster.roster();
            self.discount_lost_stores(&roster);
            self.notice_restarts(&roster);
            let Some(scope) = self.due_pass(&roster) else { continue };
            let outcome = self.node.repairer.run(&self.node, &self.store, scope, &|_| {}).await;
            let (now, settings) = (Instant::now(), &self.node.cluster.settings);
            self.ended_at = Some(now);
            if scope == Scope::Verify {
                self.verified_at = now;
            }
            self.routine_at = outcome.has_unfinished_work.then(|| now + self.pause);
            self.pause = if outcome.has_unfinished_work || !outcome.progress.problems.is_empty() {
                (self.pause * 2).min(settings.repair_interval.max(LEAST_PAUSE))
            } else {
                LEAST_PAUSE
            };
        }
    }

    fn notice_restarts(&mut self, roster: &Roster) {
        let alive = roster.stores().filter(|store| store.is_alive());
        let running: BTreeSet<_> = alive.map(Member::addressee).collect();
        if running != self.running {
            self.pause = LEAST_PAUSE;
        }
        if !running.is_subset(&self.running) {
            // Until then, the segments of a store that has just started prove no copy.
            let steps = running.len().div_ceil(STORES_PER_STEP) as u32;
            self.routine_at = Some(Instant::now() + (LEAST_AGE + TICK) * steps);
        }
        self.running = running;
    }

    fn due_pass(&mut self, roster: &Roster) -> Option<Scope> {
        let (node, coverage) = (&self.node, self.store.coverage());
        let (settings, repairer) = (&node.cluster.settings, &node.repairer);
        let dead: Vec<_> = roster.stores().filter(|other| !other.is_alive()).collect();
        let is_given_up = |other: &&Member| {
            roster.has_successor(other)
                || other.down_for.is_some_and(|down_for| down_for >= settings.repair_after)
        };
        let is_rested =
            |since: Option<Instant>, pause| since.is_none_or(|at| at.elapsed() >= pause);
        // A node that its peers have yet to see cannot show that a lost store is covered.
        if !node.has_started.load(Relaxed) || node.cluster.owes_introduction() {
            return None;
        }
        // While a store is away within its grace period, a pass would copy all that it held.
        if !dead.iter().all(is_given_up)
            || self.store.is_draining()
            || !is_rested(self.ended_at, self.pause.min(LONGEST_NEEDED_PAUSE))
        {
            return None;
        }
        let has_other_stores = roster.peers().any(|other| other.store().is_some());
        let is_requested = (node.archive.is_some() || has_other_stores)
            && is_rested(self.served_search_at, LEAST_PAUSE_FOR_SEARCHES)
            && (repairer.is_requested.swap(false, Relaxed)
                || repairer.short_segments() + self.store.snapshot().damaged_count() > 0);
        if is_requested {
            self.served_search_at = Some(Instant::now());
        }
        let is_short = usize::from(coverage.fewest_copies) < roster.copies()
            || dead.iter().any(|other| !coverage.without.contains(&other.node()));
        // Without enough stores a pass could make no copy.
        let can_copy = roster.stall().is_none();
        if self.verified_at.elapsed() >= settings.repair_interval {
            Some(Scope::Verify)
        } else if is_requested || (is_short && can_copy) {
            Some(Scope::Copies)
        } else {
            let is_due = self.routine_at.is_some_and(|at| at <= Instant::now());
            (is_due && can_copy && has_other_stores).then_some(Scope::Routine)
        }
    }

    /// Keeps the store's coverage true as stores return, are drained or are forgotten.
    fn discount_lost_stores(&mut self, roster: &Roster) {
        let find = |id: &NodeId| roster.members.iter().find(|member| member.node() == *id);
        let has_drained = self.counted.iter().filter_map(find).any(|m| m.store().is_none());
        if has_drained {
            // A copy that reached it while it began to drain may have been missed.
            self.node.repairer.request();
        }
        // A forgotten store may have held a copy of anything here. A drained one left as many as are
        // needed, except of what it had evicted, and searches no longer heed its horizon.
        let oldest = self.store.snapshot().oldest_arrival();
        let leaves_a_gap = |id: &&NodeId| {
            find(id).is_none_or(|member| {
                let drained = member.facts.store.as_ref().filter(|store| store.is_drained);
                drained
                    .zip(oldest)
                    .is_some_and(|(store, oldest)| store.horizon.evicted_before > oldest)
            })
        };
        let changed = self.store.change_coverage(|coverage| {
            let gone = self.counted.iter().filter(leaves_a_gap);
            let lost = gone.filter(|id| !coverage.without.contains(id)).count();
            let most = if has_drained { roster.copies() as u8 } else { u8::MAX };
            if coverage.fewest_copies != u8::MAX {
                coverage.fewest_copies =
                    coverage.fewest_copies.saturating_sub(lost as u8).min(most).max(1);
            }
            coverage.without.retain(|id| find(id).is_some_and(|member| !member.is_alive()));
        });
        // If it could not be saved, the next tick tries again.
        let Ok(has_changed) = changed else { return };
        self.counted = roster.stores().map(Member::node).collect();
        if has_changed {
            self.node.cluster.announce();
        }
    }
}
