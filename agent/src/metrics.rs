//! The agent's Prometheus metrics. Where OK Log had the same one, it has the same name.

use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::gauge::Gauge;
use prometheus_client::registry::{Metric, Registry};

#[derive(Debug)]
pub(crate) struct Metrics {
    registry: Registry,
    pub sent_records: Counter,
    pub sent_bytes: Counter,
    pub send_failures: Counter,
    /// The same under OK Log's name, which has no `_total` and so must be a gauge.
    disconnects: Gauge,
    pub refused_records: Counter,
    pub read_records: Counter,
    pub read_bytes: Counter,
    pub filtered_records: Counter,
    pub split_lines: Counter,
    pub unparsed_journal_entries: Counter,
    pub dropped_records: Counter,
    pub damaged_spool_bytes: Counter,
    pub lost_file_bytes: Counter,
    pub resent_records: Counter,
    pub displaced_records: Counter,
    pub kept_records: Gauge,
    pub kept_bytes: Gauge,
    pub spool_bytes: Gauge,
    pub spool_unwritable: Gauge,
    pub files: Gauge,
    pub lag_bytes: Gauge,
    pub pinned_bytes: Gauge,
    pub healthy_targets: Gauge,
}

fn add<M: Metric + Clone + Default>(registry: &mut Registry, name: &str, help: &str) -> M {
    let metric = M::default();
    registry.register(name, help, metric.clone());
    metric
}

impl Default for Metrics {
    fn default() -> Self {
        let mut registry = Registry::with_prefix("oklog_forward");
        let r = &mut registry;
        add::<Gauge>(
            r,
            "short_writes",
            "For OK Log's dashboards. A batch is sent whole, so it stays 0",
        );
        Self {
            sent_records: add(r, "records", "Records acknowledged"),
            sent_bytes: add(r, "bytes", "Text acknowledged"),
            send_failures: add(r, "send_failures", "Sends that had to be repeated"),
            disconnects: add(r, "disconnects", "The same as send_failures_total"),
            refused_records: add(r, "refused_records", "Records refused for good"),
            read_records: add(r, "read_records", "Records read"),
            read_bytes: add(r, "read_bytes", "Bytes read from files and stdin"),
            filtered_records: add(r, "filtered_records", "Records that a drop pattern matched"),
            split_lines: add(r, "split_lines", "Lines that became several records"),
            unparsed_journal_entries: add(
                r,
                "unparsed_journal_entries",
                "Journal entries that could not be parsed",
            ),
            dropped_records: add(r, "dropped_records", "Records dropped by a full spool"),
            damaged_spool_bytes: add(r, "damaged_spool_bytes", "Spool bytes that were unreadable"),
            lost_file_bytes: add(r, "lost_file_bytes", "Bytes of files that vanished unread"),
            resent_records: add(r, "resent_records", "Records resent after an ingester's loss"),
            displaced_records: add(
                r,
                "displaced_records",
                "Kept records let go before they were stored",
            ),
            kept_records: add(
                r,
                "kept_records",
                "Records that are acknowledged and not yet stored",
            ),
            kept_bytes: add(r, "kept_bytes", "Spool bytes that those take"),
            spool_bytes: add(r, "spool_bytes", "Spool bytes that await acknowledgement"),
            spool_unwritable: add(r, "spool_unwritable", "1 while the disk refuses the spool"),
            files: add(r, "files", "Files followed"),
            lag_bytes: add(r, "lag_bytes", "Bytes of files still to be read"),
            pinned_bytes: add(r, "pinned_bytes", "Disk held by deleted files that are still open"),
            healthy_targets: add(r, "healthy_targets", "Ingesters that answer"),
            registry,
        }
    }
}

impl Metrics {
    pub(crate) fn render(&self) -> String {
        self.disconnects.set(self.send_failures.get() as i64);
        oklog_common::metrics::render(&self.registry)
    }
}
