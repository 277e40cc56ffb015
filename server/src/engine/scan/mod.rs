//! The scan of this node's ingest and store segments.
//!
//! Segments are pruned by time, and then blocks by time, source and filter. The remaining blocks
//! are scanned in parallel and their matches are merged by ID, which also hides duplicates. The
//! merge is lazy: it opens a segment or block only when the answer has nearly reached it.
//!
//! A search that only adds its matches up folds them on the scan threads instead.

mod batches;
mod candidates;
mod collect;
mod criteria;
mod fields;
mod fold;
mod hit;
mod listing;
mod merge;
mod numbering;
mod plan;
mod planned;
mod read;
mod report;
mod share;
mod snapshot;
mod task;
mod threads;

use std::sync::Arc;

pub(crate) use self::batches::{BatchInquiry, BatchListing};
pub(crate) use self::candidates::Candidates;
pub(crate) use self::collect::{Aggregator, Collector};
pub(crate) use self::criteria::{BadQuery, Criteria};
pub(crate) use self::fold::{Fold, Folding};
pub(crate) use self::hit::Hit;
pub(crate) use self::listing::{CounterRun, Medium, SegmentListing};
pub(crate) use self::merge::{Direction, Merge, Step};
pub(crate) use self::numbering::{NumberedSource, SourceNumbering};
pub(crate) use self::report::{MAX_PROBLEMS, ScanReport};
pub(crate) use self::share::Share;
pub(crate) use self::snapshot::{ArchivedSegments, Extent, Snapshot};
use self::threads::ScanThreads;
use crate::base::cost::Account;
use crate::base::memory::Reservation;
use crate::base::workload::{Level, LevelGuard};

/// The most bytes of matches that one scan holds, unless its memory reservation allows less.
const MAX_HELD_BYTES: usize = 32 << 20;

/// Starts scans, and owns the threads that they all run on.
#[derive(Debug)]
pub(crate) struct Scanner {
    threads: Arc<ScanThreads>,
    running: Level,
    /// The most bytes of matches that one scan holds. Tests lower this.
    pub max_held_bytes: usize,
}

/// The threads, memory and account with which one search scans.
#[derive(Debug)]
pub(crate) struct Scan {
    threads: Arc<ScanThreads>,
    pub account: Arc<Account>,
    /// The memory limit that applies separately to the matches that wait in the merge, to the
    /// newest N matches, to context records, and to the state of a fold.
    pub max_held_bytes: usize,
    _running: LevelGuard,
}

impl Scanner {
    /// Creates a scanner. Each of its scans is counted in `running` until it is dropped.
    pub(crate) fn new(running: Level) -> anyhow::Result<Self> {
        Ok(Self { threads: Arc::new(ScanThreads::new()?), running, max_held_bytes: MAX_HELD_BYTES })
    }

    /// Starts a scan. Half of `memory` is for matches, and the rest for the blocks that are being
    /// read.
    pub(crate) fn start(&self, account: Arc<Account>, memory: Option<&Reservation>) -> Scan {
        account.begin_search();
        Scan {
            threads: Arc::clone(&self.threads),
            account,
            max_held_bytes: self
                .max_held_bytes
                .min(memory.map_or(usize::MAX, |memory| memory.bytes() / 2)),
            _running: self.running.enter(),
        }
    }
}
