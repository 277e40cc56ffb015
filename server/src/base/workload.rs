//! The measures of a node's load on which its decisions depend.
//!
//! Each measure keeps its own value and mirrors it in a metric, because metrics are never read
//! back.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;

use crate::base::metrics::Metrics;

/// The measures that backpressure, eviction, compaction and gossip read.
#[derive(Debug)]
pub(crate) struct Workload {
    /// The size on disk of the ingest segments that no store has committed yet.
    pub backlog_bytes: Level,
    pub running_searches: Level,
    /// The size on disk of everything that has entered the backlog since the process started.
    pub ingested_disk_bytes: Total,
    pub ingested_text_bytes: Total,
}

impl Workload {
    pub(crate) fn new(metrics: &Metrics) -> Self {
        Self {
            backlog_bytes: Level::mirrored_in(&metrics.backlog_bytes),
            running_searches: Level::mirrored_in(&metrics.running_searches),
            ingested_disk_bytes: Total::mirrored_in(&metrics.ingested_disk_bytes),
            ingested_text_bytes: Total::mirrored_in(&metrics.bytes_written),
        }
    }
}

/// A quantity that rises and falls. Clones refer to the same value.
#[derive(Clone, Debug, Default)]
pub(crate) struct Level {
    value: Arc<AtomicI64>,
    gauge: Gauge,
}

impl Level {
    pub(crate) fn mirrored_in(gauge: &Gauge) -> Self {
        Self { value: Arc::default(), gauge: gauge.clone() }
    }

    pub(crate) fn get(&self) -> u64 {
        self.value.load(Relaxed).max(0) as u64
    }

    pub(crate) fn add(&self, amount: u64) {
        self.change(amount as i64);
    }

    pub(crate) fn subtract(&self, amount: u64) {
        self.change(-(amount as i64));
    }

    fn change(&self, amount: i64) {
        self.value.fetch_add(amount, Relaxed);
        self.gauge.inc_by(amount);
    }

    /// Adds one to the level until the returned guard is dropped.
    pub(crate) fn enter(&self) -> LevelGuard {
        self.add(1);
        LevelGuard(self.clone())
    }
}

/// Counts as one in a [`Level`] for as long as it lives.
#[derive(Debug)]
pub(crate) struct LevelGuard(Level);

impl Drop for LevelGuard {
    fn drop(&mut self) {
        self.0.subtract(1);
    }
}

/// A quantity that only rises.
#[derive(Debug)]
pub(crate) struct Total {
    value: AtomicU64,
    counter: Counter,
}

impl Total {
    fn mirrored_in(counter: &Counter) -> Self {
        Self { value: AtomicU64::new(0), counter: counter.clone() }
    }

    pub(crate) fn get(&self) -> u64 {
        self.value.load(Relaxed)
    }

    pub(crate) fn add(&self, amount: u64) {
        self.value.fetch_add(amount, Relaxed);
        self.counter.inc_by(amount);
    }
}
