//! One reader of the ring. It drops resent batches, restores each writer's order, and finds the
//! matches.

use std::collections::VecDeque;
use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::frame::FrameHeader;
use oklog_common::record::Record;
use oklog_common::seen::SeenCounters;
use oklog_common::time::UnixMillis;
use oklog_segment::BatchRow;
use tokio::time::Instant;

use super::ring_scan::BatchScan;
use crate::base::visibility::Visibility;
use crate::engine::scan::Criteria;
use crate::state::ring::{Bookmark, Missed, Published, Ring};

const TEXT_BYTES_PER_READ: usize = 1 << 20;
/// How long an update keeps reading before it lets another subscriber have the thread.
const TURN: Duration = Duration::from_millis(4);
/// How long a batch waits for a missing predecessor. An agent sends several batches at once, and
/// they may overtake each other.
const WAIT_FOR_PREDECESSOR: Duration = Duration::from_millis(200);
/// The shorter wait for the first batch seen from a writer, which may have no predecessor at all.
const WAIT_OF_FIRST_BATCH: Duration = Duration::from_millis(40);
/// Counters closer than this are taken to be one writer's.
const SAME_WRITER: u128 = 1 << 24;
const MAX_WAITING_BYTES: usize = 16 << 20;
const MAX_WAITING_BATCHES: usize = 256;

#[derive(Debug)]
struct Waiting {
    published: Arc<Published>,
    until: Instant,
}

impl Waiting {
    fn header(&self) -> &FrameHeader {
        self.published.frame.header()
    }
}

#[derive(Debug)]
pub(crate) struct Subscriber {
    ring: Arc<Ring>,
    criteria: Arc<Criteria>,
    bookmark: Bookmark,
    /// The batches that wait for a predecessor, in order of arrival.
    waiting: Vec<Waiting>,
    /// The batches whose matches are delivered next, in that order.
    due: VecDeque<Arc<Published>>,
    /// The offset in the first due batch's text up to which all matches have been delivered.
    given_bytes: usize,
    batches_passed: SeenCounters,
    /// The stored records that were delivered before the live ones.
    given_as_stored: SeenCounters,
}

impl Subscriber {
    pub(crate) fn new(ring: Arc<Ring>, criteria: Arc<Criteria>, bookmark: Bookmark) -> Self {
        Self {
            ring,
            criteria,
            bookmark,
            waiting: Vec::new(),
            due: VecDeque::new(),
            given_bytes: 0,
            batches_passed: SeenCounters::default(),
            given_as_stored: SeenCounters::default(),
        }
    }

    pub(crate) fn note_given(&mut self, record: &Record) {
        self.given_as_stored.insert(record.id.counter(), 1);
    }

    /// Resolves when [`Self::update`] may have new records. The future does not borrow the
    /// subscriber.
    pub(crate) fn wait(&self) -> impl Future<Output = ()> + use<> {
        let (ring, bookmark, has_due) =
            (Arc::clone(&self.ring), self.bookmark, !self.due.is_empty());
        let deadline = self.waiting.iter().map(|waiting| waiting.until).min();
        async move {
            match deadline {
                _ if has_due => {}
                Some(deadline) => {
                    _ = tokio::time::timeout_at(deadline, ring.wait_past(bookmark)).await
                }
                None => ring.wait_past(bookmark).await,
            }
        }
    }

    /// Returns the position to resume from. Every match before it has been delivered, or has been
    /// reported as part of a gap.
    pub(crate) fn bookmark(&self) -> Bookmark {
        let bookmarks = self.held().map(|published| published.bookmark);
        bookmarks.min_by_key(|bookmark| bookmark.position.entry).unwrap_or(self.bookmark)
    }

    /// Returns the batches that were read from the ring, and are not yet delivered in full.
    fn held(&self) -> impl Iterator<Item = &Arc<Published>> {
        self.waiting.iter().map(|waiting| &waiting.published).chain(&self.due)
    }

    pub(crate) fn is_caught_up(&self) -> bool {
        self.due.is_empty() && self.ring.is_end(self.bookmark)
    }

    /// Returns the memory that the subscriber's batches would still take if the ring dropped them.
    pub(crate) fn held_bytes(&self) -> usize {
        self.held().map(|published| published.frame.bytes().len()).sum()
    }

    /// Returns whether a record that was fetched to fill a gap has already been delivered.
    pub(crate) fn has_given(&self, record: &Record) -> bool {
        let counter = record.id.counter();
        self.batches_passed.contains(counter) || self.given_as_stored.contains(counter)
    }

    /// Notes batches that were fetched to fill a gap, so that they are skipped if the ring has them
    /// too.
    pub(crate) fn note_fetched(&mut self, batches: &[BatchRow]) {
        for BatchRow { batch, .. } in batches {
            self.batches_passed.insert(batch.first_counter, batch.records);
        }
    }

    /// Offers the new, visible matches to `take`. If `take` breaks, the next update offers that
    /// record again. This decompresses and scans, so it runs off the async runtime.
    ///
    /// Returns a time if there is a gap: batches that arrived from that time on were missed.
    pub(crate) fn update(
        &mut self,
        visibility: &Visibility,
        mut take: impl FnMut(Record) -> ControlFlow<()>,
    ) -> Option<UnixMillis> {
        let now = Instant::now();
        loop {
            self.give_due(visibility, &mut take).continue_value()?;
            match self.ring.read(&mut self.bookmark, TEXT_BYTES_PER_READ) {
                Ok(arrived) => arrived.into_iter().for_each(|batch| self.admit(batch, now)),
                Err(Missed { since }) => {
                    let waiting =
                        self.waiting.drain(..).map(|waiting| waiting.published.bookmark.since);
                    return Some(waiting.fold(since, Ord::min));
                }
            }
            if self.ring.is_end(self.bookmark) || now.elapsed() >= TURN {
                break;
            }
        }
        // While the subscriber is behind, a predecessor may still be unread in the ring. Waits then
        // time out only after a further delay.
        if self.ring.is_end(self.bookmark)
            || self.waiting.iter().any(|waiting| waiting.until + WAIT_FOR_PREDECESSOR <= now)
        {
            self.release(Some(now));
        }
        let _ = self.give_due(visibility, &mut take);
        None
    }

    fn give_due(
        &mut self,
        visibility: &Visibility,
        take: &mut impl FnMut(Record) -> ControlFlow<()>,
    ) -> ControlFlow<()> {
        while let Some(published) = self.due.front() {
            let scan = BatchScan {
                criteria: &self.criteria,
                visibility,
                arrived: published.arrived,
                start: self.given_bytes,
            };
            let stopped_at = scan.run(&self.ring, published, |record| {
                match self.given_as_stored.contains(record.id.counter()) {
                    true => ControlFlow::Continue(()),
                    false => take(record),
                }
            });
            self.given_bytes = stopped_at.unwrap_or(0);
            if stopped_at.is_some() {
                return ControlFlow::Break(());
            }
            self.due.pop_front();
        }
        ControlFlow::Continue(())
    }

    fn admit(&mut self, published: Arc<Published>, now: Instant) {
        let missing = self.batches_passed.gap_before(published.frame.header().first_counter);
        let is_known_writer = missing.is_some_and(|missing| missing < SAME_WRITER);
        let until = now + if is_known_writer { WAIT_FOR_PREDECESSOR } else { WAIT_OF_FIRST_BATCH };
        self.waiting.push(Waiting { published, until });
        self.release(None);
    }

    /// Moves to `due` the waiting batches that are next in their writer's order. With `now`, this
    /// also moves the batches whose wait has timed out.
    fn release(&mut self, now: Option<Instant>) {
        while let Some(index) = self.next_due(now) {
            let published = self.waiting.remove(index).published;
            let header = published.frame.header();
            let is_new = !header.is_counter_run
                || self.batches_passed.insert(header.first_counter, header.records);
            if is_new {
                self.due.push_back(published);
            }
        }
    }

    fn next_due(&self, now: Option<Instant>) -> Option<usize> {
        let is_next = |waiting: &Waiting| {
            let FrameHeader { first_counter, is_counter_run, .. } = *waiting.header();
            !is_counter_run
                || self.batches_passed.contains(first_counter)
                || self.batches_passed.gap_before(first_counter) == Some(0)
        };
        if let Some(index) = self.waiting.iter().position(is_next) {
            return Some(index);
        }
        let bytes: usize = self.waiting.iter().map(|waiting| waiting.header().body_len()).sum();
        let is_crowded = bytes > MAX_WAITING_BYTES || self.waiting.len() > MAX_WAITING_BATCHES;
        let overdue = self
            .waiting
            .iter()
            .find(|waiting| is_crowded || now.is_some_and(|now| waiting.until <= now))?;
        // Release the earliest waiting batch of the overdue batch's writer first.
        let counter = |waiting: &Waiting| waiting.header().first_counter.get();
        let of_writer = self
            .waiting
            .iter()
            .enumerate()
            .filter(|(_, w)| counter(w).abs_diff(counter(overdue)) < SAME_WRITER);
        of_writer.min_by_key(|(_, waiting)| counter(waiting)).map(|(index, _)| index)
    }
}

#[cfg(test)]
mod tests {

    use oklog_common::disk::RealDisk;
    use oklog_common::frame::BatchBuilder;
    use oklog_common::id::Counter;
    use oklog_common::query::Query;
    use oklog_common::time::SystemClock;

    use super::*;
    use crate::base::environment::Environment;
    use crate::base::settings::ServerSettings;

    #[tokio::test]
    async fn batches_that_overtake_or_repeat_come_once_and_in_their_writers_order() {
        let ring = Arc::new(Ring::new(Arc::new(SystemClock)));
        let mut subscriber = Subscriber::new(
            Arc::clone(&ring),
            Criteria::new(&Query::default(), &[]).unwrap(),
            ring.end(),
        );
        let settings = ServerSettings::new("unused".as_ref());
        let environment =
            Environment::new(&settings, Arc::new(RealDisk), Arc::new(SystemClock)).unwrap();
        let now = environment.clock.now();
        let visibility = environment.visibility_at(now);
        for counter in [1, 0, 3, 1, 2, 5, 3] {
            let mut builder = BatchBuilder::default();
            builder.push(UnixMillis::MIN, &Arc::default(), b"x", false);
            ring.publish(&builder.seal(Counter::new(counter), UnixMillis::MIN).unwrap(), now);
        }
        let mut counters = Vec::new();
        loop {
            subscriber.wait().await;
            // Each update has room for one record, so the others must be offered again.
            let room = counters.len() + 1;
            subscriber.update(&visibility, |record| {
                if counters.len() == room {
                    return ControlFlow::Break(());
                }
                counters.push(record.id.counter().get());
                ControlFlow::Continue(())
            });
            if ring.is_end(subscriber.bookmark()) {
                break;
            }
        }
        assert_eq!(counters, [0, 1, 2, 3, 5]);
    }
}
