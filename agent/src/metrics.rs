//! The agent's Prometheus metrics. A metric that OK Log also had keeps OK Log's name.
//!
//! Metrics hold no state: each scrape reads the totals, the spool and the targets.

use prometheus_client::metrics::counter::ConstCounter;
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::ship::Targets;
use crate::spool::Queue;
use crate::stats::{Stats, Total};

/// Returns the body of `/metrics`.
pub(crate) fn render(stats: &Stats, queue: &Queue, targets: &Targets) -> String {
    let mut registry = Registry::with_prefix("oklog_forward");
    let (r, files) = (&mut registry, stats.files());
    gauge(r, "short_writes", "For OK Log's dashboards. A batch is sent whole, so it stays 0", 0);
    counter(r, "records", "Records acknowledged", &stats.sent_records);
    counter(r, "bytes", "Text acknowledged", &stats.sent_bytes);
    counter(r, "send_failures", "Sends that had to be repeated", &stats.send_failures);
    // OK Log's name for the send failures has no `_total`, so it must be a gauge.
    gauge(r, "disconnects", "The same as send_failures_total", stats.send_failures.get());
    counter(r, "refused_records", "Records refused for good", &stats.refused_records);
    counter(r, "read_records", "Records read", &stats.read_records);
    counter(r, "read_bytes", "Bytes read from files and stdin", &stats.read_bytes);
    counter(r, "filtered_records", "Records that a drop pattern matched", &stats.filtered_records);
    counter(r, "split_lines", "Lines that became several records", &stats.split_lines);
    counter(
        r,
        "unparsed_journal_entries",
        "Journal entries that could not be parsed",
        &stats.unparsed_journal_entries,
    );
    counter(r, "dropped_records", "Records dropped by a full spool", &stats.dropped_records);
    counter(
        r,
        "damaged_spool_bytes",
        "Spool bytes that were unreadable",
        &stats.damaged_spool_bytes,
    );
    counter(r, "lost_file_bytes", "Bytes of files that vanished unread", &stats.lost_file_bytes);
    counter(r, "resent_records", "Records resent after an ingester's loss", &stats.resent_records);
    counter(
        r,
        "displaced_records",
        "Kept records let go before they were stored",
        &stats.displaced_records,
    );
    gauge(
        r,
        "kept_records",
        "Records that are acknowledged and not yet stored",
        queue.kept_records(),
    );
    gauge(r, "kept_bytes", "Spool bytes that those take", queue.kept_bytes());
    gauge(r, "spool_bytes", "Spool bytes that await acknowledgement", queue.waiting_bytes());
    gauge(
        r,
        "spool_unwritable",
        "1 while the disk refuses the spool",
        stats.is_spool_unwritable().into(),
    );
    gauge(r, "files", "Files followed", files.count);
    gauge(r, "lag_bytes", "Bytes of files still to be read", files.lag_bytes);
    gauge(r, "pinned_bytes", "Disk held by deleted files that are still open", files.pinned_bytes);
    gauge(r, "healthy_targets", "Ingesters that answer", targets.healthy_count() as u64);
    oklog_common::metrics::render(&registry)
}

fn counter(registry: &mut Registry, name: &str, help: &str, total: &Total) {
    registry.register(name, help, ConstCounter::new(total.get()));
}

fn gauge(registry: &mut Registry, name: &str, help: &str, value: u64) {
    registry.register(name, help, ConstGauge::new(value as i64));
}
