//! What the agent has done since it started.
//!
//! The workers write here. The exit status, the progress bar and `oklog-agent status` are derived
//! from this state, and the Prometheus metrics are one more reader of it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

/// A count that only grows, and that any thread may add to.
#[derive(Debug, Default)]
pub(crate) struct Total(AtomicU64);

impl Total {
    /// Adds to the count, and returns its new value.
    pub(crate) fn add(&self, amount: u64) -> u64 {
        self.0.fetch_add(amount, Relaxed).saturating_add(amount)
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// A summary of the followed files, which the reading thread publishes at intervals.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct FileSummary {
    pub count: u64,
    /// Bytes on disk that are still to be read.
    pub lag_bytes: u64,
    /// Disk space taken by deleted files that are still open.
    pub pinned_bytes: u64,
}

/// The agent's running totals, and the state that the reading thread publishes for other threads.
#[derive(Debug, Default)]
pub(crate) struct Stats {
    /// Bytes read from files and stdin.
    pub read_bytes: Total,
    /// Records sealed into batches.
    pub read_records: Total,
    /// Records that a `--drop` pattern matched.
    pub filtered_records: Total,
    /// Lines that were too long for one record.
    pub split_lines: Total,
    pub unparsed_journal_entries: Total,
    /// Bytes of files that vanished before they were read.
    pub lost_file_bytes: Total,

    /// Records that a full spool dropped before they were acknowledged.
    pub dropped_records: Total,
    /// Acknowledged records that were evicted from the spool before they were stored.
    pub displaced_records: Total,
    pub damaged_spool_bytes: Total,

    /// Records that were acknowledged.
    pub sent_records: Total,
    /// The bytes of text in the acknowledged records.
    pub sent_bytes: Total,
    pub send_failures: Total,
    /// Records that an ingester refused for good.
    pub refused_records: Total,
    /// Records that were sent again because their ingester lost them or became unreachable.
    pub resent_records: Total,

    files: Mutex<FileSummary>,
    is_spool_unwritable: AtomicBool,
}

impl Stats {
    /// Returns how many of the records read in this run are not acknowledged, dropped or refused.
    pub(crate) fn unsent_records(&self) -> u64 {
        let settled =
            self.sent_records.get() + self.dropped_records.get() + self.refused_records.get();
        self.read_records.get().saturating_sub(settled)
    }

    pub(crate) fn files(&self) -> FileSummary {
        *self.files.lock()
    }

    pub(crate) fn set_files(&self, summary: FileSummary) {
        *self.files.lock() = summary;
    }

    pub(crate) fn is_spool_unwritable(&self) -> bool {
        self.is_spool_unwritable.load(Relaxed)
    }

    pub(crate) fn set_spool_unwritable(&self, is_unwritable: bool) {
        self.is_spool_unwritable.store(is_unwritable, Relaxed);
    }
}
