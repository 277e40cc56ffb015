//! The metrics of the memory budget.

use prometheus_client::encoding::EncodeLabelSet;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::add;

#[derive(Clone, Debug, PartialEq, Eq, Hash, EncodeLabelSet)]
struct ShareLabel {
    share: &'static str,
}

#[derive(Debug)]
pub(crate) struct MemoryMetrics {
    pub limit: Gauge,
    pub(crate) spilled_lines: Counter,
    capacity: Family<ShareLabel, Gauge>,
    reserved: Family<ShareLabel, Gauge>,
    waiting: Family<ShareLabel, Gauge>,
    refusals: Family<ShareLabel, Counter>,
    evictions: Family<ShareLabel, Counter>,
}

#[derive(Debug)]
pub(crate) struct ShareMetrics {
    pub reserved: Gauge,
    pub waiting: Gauge,
    pub refusals: Counter,
    pub evictions: Counter,
}

impl MemoryMetrics {
    pub(crate) fn new(registry: &mut Registry) -> Self {
        let r = registry.sub_registry_with_prefix("memory");
        Self {
            limit: add(r, "limit_bytes", "The memory budget"),
            spilled_lines: add(r, "spilled_lines", "Times that an unfinished line waited on disk"),
            capacity: add(r, "share_bytes", "The size of each share of the budget"),
            reserved: add(r, "reserved_bytes", "What is reserved of each share"),
            waiting: add(r, "waiting", "Requests, connections and tails that wait for a share"),
            refusals: add(r, "refusals", "Requests refused because a share was full"),
            evictions: add(r, "evictions", "Stalled clients that had to give their memory up"),
        }
    }

    pub(crate) fn of_share(&self, share: &'static str, capacity: usize) -> ShareMetrics {
        let label = ShareLabel { share };
        self.capacity.get_or_create(&label).set(capacity as i64);
        ShareMetrics {
            reserved: self.reserved.get_or_create_owned(&label),
            waiting: self.waiting.get_or_create_owned(&label),
            refusals: self.refusals.get_or_create_owned(&label),
            evictions: self.evictions.get_or_create_owned(&label),
        }
    }
}
