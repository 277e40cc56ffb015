//! Repair: each store makes sure that its own segments are whole, and have their copies.
//!
//! A pass walks the arrival windows, asks the other stores which IDs they hold in
//! each, and copies the segments that too few have. One runs when asked, when a
//! store has been gone for the grace period, when a search saw too few copies,
//! when the cluster has grown, and on a slow schedule.

mod inventory;
mod pass;
mod restore;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use oklog_common::id::NodeId;
use oklog_common::status::RepairProgress;
use tokio::time::sleep;

use self::inventory::Inventory;
pub(crate) use self::inventory::Stock;
pub(crate) use self::restore::Offer;
use crate::cluster::Roster;
use crate::node::Node;
use crate::store::{Service, Store};

const TICK: Duration = Duration::from_millis(500);
/// Passes that nobody asked for by hand start at most this often.
const LEAST_PAUSE: Duration = Duration::from_secs(5);
/// The same for those that searches ask for, which may go on asking.
const LEAST_PAUSE_FOR_SEARCHES: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub(crate) struct Repairer {
    one_at_a_time: tokio::sync::Mutex<()>,
    is_requested: AtomicBool,
    short_segments: AtomicU64,
}

impl Repairer {
    /// Queues a pass: a search has met damage here, or too few copies.
    pub(crate) fn request(&self) {
        self.is_requested.store(true, Relaxed);
    }

    /// What the last pass could not put right.
    pub(crate) fn short_segments(&self) -> u64 {
        self.short_segments.load(Relaxed)
    }

    /// Stops taking segments, and copies until this store's own count for nothing. If that fails, it opens again.
    pub(crate) async fn drain(
        &self,
        node: &Node,
        store: &Arc<Store>,
        report: &(dyn Fn(&RepairProgress) + Sync),
    ) -> RepairProgress {
        let set = |service| {
            store.set_service(service);
            node.cluster.announce();
        };
        set(Service::Draining);
        drop(store.pulling.lock().await);
        // The number of copies comes from the roster.
        while node.cluster.roster().own().store().is_some_and(|own| !own.is_draining) {
            sleep(TICK).await;
        }
        let progress = self.run(node, store, false, report).await;
        set(if progress.problems.is_empty() { Service::Drained } else { Service::Open });
        self.short_segments.store(0, Relaxed);
        progress
    }

    /// One pass. With `verifies`, it reads every segment in full.
    pub(crate) async fn run(
        &self,
        node: &Node,
        store: &Arc<Store>,
        verifies: bool,
        report: &(dyn Fn(&RepairProgress) + Sync),
    ) -> RepairProgress {
        let _turn = self.one_at_a_time.lock().await;
        let progress = pass::run(node, store, verifies, report).await;
        self.short_segments.store(progress.short_segments, Relaxed);
        node.cluster.announce();
        if progress.copied_segments + progress.replaced_segments > 0 {
            tracing::info!(
                "repair made {} copies, and replaced {} damaged segments",
                progress.copied_segments,
                progress.replaced_segments
            );
        }
        progress
    }
}

/// Starts passes as they are needed, for ever.
pub(crate) async fn walk(node: Arc<Node>, store: Arc<Store>) {
    let (settings, repairer) = (&node.cluster.settings, &node.repairer);
    let (mut last_pass, mut verified_at, mut served_at) =
        (None::<Instant>, Instant::now(), None::<Instant>);
    let mut counted: Vec<NodeId> = Vec::new();
    loop {
        sleep(TICK).await;
        let roster = node.cluster.roster();
        follow_roster(&node, &store, &roster, &mut counted);
        let coverage = store.coverage();
        let is_given_up = |other: &&crate::cluster::Member| {
            other.is_replaced
                || other.down_for.is_some_and(|down_for| down_for >= settings.repair_after)
        };
        let dead: Vec<_> = roster.stores().filter(|other| !other.is_alive()).collect();
        let has_lost_a_store = dead
            .iter()
            .copied()
            .filter(is_given_up)
            .any(|other| !coverage.without.contains(&other.node()));
        let is_short =
            usize::from(coverage.fewest_copies) < roster.copies() && roster.stall().is_none();
        let is_scheduled = verified_at.elapsed() >= settings.repair_interval;
        // While a store is away within its grace period, a pass would copy all that it held.
        let may_run =
            dead.iter().all(is_given_up) && last_pass.is_none_or(|at| at.elapsed() >= LEAST_PAUSE);
        let is_requested = may_run
            && (node.archive.is_some() || roster.peers().any(|other| other.store().is_some()))
            && served_at.is_none_or(|at| at.elapsed() >= LEAST_PAUSE_FOR_SEARCHES)
            && (repairer.is_requested.swap(false, Relaxed)
                || repairer.short_segments() + store.snapshot().damaged_count() > 0);
        // Without enough stores, or with too many lost to show anything, a pass would change nothing.
        let can_help = roster.stall().is_none() && has_lost_a_store;
        if may_run && !store.is_draining() && (can_help || is_short || is_scheduled || is_requested)
        {
            repairer.run(&node, &store, is_scheduled, &|_| {}).await;
            last_pass = Some(Instant::now());
            verified_at = if is_scheduled { Instant::now() } else { verified_at };
            served_at = if is_requested { last_pass } else { served_at };
        }
    }
}

/// Keeps the store's coverage true as stores return, are drained or are forgotten.
fn follow_roster(node: &Node, store: &Store, roster: &Roster, counted: &mut Vec<NodeId>) {
    let find = |id: &NodeId| roster.members.iter().find(|member| member.node() == *id);
    let has_drained = counted.iter().filter_map(find).any(|member| member.store().is_none());
    if has_drained {
        // A copy that reached it while it began to drain may have been missed.
        node.repairer.request();
    }
    let changed = store.change_coverage(|coverage| {
        // A forgotten store may have held a copy of anything here. A drained one left as many as are needed now.
        let lost = counted
            .iter()
            .filter(|id| find(id).is_none() && !coverage.without.contains(id))
            .count();
        let most = if has_drained { roster.copies() as u8 } else { u8::MAX };
        if coverage.fewest_copies != u8::MAX {
            coverage.fewest_copies =
                coverage.fewest_copies.saturating_sub(lost as u8).min(most).max(1);
        }
        coverage.without.retain(|id| find(id).is_some_and(|member| !member.is_alive()));
    });
    // If it could not be saved, the next tick tries again.
    let Ok(has_changed) = changed else { return };
    *counted = roster.stores().map(|member| member.node()).collect();
    if has_changed {
        node.cluster.announce();
    }
}
