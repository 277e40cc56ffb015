//! Whether a node works at all (`/health`), and whether it should be sent records (`/ready`).

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::base::environment::Environment;
use crate::state::folders::Folders;
use crate::state::membership::Cluster;

/// Gossip and the disk probe each run every few seconds, so a node is stuck if either has not for
/// this long.
const STUCK_AFTER: Duration = Duration::from_secs(60);
const PROBE_INTERVAL: Duration = Duration::from_secs(2);

/// Why a node should not be sent records.
#[derive(Debug, thiserror::Error)]
pub(crate) enum Unhealthy {
    #[error("{0}")]
    WorkerDied(String),
    #[error("it has been stuck for over a minute; its disk may be hanging")]
    Stuck,
    #[error("it is starting")]
    Starting,
    #[error("it is stopping")]
    Stopping,
    #[error("its ingester cannot write")]
    IngesterUnwritable,
    /// The cause is left out, because it names a path and anyone may ask.
    #[error("its store cannot write")]
    StoreUnwritable,
}

/// Watches this node's workers and disks.
#[derive(Debug)]
pub(crate) struct Health {
    environment: Environment,
    folders: Arc<Folders>,
    cluster: Arc<Cluster>,
    /// When the disk probe last finished.
    probed_at: Mutex<Instant>,
}

impl Health {
    pub(crate) fn new(
        environment: Environment,
        folders: Arc<Folders>,
        cluster: Arc<Cluster>,
    ) -> Self {
        Self { environment, folders, cluster, probed_at: Mutex::new(Instant::now()) }
    }

    /// Fails if only a restart can help this node.
    pub(crate) fn check_alive(&self) -> Result<(), Unhealthy> {
        if let Some(failure) = self.environment.supervisor.failure() {
            return Err(Unhealthy::WorkerDied(failure));
        }
        let longest_silence = self.cluster.roster_age().max(self.probed_at.lock().elapsed());
        if longest_silence >= STUCK_AFTER { Err(Unhealthy::Stuck) } else { Ok(()) }
    }

    /// Fails if senders should use another node for now.
    pub(crate) fn check_ready(&self) -> Result<(), Unhealthy> {
        if self.environment.shutdown.intake.is_cancelled() {
            return Err(Unhealthy::Stopping);
        }
        self.check_alive()?;
        let Folders { ingester, store, .. } = &*self.folders;
        if !self.cluster.has_started() {
            Err(Unhealthy::Starting)
        } else if ingester.as_ref().is_some_and(|ingester| ingester.is_unwritable()) {
            Err(Unhealthy::IngesterUnwritable)
        } else if store.as_ref().is_some_and(|store| store.write_failure().is_some()) {
            Err(Unhealthy::StoreUnwritable)
        } else {
            Ok(())
        }
    }

    /// Probes the disks, to notice when one hangs or becomes writable again. Runs for ever.
    pub(crate) async fn probe_disks(self: Arc<Self>) {
        loop {
            sleep(PROBE_INTERVAL).await;
            block_in_place(|| {
                self.folders.ingester.iter().for_each(|ingester| ingester.probe_disk());
                self.folders.store.iter().for_each(|store| store.probe_disk());
            });
            *self.probed_at.lock() = Instant::now();
        }
    }
}
