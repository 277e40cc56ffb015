//! What gossip reads of the ingester.
//!
//! The log's lock is held during disk writes, so each change that matters to peers is copied here.
//! A slow disk then never keeps gossip waiting, which would make the node look dead.

use std::sync::atomic::Ordering::Relaxed;

use oklog_common::time::UnixMillis;

use super::Ingester;
use super::log::Log;
use super::segment::Stage;
use crate::base::environment::Environment;
use crate::base::facts::{FolderMarks, HighWaterMark, IngestFacts};

/// A copy of the parts of the [`Log`] that are gossiped to peers.
#[derive(Clone, Copy, Debug)]
pub(super) struct LogSummary {
    opened_at: HighWaterMark,
    synced: HighWaterMark,
    /// The first arrival in the oldest segment, if that segment is ready for a store.
    waiting_since: Option<UnixMillis>,
    is_empty: bool,
    is_closed: bool,
}

impl LogSummary {
    pub(super) fn of(log: &Log) -> Self {
        let oldest = log.held.values().next().filter(|held| held.stage != Stage::Active);
        Self {
            opened_at: log.opened_at,
            synced: log.synced,
            waiting_since: oldest.map(|held| held.segment.first_arrival.time),
            is_empty: log.held.is_empty(),
            is_closed: log.is_closed,
        }
    }
}

impl Ingester {
    /// Copies the summary from `log`. Call this after any change to what a [`LogSummary`] holds,
    /// before releasing the log's lock.
    pub(super) fn publish_summary(&self, log: &Log) {
        *self.summary.lock() = LogSummary::of(log);
    }

    /// Returns the ingester's facts. Gossip fills in the rate, and whether the node sheds load.
    pub(crate) fn facts(&self) -> IngestFacts {
        let (summary, Environment { workload, clock, .. }) =
            (*self.summary.lock(), &self.environment);
        let age = summary.waiting_since.map(|since| clock.now().since(since));
        IngestFacts {
            ingested_bytes: workload.ingested_disk_bytes.get(),
            backlog_bytes: workload.backlog_bytes.get(),
            backlog_seconds: age.unwrap_or_default().as_secs(),
            is_unwritable: self.is_unwritable.load(Relaxed) && !summary.is_closed,
            is_drained: summary.is_closed && summary.is_empty,
            ..IngestFacts::default()
        }
    }

    pub(crate) fn marks(&self) -> FolderMarks {
        let summary = *self.summary.lock();
        FolderMarks { folder: self.node(), opened_at: summary.opened_at, reached: summary.synced }
    }
}
