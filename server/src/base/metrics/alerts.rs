//! The metrics of the rules that this node evaluates.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::Registry;

use super::add;

#[derive(Debug)]
pub(crate) struct AlertMetrics {
    pub evaluated: Gauge,
    pub firing: Gauge,
    pub deliveries: Counter,
    pub failed_deliveries: Counter,
    pub dropped: Counter,
}

impl AlertMetrics {
    pub(crate) fn new(r: &mut Registry) -> Self {
        Self {
            evaluated: add(r, "alerts_evaluated", "Rules that this node evaluates"),
            firing: add(r, "alerts_firing", "Those of them that fire"),
            deliveries: add(r, "alerts_deliveries", "Notifications that a webhook accepted"),
            failed_deliveries: add(r, "alerts_failed_deliveries", "Attempts that it did not"),
            dropped: add(r, "alerts_dropped_notifications", "Notifications that were given up"),
        }
    }
}
