//! The work on a live batch that is done once for all who read it.

use std::ops::ControlFlow;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use oklog_common::frame::{Batch, Frame};
use oklog_common::record::Record;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Bookmark;
use crate::retention::Visibility;
use crate::search::Criteria;
use crate::segment::{BatchFilter, BatchKey};

const DECODED_BYTES: u64 = 48 << 20;
/// From this many readers on, a filter costs less than the scans that it spares.
const CROWD: usize = 8;
/// Less text is scanned sooner than it is filtered.
const FILTER_FROM_BYTES: usize = 32 << 10;

/// A batch in the ring.
#[derive(Debug)]
pub(crate) struct Published {
    pub(super) bookmark: Bookmark,
    pub(crate) frame: Frame,
    /// The time of its arrival at its ingester, by which it expires and is truncated.
    pub(super) arrived: UnixMillis,
    outline: OnceLock<Outline>,
}

/// Enough to tell most readers that the batch has nothing for them.
#[derive(Debug)]
struct Outline {
    sources: Vec<Arc<Source>>,
    filter: BatchFilter,
}

impl Published {
    pub(super) fn new(bookmark: Bookmark, frame: Frame, arrived: UnixMillis) -> Self {
        Self { bookmark, frame, arrived, outline: OnceLock::new() }
    }

    pub(super) fn key(&self) -> Option<BatchKey> {
        BatchKey::of_run(self.frame.header())
    }
}

/// The records that a reader wants of one batch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BatchScan<'a> {
    pub criteria: &'a Criteria,
    pub visibility: &'a Visibility,
    /// The arrival time that `visibility` judges the batch by.
    pub arrived: UnixMillis,
    /// The byte of the batch's text at which an earlier scan stopped, or 0.
    pub start: usize,
}

#[derive(Clone, Debug)]
struct ByMemory;

impl Weighter<u64, Arc<Batch>> for ByMemory {
    fn weight(&self, _: &u64, batch: &Arc<Batch>) -> u64 {
        (batch.entries.text().len()
            + size_of_val(batch.runs.as_slice())
            + 512 * batch.sources.len()) as u64
    }
}

#[derive(Debug)]
pub(crate) struct Sharing {
    readers: AtomicUsize,
    /// By their entry in the ring.
    decoded: Cache<u64, Arc<Batch>, ByMemory>,
}

impl Sharing {
    pub(super) fn new() -> Self {
        // With few items expected the cache has few shards, each with room for a large batch.
        Self {
            readers: AtomicUsize::new(0),
            decoded: Cache::with_weighter(32, DECODED_BYTES, ByMemory),
        }
    }

    pub(super) fn set_readers(&self, readers: usize) {
        self.readers.store(readers, Relaxed);
    }

    /// Readers soon pass a batch for good. One that has not decodes it again.
    pub(super) fn forget_decoded(&self) {
        self.decoded.clear();
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.readers.load(Relaxed) >= CROWD
    }

    /// Offers the visible matches to `take`, in the batch's own order. If `take` breaks, this
    /// returns the `start` from which that record is offered again.
    ///
    /// Records leave the ring only through here, so none that is deleted or expired is served.
    pub(crate) fn scan(
        &self,
        published: &Published,
        BatchScan { criteria, visibility, arrived, start }: BatchScan<'_>,
        mut take: impl FnMut(Record) -> ControlFlow<()>,
    ) -> Option<usize> {
        let rules_out = |outline: &Outline| {
            !outline.sources.iter().any(|source| criteria.covers(source))
                || !outline.filter.may_hold(criteria.need())
        };
        if published.outline.get().is_some_and(rules_out) {
            return None;
        }
        let decode = || published.frame.decode().map(Arc::new);
        let is_read_once = start == 0 && self.readers.load(Relaxed) <= 1;
        let decoded = match is_read_once {
            true => decode(),
            false => self.decoded.get_or_insert_with(&published.bookmark.position.entry, decode),
        };
        // The ingester has decoded it once, so this cannot fail.
        let batch = decoded.ok()?;
        if self.is_crowded() && batch.entries.text().len() >= FILTER_FROM_BYTES {
            published.outline.get_or_init(|| Outline {
                sources: batch.sources.clone(),
                filter: BatchFilter::of(&batch.entries),
            });
        }
        let mut by_source = vec![None; batch.sources.len()];
        criteria.scan_batch(&batch, start, |source, record| {
            let visible =
                by_source[source.get()].get_or_insert_with(|| visibility.of(&record.source));
            if visible.shows(record.id, arrived) { take(record) } else { ControlFlow::Continue(()) }
        })
    }
}
