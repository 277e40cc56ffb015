//! A batch in the ring, and the decoding and filtering that are done once for all of its readers.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use oklog_common::frame::{Batch, Frame};
use oklog_common::pattern::Need;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use oklog_segment::{BatchFilter, BatchKey};
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::bookmark::Bookmark;

const DECODED_BYTES: u64 = 48 << 20;
/// From this many readers on, building a batch filter costs less than the scans that it saves.
const CROWD: usize = 8;
/// Batches with less text than this get no filter, because scanning them is faster.
const FILTER_FROM_BYTES: usize = 32 << 10;

/// A batch in the ring.
#[derive(Debug)]
pub(crate) struct Published {
    pub bookmark: Bookmark,
    pub(crate) frame: Frame,
    /// When the batch arrived at its ingester. Expiry and truncation go by this time.
    pub arrived: UnixMillis,
    outline: OnceLock<Outline>,
}

/// A batch's sources and substring filter, with which most readers can skip it without decoding it.
#[derive(Debug)]
struct Outline {
    sources: Vec<Arc<Source>>,
    filter: BatchFilter,
}

impl Published {
    pub(super) fn new(bookmark: Bookmark, frame: Frame, arrived: UnixMillis) -> Self {
        Self { bookmark, frame, arrived, outline: OnceLock::new() }
    }

    /// Whether the batch is known to have no match, without decoding it.
    pub(crate) fn is_ruled_out(&self, covers: impl Fn(&Arc<Source>) -> bool, need: &Need) -> bool {
        self.outline.get().is_some_and(|outline| {
            !outline.sources.iter().any(covers) || !outline.filter.may_hold(need)
        })
    }

    pub(super) fn key(&self) -> Option<BatchKey> {
        BatchKey::of_run(self.frame.header())
    }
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

/// The ring's count of readers, and the cache of decoded batches that they share.
#[derive(Debug)]
pub(crate) struct DecodeCache {
    readers: AtomicUsize,
    /// The decoded batches, keyed by their entry number in the ring.
    decoded: Cache<u64, Arc<Batch>, ByMemory>,
}

impl DecodeCache {
    pub(super) fn new() -> Self {
        // A low estimate of items gives the cache few shards, each with room for a large batch.
        Self {
            readers: AtomicUsize::new(0),
            decoded: Cache::with_weighter(32, DECODED_BYTES, ByMemory),
        }
    }

    pub(crate) fn set_readers(&self, readers: usize) {
        self.readers.store(readers, Relaxed);
    }

    /// Empties the cache of decoded batches. Readers soon move past a batch, and a slower reader
    /// decodes it again.
    pub(crate) fn forget_decoded(&self) {
        self.decoded.clear();
    }

    pub(super) fn is_crowded(&self) -> bool {
        self.readers.load(Relaxed) >= CROWD
    }

    /// Decodes a batch, once for all readers. `is_resumed` says that this reader has read some of
    /// it before.
    pub(crate) fn decode(&self, published: &Published, is_resumed: bool) -> Option<Arc<Batch>> {
        let decode = || published.frame.decode().map(Arc::new);
        let is_read_once = !is_resumed && self.readers.load(Relaxed) <= 1;
        let decoded = match is_read_once {
            true => decode(),
            false => self.decoded.get_or_insert_with(&published.bookmark.position.entry, decode),
        };
        // The ingester has decoded the batch before, so this cannot fail.
        let batch = decoded.ok()?;
        if self.is_crowded() && batch.entries.text().len() >= FILTER_FROM_BYTES {
            published.outline.get_or_init(|| Outline {
                sources: batch.sources.clone(),
                filter: BatchFilter::of(&batch.entries),
            });
        }
        Some(batch)
    }
}
