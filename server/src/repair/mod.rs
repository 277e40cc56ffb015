//! Repair: each store makes sure that its own segments are whole, and have their copies.
//!
//! A pass walks the arrival windows, and asks the other stores which batches they hold in each.
//! It copies the batches that too few have (`copies`), and drops those that too many have
//! (`spares`). `schedule` decides when one runs.

mod copies;
mod inventory;
mod pass;
mod proof;
mod restore;
mod schedule;
mod spares;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use oklog_common::status::RepairProgress;
use tokio::time::sleep;

use self::inventory::Inventory;
pub(crate) use self::inventory::Stock;
pub(crate) use self::pass::{Outcome, Scope};
pub(crate) use self::proof::Challenge;
pub(crate) use self::restore::Offer;
pub(crate) use self::schedule::Scheduler;
use crate::node::Node;
use crate::store::{Service, Store};

const TICK: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(crate) struct Repairer {
    one_at_a_time: tokio::sync::Mutex<()>,
    /// Held from the request for proofs until the spares that they allow are gone.
    removing_spares: tokio::sync::Mutex<()>,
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
        let progress = self.run(node, store, Scope::Copies, report).await.progress;
        set(if progress.problems.is_empty() { Service::Drained } else { Service::Open });
        self.short_segments.store(0, Relaxed);
        progress
    }

    /// Runs one pass, after any that is under way.
    pub(crate) async fn run(
        &self,
        node: &Node,
        store: &Arc<Store>,
        scope: Scope,
        report: &(dyn Fn(&RepairProgress) + Sync),
    ) -> Outcome {
        let _turn = self.one_at_a_time.lock().await;
        let outcome = pass::run(node, store, scope, report).await;
        let progress = &outcome.progress;
        self.short_segments.store(progress.short_segments, Relaxed);
        node.cluster.announce();
        if progress.copied_segments + progress.replaced_segments > 0 {
            tracing::info!(
                "repair made {} copies, and replaced {} damaged segments",
                progress.copied_segments,
                progress.replaced_segments
            );
        }
        outcome
    }
}
