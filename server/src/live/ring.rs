//! The batches that arrived last.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use oklog_common::frame::Frame;
use oklog_common::id::NodeId;
use oklog_common::time::{Clock, UnixMillis};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Bookmark;
use super::bookmark::Position;
use super::shared::{Published, Sharing};
use crate::segment::BatchKey;

/// Of compressed batches.
const CAPACITY_BYTES: usize = 16 << 20;
/// A crowd takes turns, so each of it is further behind.
const CROWDED_CAPACITY_BYTES: usize = 64 << 20;
/// A frame smaller than this is copied, because it may be a slice of a far larger buffer.
const COPY_BELOW_BYTES: usize = 16 << 10;
const ENTRY_OVERHEAD_BYTES: usize = 256;
/// A batch is here this soon after its arrival was stamped.
const PUBLISHED_WITHIN: Duration = Duration::from_secs(1);

/// Batches that arrived from this time on may have been passed over.
#[derive(Clone, Copy, Debug)]
pub(super) struct Missed {
    pub since: UnixMillis,
}

#[derive(Debug)]
struct Batches {
    held: VecDeque<Arc<Published>>,
    bytes: usize,
    end: Position,
    by_key: HashMap<BatchKey, Arc<Published>>,
    /// The entries at which batches were missed before they got here. Both parts only rise.
    marks: VecDeque<Mark>,
    /// For each other ingester: what is still to come from it arrived no earlier.
    relayed_since: HashMap<NodeId, UnixMillis>,
}

#[derive(Debug)]
struct Mark {
    entry: u64,
    missed: Missed,
}

#[derive(Debug)]
pub(crate) struct Ring {
    batches: Mutex<Batches>,
    grown: Notify,
    clock: Arc<dyn Clock>,
    pub(crate) sharing: Sharing,
}

fn weight(frame: &Frame) -> usize {
    frame.bytes().len() + ENTRY_OVERHEAD_BYTES
}

impl Ring {
    pub(crate) fn new(clock: Arc<dyn Clock>) -> Self {
        let end = Position { run: NodeId::random().to_bits(), entry: 0 };
        let (held, by_key, marks, relayed_since) = Default::default();
        let batches = Batches { held, bytes: 0, end, by_key, marks, relayed_since };
        Self { batches: Mutex::new(batches), grown: Notify::new(), clock, sharing: Sharing::new() }
    }

    /// Returns the frame as it is kept, for another ring to share.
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

    pub(super) fn mark_missed(&self, missed: Missed) {
        let mut batches = self.batches.lock();
        // Whoever would meet one of those meets this one too.
        while batches.marks.pop_back_if(|mark| mark.missed.since >= missed.since).is_some() {}
        let start = batches.start().entry;
        batches.marks.retain(|mark| mark.entry >= start);
        let entry = batches.end.entry;
        batches.marks.push_back(Mark { entry, missed });
        batches.end.entry += 1;
        drop(batches);
        self.grown.notify_waiters();
    }

    pub(super) fn note_relayed(&self, ingester: NodeId, since: UnixMillis) {
        self.batches.lock().relayed_since.insert(ingester, since);
    }

    pub(super) fn keep_relayed(&self, is_awaited: impl Fn(NodeId) -> bool) {
        self.batches.lock().relayed_since.retain(|&ingester, _| is_awaited(ingester));
    }

    fn bookmark_of(&self, batches: &Batches) -> Bookmark {
        let own = self.clock.now().saturating_sub(PUBLISHED_WITHIN);
        Bookmark {
            position: batches.end,
            since: batches.relayed_since.values().copied().fold(own, Ord::min),
        }
    }

    /// Where the oldest batch is.
    pub(crate) fn start(&self) -> Bookmark {
        let batches = self.batches.lock();
        batches.held.front().map_or_else(|| self.bookmark_of(&batches), |oldest| oldest.bookmark)
    }

    /// Where the next batch will be.
    pub(crate) fn end(&self) -> Bookmark {
        self.bookmark_of(&self.batches.lock())
    }

    pub(super) fn is_end(&self, bookmark: Bookmark) -> bool {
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

    /// Takes batches from `bookmark` on, up to about `text_bytes`, and moves it past them.
    /// If some are missing, it moves to the end.
    pub(super) fn read(
        &self,
        bookmark: &mut Bookmark,
        text_bytes: usize,
    ) -> Result<Vec<Arc<Published>>, Missed> {
        let (batches, Bookmark { position, since }) = (self.batches.lock(), *bookmark);
        let is_held = position.run == batches.end.run
            && (batches.start().entry..=batches.end.entry).contains(&position.entry);
        let mark = batches
            .marks
            .iter()
            .find(|mark| position.run == batches.end.run && mark.entry >= position.entry);
        if !is_held || mark.is_some() {
            *bookmark = self.bookmark_of(&batches);
            return Err(Missed { since: mark.map_or(since, |mark| mark.missed.since.min(since)) });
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
    fn start(&self) -> Position {
        self.held.front().map_or(self.end, |oldest| oldest.bookmark.position)
    }
}
