//! Whether a node works at all (`/health`), and whether it should be sent records (`/ready`).

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::block_in_place;

use crate::node::Node;

/// Gossip renews the roster several times a second, and needs the ingester's and the store's locks for it.
const STUCK_AFTER: Duration = Duration::from_secs(60);
const PROBE_INTERVAL: Duration = Duration::from_secs(2);

impl Node {
    /// Why only a restart can help this node, if that is so.
    pub(crate) fn sickness(&self) -> Option<String> {
        let is_stuck = self.cluster.roster_age() >= STUCK_AFTER;
        let stuck = || "it has been stuck for over a minute; its disk may be hanging".to_owned();
        self.environment.supervisor.failure().or_else(|| is_stuck.then(stuck))
    }

    /// Why senders should use another node for now, if they should.
    pub(crate) fn unreadiness(&self) -> Option<String> {
        let is_unwritable = self.ingester.as_ref().is_some_and(|ingester| ingester.is_unwritable());
        self.sickness()
            .or_else(|| (!self.has_started.load(Relaxed)).then(|| "it is starting".to_owned()))
            .or_else(|| is_unwritable.then(|| "its ingester cannot write".to_owned()))
            // The cause names a path, and anyone may ask this route.
            .or_else(|| {
                self.store.as_ref()?.write_failure().map(|_| "its store cannot write".into())
            })
    }

    /// Reports a worker that panicked in one round of its work, and starts the next as usual.
    pub(crate) fn note_restart(&self, worker: &str) {
        self.environment.metrics.worker_failures.inc();
        tracing::error!("the {worker} worker met a bug in oklog, and is started again");
    }
}

/// Finds out when a folder that could not be written can be again. It runs for ever.
pub(crate) async fn probe_disks(node: Arc<Node>) {
    loop {
        tokio::time::sleep(PROBE_INTERVAL).await;
        if let Some(ingester) = node.ingester.as_ref().filter(|ingester| ingester.is_unwritable()) {
            block_in_place(|| ingester.probe_disk());
        }
        if let Some(store) = node.store.as_ref().filter(|store| store.write_failure().is_some()) {
            block_in_place(|| store.probe_disk());
        }
    }
}
