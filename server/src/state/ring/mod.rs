//! A bounded ring of the latest batches, from which followers get new records without delay.
//!
//! The ingester adds each batch, and never waits for a follower. Each follower reads the ring at
//! its own pace. A follower that falls behind the oldest batch is told the arrival time from which
//! it has missed batches, so that it can fetch them with a search.

mod bookmark;
mod published;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use oklog_common::frame::Frame;
use oklog_common::id::NodeId;
use oklog_common::time::{Clock, UnixMillis};
use oklog_segment::BatchKey;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use self::bookmark::Bookmark;
use self::bookmark::RingPosition;
use self::published::DecodeCache;
pub(crate) use self::published::Published;

/// The ring's capacity, counted in compressed batches.
const CAPACITY_BYTES: usize = 16 << 20;
/// The capacity while there are many readers. They take turns, so each lags further behind.
const CROWDED_CAPACITY_BYTES: usize = 64 << 20;
/// A frame smaller than this is copied, because it may be a slice of a far larger buffer.
const COPY_BELOW_BYTES: usize = 16 << 10;
const ENTRY_OVERHEAD_BYTES: usize = 256;
/// A batch reaches the ring within this time after its arrival was stamped.
const PUBLISHED_WITHIN: Duration = Duration::from_secs(1);

/// Batches that arrived from this time on may have been missed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Missed {
    pub since: UnixMillis,
}

#[derive(Debug)]
struct Batches {
    held: VecDeque<Arc<Published>>,
    bytes: usize,
    end: RingPosition,
    by_key: HashMap<BatchKey, Arc<Published>>,
    /// The positions at which batches were lost on their way to the ring. Both `entry` and
    /// `missed.since` increase along the queue.
    gaps: VecDeque<GapMark>,
    /// For each other ingester, the earliest arrival time of the batches that it has yet to relay.
    relayed_since: HashMap<NodeId, UnixMillis>,
}

#[derive(Debug)]
struct GapMark {
    entry: u64,
    missed: Missed,
}

#[derive(Debug)]
pub(crate) struct Ring {
    batches: Mutex<Batches>,
    grown: Notify,
    clock: Arc<dyn Clock>,
    pub(crate) sharing: DecodeCache,
}

fn weight(frame: &Frame) -> usize {
    frame.bytes().len() + ENTRY_OVERHEAD_BYTES
}

impl Ring {
    pub(crate) fn new(clock: Arc<dyn Clock>) -> Self {
        let end = RingPosition { run: NodeId::random().to_bits(), entry: 0 };
        let (held, by_key, gaps, relayed_since) = Default::default();
        let batches = Batches { held, bytes: 0, end, by_key, gaps, relayed_since };
        Self {
            batches: Mutex::new(batches),
            grown: Notify::new(),
            clock,
            sharing: DecodeCache::new(),
        }
    }

    /// Adds a batch. Returns the frame as it is kept, so that a second ring can use the same bytes.
    pub(crate) fn publish(&self, frame: &Frame, arrived: UnixMillis) -> Frame {
        let frame =
            if frame.bytes().len() < COPY_BELOW_BYTES { frame.copy() } else { frame.clone() };
        self.publish_kept(frame.clone(), arrived);
        frame
    }

    pub(crate) fn publish_kept(&self, frame: Frame, arrived: UnixMillis) {
        let mut batches = self.batches.lock();
        let published = Arc::new(Published::new(self.bookmark_of(&batches), frame, arrived));
        batches.end.entry += 1;
        batches.bytes += weight(&published.frame);
        batches.by_key.extend(published.key().map(|key| (key, Arc::clone(&published))));
        batches.held.push_back(published);
        let capacity =
            if self.sharing.is_crowded() { CROWDED_CAPACITY_BYTES } else { CAPACITY_BYTES };
        while batches.bytes > capacity
            && let Some(oldest) = batches.held.pop_front()
        {
            batches.bytes -= weight(&oldest.frame);
            oldest.key().and_then(|key| batches.by_key.remove(&key));
        }
        drop(batches);
        self.grown.notify_waiters();
    }

    pub(crate) fn mark_gap(&self, missed: Missed) {
        let mut batches = self.batches.lock();
        // Drop the gap marks that the new one covers.
        while batches.gaps.pop_back_if(|gap| gap.missed.since >= missed.since).is_some() {}
        let start = batches.start().entry;
        batches.gaps.retain(|gap| gap.entry >= start);
        let entry = batches.end.entry;
        batches.gaps.push_back(GapMark { entry, missed });
        batches.end.entry += 1;
        drop(batches);
        self.grown.notify_waiters();
    }

    pub(crate) fn note_relayed(&self, ingester: NodeId, since: UnixMillis) {
        self.batches.lock().relayed_since.insert(ingester, since);
    }

    pub(crate) fn keep_relayed(&self, is_awaited: impl Fn(NodeId) -> bool) {
        self.batches.lock().relayed_since.retain(|&ingester, _| is_awaited(ingester));
    }

    fn bookmark_of(&self, batches: &Batches) -> Bookmark {
        let own = self.clock.now().saturating_sub(PUBLISHED_WITHIN);
        Bookmark {
            position: batches.end,
            since: batches.relayed_since.values().copied().fold(own, Ord::min),
        }
    }

    /// Returns the bookmark of the oldest batch.
    pub(crate) fn start(&self) -> Bookmark {
        let batches = self.batches.lock();
        batches.held.front().map_or_else(|| self.bookmark_of(&batches), |oldest| oldest.bookmark)
    }

    /// Returns the bookmark that the next batch will have.
    pub(crate) fn end(&self) -> Bookmark {
        self.bookmark_of(&self.batches.lock())
    }

    pub(crate) fn is_end(&self, bookmark: Bookmark) -> bool {
        self.batches.lock().end == bookmark.position
    }

    pub(crate) async fn wait_past(&self, bookmark: Bookmark) {
        loop {
            let grown = self.grown.notified();
            if !self.is_end(bookmark) {
                return;
            }
            grown.await;
        }
    }

    pub(crate) fn find(&self, batch: &BatchKey) -> Option<Arc<Published>> {
        self.batches.lock().by_key.get(batch).cloned()
    }

    /// Returns the batches from `bookmark` on, up to about `text_bytes`, and moves the bookmark
    /// past them. If batches were missed, this fails and moves the bookmark to the end of the ring.
    pub(crate) fn read(
        &self,
        bookmark: &mut Bookmark,
        text_bytes: usize,
    ) -> Result<Vec<Arc<Published>>, Missed> {
        let (batches, Bookmark { position, since }) = (self.batches.lock(), *bookmark);
        let is_held = position.run == batches.end.run
            && (batches.start().entry..=batches.end.entry).contains(&position.entry);
        let gap = batches
            .gaps
            .iter()
            .find(|gap| position.run == batches.end.run && gap.entry >= position.entry);
        if !is_held || gap.is_some() {
            *bookmark = self.bookmark_of(&batches);
            return Err(Missed { since: gap.map_or(since, |gap| gap.missed.since.min(since)) });
        }
        let first =
            batches.held.partition_point(|held| held.bookmark.position.entry < position.entry);
        let mut bytes = 0;
        let fits = |held: &&Arc<Published>| {
            bytes += held.frame.header().body_len();
            bytes - held.frame.header().body_len() < text_bytes
        };
        let taken: Vec<_> = batches.held.range(first..).take_while(fits).cloned().collect();
        let next = batches.held.get(first + taken.len());
        *bookmark = next.map_or_else(|| self.bookmark_of(&batches), |next| next.bookmark);
        Ok(taken)
    }
}

impl Batches {
    fn start(&self) -> RingPosition {
        self.held.front().map_or(self.end, |oldest| oldest.bookmark.position)
    }
}
