//! The metrics that only OK Log's dashboards ask for.
//!
//! OK Log's counters have no `_total` suffix, which the Prometheus client adds to every counter. So
//! they are gauges here. `rate()` works on either kind.

use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::registry::Registry;

use super::add;

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
pub(crate) struct CopyDirection {
    direction: &'static str,
}

impl CopyDirection {
    pub(crate) const IN: Self = Self { direction: "ingress" };
    pub(crate) const OUT: Self = Self { direction: "egress" };
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
pub(crate) struct CompactionKind {
    pub kind: &'static str,
    pub compacted: u64,
    pub result: &'static str,
}

#[derive(Debug)]
pub(crate) struct LegacyMetrics {
    pub failed_segments: Gauge,
    pub committed_segments: Gauge,
    pub committed_bytes: Gauge,
    pub flush_seconds: Histogram,
    pub flush_bytes: Histogram,
    pub consumed_segments: Gauge,
    pub consumed_bytes: Gauge,
    replicated_segments: Family<CopyDirection, Gauge>,
    replicated_bytes: Family<CopyDirection, Gauge>,
    pub compaction_seconds: Family<CompactionKind, Histogram>,
}

impl LegacyMetrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let seconds =
            || Histogram::new([0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0]);
        let metrics = Self {
            failed_segments: add(
                registry,
                "ingest_failed_segments",
                "Segments that a store gave back",
            ),
            committed_segments: add(
                registry,
                "ingest_committed_segments",
                "Segments that stores have taken",
            ),
            committed_bytes: add(registry, "ingest_committed_bytes", "Their size on disk"),
            flush_seconds: seconds(),
            flush_bytes: Histogram::new(exponential_buckets(16384.0, 2.0, 11)),
            consumed_segments: add(
                registry,
                "store_consumed_segments",
                "Ingest segments that were stored here",
            ),
            consumed_bytes: add(registry, "store_consumed_bytes", "Their size on disk"),
            replicated_segments: add(
                registry,
                "store_replicated_segments",
                "Segments that were kept, and sent to be kept",
            ),
            replicated_bytes: add(registry, "store_replicated_bytes", "Their size on disk"),
            compaction_seconds: Family::new_with_constructor(seconds),
        };
        registry.register(
            "ingest_segment_flush_age_seconds",
            "Age of segments as they close",
            metrics.flush_seconds.clone(),
        );
        registry.register(
            "ingest_segment_flush_size_bytes",
            "Their size on disk",
            metrics.flush_bytes.clone(),
        );
        registry.register(
            "store_compact_duration_seconds",
            "Time to compact",
            metrics.compaction_seconds.clone(),
        );
        metrics
    }

    pub(crate) fn note_copy(&self, direction: &CopyDirection, bytes: u64) {
        self.replicated_segments.get_or_create(direction).inc();
        self.replicated_bytes.get_or_create(direction).inc_by(bytes as i64);
    }
}
