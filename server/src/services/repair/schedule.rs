//! Decides when a store repairs without being told to.
//!
//! A pass is *needed* when a store is lost, when segments are known to have too few copies, and
//! when a search asks for one. A *routine* pass follows each start or return of a store, whose
//! folder an operator may have changed, and repeats at growing intervals while spares are left.
//! Once in each repair interval, a pass also verifies every segment.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use oklog_common::id::NodeId;
use tokio::time::sleep;

use super::pass::Thoroughness;
use super::proof::LEAST_AGE;
use super::{Repairer, TICK};
use crate::state::membership::{Member, Process, Roster};

/// The pause between passes starts at this length, and doubles for as long as passes leave work
/// undone.
const LEAST_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_NEEDED_PAUSE: Duration = Duration::from_secs(300);
/// Searches may keep asking for repair, so their requests start a pass at most this often.
const LEAST_PAUSE_FOR_SEARCHES: Duration = Duration::from_secs(60);
/// In a pass every store asks every other store, so the delay before a routine pass grows by one
/// step for each group of this many stores.
const STORES_PER_STEP: usize = 5;

/// The worker that starts passes.
pub(crate) struct RepairScheduler {
    repairer: Arc<Repairer>,
    /// The stores that the saved coverage counts on.
    counted: Vec<NodeId>,
    /// The processes of the live stores, as of the last tick.
    running: BTreeSet<Process>,
    pause: Duration,
    ended_at: Option<Instant>,
    routine_at: Option<Instant>,
    verified_at: Instant,
    served_search_at: Option<Instant>,
}

impl RepairScheduler {
    /// Creates the scheduler. Call this before gossip starts, so that the scheduler notices if
    /// gossip reports that a remembered store was forgotten while this node was down.
    pub(crate) fn new(repairer: Arc<Repairer>) -> Self {
        let roster = repairer.cluster.roster();
        Self {
            counted: roster.stores().map(Member::node).collect(),
            running: BTreeSet::from([roster.own().process()]),
            repairer,
            pause: LEAST_PAUSE,
            ended_at: None,
            routine_at: None,
            verified_at: Instant::now(),
            served_search_at: None,
        }
    }

    /// Starts each pass when it is due. Never returns.
    pub(crate) async fn run(mut self) {
        loop {
            sleep(TICK).await;
            let roster = self.follow_roster();
            let Some(thoroughness) = self.due_pass(&roster) else { continue };
            let outcome = self.repairer.run(thoroughness, &|_| {}).await;
            let (now, settings) = (Instant::now(), &self.repairer.cluster.settings);
            self.ended_at = Some(now);
            if thoroughness == Thoroughness::Verify {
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

    /// Takes note of the stores that have come or gone since the last call, and returns the roster.
    pub(crate) fn follow_roster(&mut self) -> Arc<Roster> {
        let roster = self.repairer.cluster.roster();
        self.discount_lost_stores(&roster);
        self.notice_restarts(&roster);
        roster
    }

    fn notice_restarts(&mut self, roster: &Roster) {
        let alive = roster.stores().filter(|store| store.is_alive());
        let running: BTreeSet<_> = alive.map(Member::process).collect();
        if running != self.running {
            self.pause = LEAST_PAUSE;
        }
        if !running.is_subset(&self.running) {
            // Wait for `LEAST_AGE`, because until then the segments of a store that has just
            // started are too young to prove a copy.
            let steps = running.len().div_ceil(STORES_PER_STEP) as u32;
            self.routine_at = Some(Instant::now() + (LEAST_AGE + TICK) * steps);
        }
        self.running = running;
    }

    fn due_pass(&mut self, roster: &Roster) -> Option<Thoroughness> {
        let (repairer, coverage) = (&self.repairer, self.repairer.store.coverage());
        let (cluster, settings) = (&repairer.cluster, &repairer.cluster.settings);
        let dead: Vec<_> = roster.stores().filter(|other| !other.is_alive()).collect();
        let is_given_up = |other: &&Member| {
            roster.has_successor(other)
                || other.down_for.is_some_and(|down_for| down_for >= settings.repair_after)
        };
        let is_rested =
            |since: Option<Instant>, pause| since.is_none_or(|at| at.elapsed() >= pause);
        // A node that its peers have not seen yet cannot establish that a lost store's records have
        // other copies.
        if !cluster.has_started() || cluster.owes_introduction() {
            return None;
        }
        // Wait while a store is down but within its grace period, because a pass would copy all
        // that the store held.
        if !dead.iter().all(is_given_up)
            || self.repairer.store.is_draining()
            || !is_rested(self.ended_at, self.pause.min(LONGEST_NEEDED_PAUSE))
        {
            return None;
        }
        let has_other_stores = roster.peers().any(|other| other.store().is_some());
        let is_requested = (repairer.archive.is_some() || has_other_stores)
            && is_rested(self.served_search_at, LEAST_PAUSE_FOR_SEARCHES)
            && (repairer.is_requested.swap(false, Relaxed)
                || self.repairer.store.short_segments()
                    + self.repairer.store.snapshot().damaged_count()
                    > 0);
        if is_requested {
            self.served_search_at = Some(Instant::now());
        }
        let is_short = usize::from(coverage.fewest_copies) < roster.copies()
            || dead.iter().any(|other| !coverage.without.contains(&other.node()));
        // Without enough stores a pass could make no copy.
        let can_copy = roster.stall().is_none();
        if self.verified_at.elapsed() >= settings.repair_interval {
            Some(Thoroughness::Verify)
        } else if is_requested || (is_short && can_copy) {
            Some(Thoroughness::Copies)
        } else {
            let is_due = self.routine_at.is_some_and(|at| at <= Instant::now());
            (is_due && can_copy && has_other_stores).then_some(Thoroughness::Routine)
        }
    }

    /// Keeps the store's coverage true as stores return, are drained or are forgotten.
    fn discount_lost_stores(&mut self, roster: &Roster) {
        let find = |id: &NodeId| roster.members.iter().find(|member| member.node() == *id);
        let has_drained = self.counted.iter().filter_map(find).any(|m| m.store().is_none());
        if has_drained {
            // The drain may have missed a copy that reached the drained store just as it began to
            // drain.
            self.repairer.request();
        }
        // A forgotten store may have held a copy of any segment here. A drained store left enough
        // copies, except of the records that it had evicted, and searches ignore the horizon of a
        // drained store.
        let oldest = self.repairer.store.snapshot().oldest_arrival();
        let leaves_a_gap = |id: &&NodeId| {
            find(id).is_none_or(|member| {
                let drained = member.facts.store.as_ref().filter(|store| store.is_drained);
                drained
                    .zip(oldest)
                    .is_some_and(|(store, oldest)| store.horizon.evicted_before > oldest)
            })
        };
        let changed = self.repairer.store.change_coverage(|coverage| {
            let gone = self.counted.iter().filter(leaves_a_gap);
            let lost = gone.filter(|id| !coverage.without.contains(id)).count();
            let most = if has_drained { roster.copies() as u8 } else { u8::MAX };
            if coverage.fewest_copies != u8::MAX {
                coverage.fewest_copies =
                    coverage.fewest_copies.saturating_sub(lost as u8).min(most).max(1);
            }
            coverage.without.retain(|id| find(id).is_some_and(|member| !member.is_alive()));
        });
        // If the coverage could not be saved, the next tick tries again.
        let Ok(has_changed) = changed else { return };
        self.counted = roster.stores().map(Member::node).collect();
        if has_changed {
            self.repairer.cluster.announce();
        }
    }
}
