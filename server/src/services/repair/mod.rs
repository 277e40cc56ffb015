//! Repair: each store makes sure that its own segments are undamaged, and have enough copies.
//!
//! A pass walks the arrival windows, and asks the other stores which batches they hold in each. It
//! replaces damaged segments (`restore`), copies the batches that too few stores have (`copies`),
//! and drops those that too many have (`spares`). `schedule` decides when a pass runs.

mod copies;
mod inventory;
mod offers;
mod pass;
mod peer_store;
mod proof;
mod restore;
mod schedule;
mod spares;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use oklog_common::status::RepairProgress;
use tokio::time::sleep;

pub(crate) use self::inventory::AskInventory;
pub(crate) use self::offers::{AskOffers, FetchSegment};
pub(crate) use self::pass::Thoroughness;
use self::pass::{PassOutcome, run_pass};
pub(crate) use self::proof::Challenge;
pub(crate) use self::schedule::RepairScheduler;
use crate::engine::compaction::Compactor;
use crate::engine::rpc::{PeerRoute, Peers, parameter_message};
use crate::replication::archive::Archive;
use crate::state::membership::Cluster;
use crate::state::store::{DrainState, Store};

const TICK: Duration = Duration::from_millis(500);

/// Asks a store to repair soon, because a search has found too few copies of a record.
#[derive(Clone, Copy, Debug)]
pub(crate) struct QueueRepair;

parameter_message!(QueueRepair {}, PeerRoute::QUEUE_REPAIR, ());

/// A callback that receives the progress of a pass.
type OnProgress<'a> = &'a (dyn Fn(&RepairProgress) + Sync);

/// Repairs this node's store, and answers the other stores' questions about it.
#[derive(Debug)]
pub(crate) struct Repairer {
    store: Arc<Store>,
    compactor: Arc<Compactor>,
    archive: Option<Arc<Archive>>,
    cluster: Arc<Cluster>,
    peers: Arc<Peers>,
    one_at_a_time: tokio::sync::Mutex<()>,
    /// Held from the request for proofs until the spare copies that the proofs cover are removed.
    removing_spares: tokio::sync::Mutex<()>,
    is_requested: AtomicBool,
}

impl Repairer {
    pub(crate) fn new(
        compactor: Arc<Compactor>,
        archive: Option<Arc<Archive>>,
        cluster: Arc<Cluster>,
        peers: Arc<Peers>,
    ) -> Self {
        let (one_at_a_time, removing_spares, is_requested) = Default::default();
        Self {
            store: Arc::clone(&compactor.store),
            compactor,
            archive,
            cluster,
            peers,
            one_at_a_time,
            removing_spares,
            is_requested,
        }
    }

    /// Queues a pass, because a search has met damage here, or too few copies.
    pub(crate) fn request(&self) {
        self.is_requested.store(true, Relaxed);
    }

    /// Drains the store: stops taking segments, and copies until every record has enough copies
    /// without this store. If that fails, the store takes segments again.
    pub(crate) async fn drain(&self, on_progress: OnProgress<'_>) -> RepairProgress {
        let set = |state| {
            self.store.set_drain_state(state);
            self.cluster.announce();
        };
        set(DrainState::Draining);
        drop(self.store.pulling.lock().await);
        // The required number of copies comes from the roster, so wait until the roster shows the
        // drain.
        while self.cluster.roster().own().store().is_some_and(|own| !own.is_draining) {
            sleep(TICK).await;
        }
        let progress = self.run(Thoroughness::Copies, on_progress).await.progress;
        set(if progress.problems.is_empty() { DrainState::Drained } else { DrainState::Open });
        self.store.set_short_segments(0);
        progress
    }

    /// Runs one pass, after waiting for any pass that is under way.
    pub(crate) async fn run(
        &self,
        thoroughness: Thoroughness,
        on_progress: OnProgress<'_>,
    ) -> PassOutcome {
        let _turn = self.one_at_a_time.lock().await;
        let outcome = run_pass(self, thoroughness, on_progress).await;
        let progress = &outcome.progress;
        self.store.set_short_segments(progress.short_segments);
        self.cluster.announce();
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
