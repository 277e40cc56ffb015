//! One reader of the ring: drops resent batches, restores each writer's order, and matches.

use std::sync::Arc;
use std::time::Duration;

use oklog_common::frame::FrameHeader;
use oklog_common::record::Record;
use oklog_common::seen::SeenCounters;
use oklog_common::time::UnixMillis;
use tokio::time::Instant;

use super::ring::Missed;
use super::shared::Published;
use super::{Bookmark, Ring};
use crate::search::Criteria;
use crate::segment::BatchRow;

const TEXT_BYTES_PER_READ: usize = 1 << 20;
/// An update reads on for this long, and then lets another subscriber have the thread.
const TURN: Duration = Duration::from_millis(4);
/// An agent sends several batches at once, and they may overtake each other. One
/// whose predecessor is missing waits this long for it.
const WAIT_FOR_PREDECESSOR: Duration = Duration::from_millis(200);
/// The first batch of a writer may or may not have one.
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

/// What is new since the last one.
#[derive(Debug)]
pub(crate) struct Update {
    pub records: Vec<Record>,
    /// After those, batches that arrived from this time on were passed over.
    pub missed_since: Option<UnixMillis>,
}

#[derive(Debug)]
pub(crate) struct Subscriber {
    ring: Arc<Ring>,
    criteria: Arc<Criteria>,
    bookmark: Bookmark,
    /// In order of arrival.
    waiting: Vec<Waiting>,
    batches_passed: SeenCounters,
    /// The stored records that were given before the live ones.
    given_as_stored: SeenCounters,
}

impl Subscriber {
    pub(crate) fn new(ring: Arc<Ring>, criteria: Arc<Criteria>, bookmark: Bookmark) -> Self {
        let (batches_passed, given_as_stored) = Default::default();
        Self { ring, criteria, bookmark, waiting: Vec::new(), batches_passed, given_as_stored }
    }

    pub(crate) fn note_given(&mut self, record: &Record) {
        self.given_as_stored.insert(record.id.counter(), 1);
    }

    /// Waits until [`Self::update`] may have something.
    pub(crate) async fn wait(&self) {
        let grown = self.ring.wait_past(self.bookmark);
        match self.waiting.iter().map(|waiting| waiting.until).min() {
            Some(deadline) => _ = tokio::time::timeout_at(deadline, grown).await,
            None => grown.await,
        }
    }

    /// Resuming here misses nothing that an update has not told of.
    pub(crate) fn bookmark(&self) -> Bookmark {
        self.waiting.first().map_or(self.bookmark, |oldest| oldest.published.bookmark)
    }

    pub(crate) fn is_caught_up(&self) -> bool {
        self.ring.is_end(self.bookmark)
    }

    /// Takes missed batches that were fetched in another way, and keeps the matches that are new.
    pub(crate) fn take_fetched(&mut self, batches: &[BatchRow], matches: &mut Vec<Record>) {
        let is_seen = |counter| {
            self.batches_passed.contains(counter) || self.given_as_stored.contains(counter)
        };
        matches.retain(|record| !is_seen(record.id.counter()));
        for BatchRow { batch, .. } in batches {
            self.batches_passed.insert(batch.first_counter, batch.records);
        }
    }

    /// Decompresses and scans, so it runs off the async runtime.
    pub(crate) fn update(&mut self) -> Update {
        let (now, mut records) = (Instant::now(), Vec::new());
        loop {
            match self.ring.read(&mut self.bookmark, TEXT_BYTES_PER_READ) {
                Ok(arrived) => {
                    arrived.into_iter().for_each(|batch| self.admit(batch, now, &mut records))
                }
                Err(Missed { since }) => {
                    let waiting =
                        self.waiting.drain(..).map(|waiting| waiting.published.bookmark.since);
                    return Update { records, missed_since: Some(waiting.fold(since, Ord::min)) };
                }
            }
            if self.is_caught_up() || now.elapsed() >= TURN {
                break;
            }
        }
        // Whoever is behind has not yet looked at the batch that one may be waiting for.
        if self.is_caught_up() || self.waiting.iter().any(|w| w.until + WAIT_FOR_PREDECESSOR <= now)
        {
            self.release(Some(now), &mut records);
        }
        Update { records, missed_since: None }
    }

    fn admit(&mut self, published: Arc<Published>, now: Instant, records: &mut Vec<Record>) {
        let missing = self.batches_passed.gap_before(published.frame.header().first_counter);
        let is_known_writer = missing.is_some_and(|missing| missing < SAME_WRITER);
        let until = now + if is_known_writer { WAIT_FOR_PREDECESSOR } else { WAIT_OF_FIRST_BATCH };
        self.waiting.push(Waiting { published, until });
        self.release(None, records);
    }

    /// Passes on the batches whose turn it is, and with `now` those that have waited long enough.
    fn release(&mut self, now: Option<Instant>, records: &mut Vec<Record>) {
        while let Some(index) = self.next_due(now) {
            let published = self.waiting.remove(index).published;
            let header = published.frame.header();
            let is_new = !header.is_counter_run
                || self.batches_passed.insert(header.first_counter, header.records);
            if is_new {
                let matches = self.ring.sharing.matches(&published, &self.criteria).into_iter();
                records.extend(
                    matches.filter(|record| !self.given_as_stored.contains(record.id.counter())),
                );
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
        // Its writer's earliest goes first.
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
    use oklog_common::frame::BatchBuilder;
    use oklog_common::id::Counter;
    use oklog_common::query::Query;
    use oklog_common::time::SystemClock;

    use super::*;

    #[tokio::test]
    async fn batches_that_overtake_or_repeat_come_once_and_in_their_writers_order() {
        let ring = Arc::new(Ring::new(Arc::new(SystemClock)));
        let mut subscriber = Subscriber::new(
            Arc::clone(&ring),
            Criteria::new(&Query::default(), &[]).unwrap(),
            ring.end(),
        );
        for counter in [1, 0, 3, 1, 2, 5, 3] {
            let mut builder = BatchBuilder::default();
            builder.push(UnixMillis::MIN, &Arc::default(), b"x", false);
            ring.publish(&builder.seal(Counter::new(counter), UnixMillis::MIN).unwrap());
        }
        let mut counters = Vec::new();
        loop {
            subscriber.wait().await;
            let update = subscriber.update();
            counters.extend(update.records.iter().map(|record| record.id.counter().get()));
            if ring.is_end(subscriber.bookmark()) {
                break;
            }
        }
        assert_eq!(counters, [0, 1, 2, 3, 5]);
    }
}
