//! The handles that every part of a node shares: disk, clock, metrics and shutdown signals.

use std::sync::Arc;
use std::time::Duration;

use oklog_common::disk::Disk;
use oklog_common::supervisor::Supervisor;
use oklog_common::time::{Clock, UnixMillis};
use oklog_segment::ArrivalWindow;
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::base::metrics::Metrics;
use crate::base::peers_clock::PeersClock;
use crate::base::refusals::RefusalLog;
use crate::base::settings::ServerSettings;
use crate::base::visibility::{Ages, TombstoneFile, Visibility};
use crate::base::workload::Workload;

/// The disk, the clock, and the little state that all layers share. Clones refer to the same state.
#[derive(Clone, Debug)]
pub(crate) struct Environment {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    pub metrics: Arc<Metrics>,
    pub workload: Arc<Workload>,
    /// The length of an arrival window.
    window: Duration,
    ages: Arc<Ages>,
    pub tombstones: Arc<TombstoneFile>,
    pub peers_clock: Arc<PeersClock>,
    pub refusals: Arc<RefusalLog>,
    pub supervisor: Arc<Supervisor>,
    pub shutdown: Shutdown,
    /// Wakes gossip when a folder has taken records or run empty. Peers should learn of that
    /// promptly, in case this node dies.
    pub records_moved: Arc<Notify>,
}

/// The two steps in which a node stops.
#[derive(Clone, Debug, Default)]
pub(crate) struct Shutdown {
    /// Ends the intake of records. The API stays up, because the stores pull the backlog through
    /// it.
    pub intake: CancellationToken,
    /// Ends all requests and workers.
    pub requests: CancellationToken,
}

impl Environment {
    pub(crate) fn new(
        settings: &ServerSettings,
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
    ) -> anyhow::Result<Self> {
        let metrics = Arc::new(Metrics::new());
        Ok(Self {
            workload: Arc::new(Workload::new(&metrics)),
            window: settings.cluster.window,
            ages: Arc::new(Ages::new(settings)?),
            tombstones: Arc::new(TombstoneFile::new(Arc::clone(&disk))),
            peers_clock: Arc::default(),
            refusals: Arc::new(RefusalLog::new(&metrics)),
            supervisor: Arc::default(),
            shutdown: Shutdown::default(),
            records_moved: Arc::default(),
            disk,
            clock,
            metrics,
        })
    }

    pub(crate) fn window_length(&self) -> Duration {
        self.window
    }

    pub(crate) fn window_at(&self, time: UnixMillis) -> ArrivalWindow {
        ArrivalWindow::at(time, self.window)
    }

    /// Returns the view that hides the records which are truncated, or expired at `now`.
    pub(crate) fn visibility_at(&self, now: UnixMillis) -> Visibility {
        Visibility::new(Arc::clone(&self.ages), self.tombstones.current(), now)
    }

    /// Counts and logs a panic in one iteration of a worker's loop. The worker carries on with its
    /// next iteration.
    pub(crate) fn note_restart(&self, worker: &str) {
        self.metrics.worker_failures.inc();
        tracing::error!("the {worker} worker met a bug in oklog, and is started again");
    }
}
