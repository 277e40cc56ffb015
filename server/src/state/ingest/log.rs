//! The state under the ingester's lock: the open segments, and all that are not committed yet.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::api::Mode;
use oklog_common::disk::DiskFile;
use oklog_common::file_format::FileFormat;
use oklog_common::frame::Frame;
use oklog_common::receipt::Receipts;
use oklog_common::time::UnixMillis;
use oklog_segment::Arrival;
use tokio::sync::oneshot;

use super::Appended;
use super::format::{INGEST_FORMAT, write_batch};
use super::segment::{IngestSegment, SegmentId, Stage};
use crate::base::environment::Environment;
use crate::base::facts::HighWaterMark;
use crate::base::settings::IngestSettings;

/// A segment closes within this time if a sender is waiting for it to close: in bulk mode, or with
/// a late batch.
const SHORT_FLUSH_AGE: Duration = Duration::from_millis(200);

/// A segment of at least this size closes early once no batch has come for
/// `flush_age / QUIET_DIVISOR`: the burst is over, and waiting would gather little.
const BURST_BYTES: u64 = 1 << 20;
const QUIET_DIVISOR: u32 = 12;

/// Tells a sender that its batch is safe. Dropping the waiter tells it that the batch may be lost.
pub(super) type Waiter = oneshot::Sender<()>;

/// Which arrival a batch gets.
#[derive(Clone, Copy, Debug)]
pub(super) enum Placement {
    Next,
    /// The batch is resent, and keeps the arrival that it got from an ingester that may have lost
    /// it.
    Late(Arrival),
}

impl Placement {
    pub(super) fn arrival(self, next: Arrival) -> Arrival {
        match self {
            Self::Next => next,
            Self::Late(first) => first,
        }
    }
}

/// A segment that is not committed yet.
#[derive(Debug)]
pub(super) struct Held {
    pub segment: Arc<IngestSegment>,
    pub stage: Stage,
    pub claimed_at: Option<Instant>,
    pub awaiting_commit: Vec<Waiter>,
    /// The receipts that were given for its batches.
    pub receipts: Receipts,
}

impl Held {
    pub(super) fn new(segment: Arc<IngestSegment>, stage: Stage, receipts: Receipts) -> Self {
        Self { segment, stage, claimed_at: None, awaiting_commit: Vec::new(), receipts }
    }
}

/// A segment whose file is still open for writing.
#[derive(Debug)]
pub(super) struct Open {
    pub segment: Arc<IngestSegment>,
    pub file: Arc<dyn DiskFile>,
    pub awaiting_sync: Vec<Waiter>,
    pub size: u64,
    /// The mark that the folder reaches once all of this segment is synced.
    pub mark: HighWaterMark,
    flush_deadline: Instant,
    quiet_deadline: Option<Instant>,
}

#[derive(Debug, Default)]
pub(super) struct Log {
    pub held: BTreeMap<SegmentId, Held>,
    pub active: Option<Open>,
    /// The open segment for late batches. They need their own, because they may belong to an
    /// earlier window.
    late: Option<Open>,
    /// The segments that are closed but not yet synced.
    pub closing: VecDeque<Open>,
    pub last_arrival: Arrival,
    /// No batch that arrived here after this arrival has been lost. It advances at each start, when
    /// a damaged segment is committed, and when the folder takes a new ID.
    pub intact_after: Arrival,
    /// The folder's mark as recovery found it.
    pub opened_at: HighWaterMark,
    /// The folder's current mark: the latest sequence number that is synced.
    pub synced: HighWaterMark,
    /// The earliest time that a new arrival may get. It is at least every watermark issued so far.
    pub floor: UnixMillis,
    /// Appends and claims wait, because the node is starting and has yet to learn its peers'
    /// watermarks.
    pub is_held_back: bool,
    pub is_closed: bool,
}

impl Log {
    /// Returns the arrival for the next batch. It lies past every known tombstone, so that a
    /// truncation never covers a batch that is written after it.
    pub(super) fn next_arrival(&self, environment: &Environment) -> Arrival {
        let floor = self.floor.max(environment.tombstones.current().reach());
        self.last_arrival.next(environment.clock.now().max(floor))
    }

    /// Returns `placement`, or `Next` if a late batch's arrival is not before the next arrival
    /// time. No reader or truncation has reached such an arrival, so the batch need not keep it.
    pub(super) fn check(&self, placement: Placement, environment: &Environment) -> Placement {
        let next = self.next_arrival(environment);
        if placement.arrival(next).time < next.time { placement } else { Placement::Next }
    }

    pub(super) fn append(
        &mut self,
        frame: &Frame,
        mode: Mode,
        placement: Placement,
        settings: &IngestSettings,
        environment: &Environment,
    ) -> io::Result<Appended> {
        if self.is_closed {
            return Err(io::Error::other("the server is stopping"));
        }
        // A late batch also consumes the next arrival, which serves as its receipt.
        let next = self.next_arrival(environment);
        self.last_arrival = next;
        let (arrival, is_late) = (placement.arrival(next), matches!(placement, Placement::Late(_)));
        let entry = if is_late { &mut self.late } else { &mut self.active };
        let window = environment.window_at(arrival.time);
        self.closing.extend(entry.take_if(|open| open.segment.window() != window));
        let open = match entry {
            Some(open) => {
                if let Err(error) = open.write(arrival, frame) {
                    // Closing lets the store take what is there, which may free the disk.
                    self.closing.extend(entry.take());
                    return Err(error);
                }
                open
            }
            None => {
                let id = SegmentId::starting_with(Arrival { time: arrival.time, ..next });
                let open = Open::create(id, arrival, frame, settings, environment)?;
                let segment = Arc::clone(&open.segment);
                self.held.insert(id, Held::new(segment, Stage::Active, Receipts::default()));
                entry.insert(open)
            }
        };
        if !is_late {
            open.mark = HighWaterMark(next.sequence);
        }

        let mut held = self.held.get_mut(&open.segment.id);
        held.iter_mut().for_each(|held| held.receipts.insert(next.into()));
        let safe = (mode != Mode::Fast).then(|| {
            let (waiter, receiver) = oneshot::channel();
            if mode == Mode::Durable {
                open.awaiting_sync.push(waiter);
            } else if let Some(held) = held {
                held.awaiting_commit.push(waiter);
            }
            receiver
        });
        if is_late || mode == Mode::Bulk {
            open.flush_deadline = open.flush_deadline.min(Instant::now() + SHORT_FLUSH_AGE);
        }
        open.quiet_deadline =
            (open.size >= BURST_BYTES).then(|| Instant::now() + settings.flush_age / QUIET_DIVISOR);
        self.closing.extend(entry.take_if(|open| open.size >= settings.flush_bytes));
        Ok(Appended { receipt: next.into(), safe })
    }

    pub(super) fn close_active(&mut self) {
        self.closing.extend([self.active.take(), self.late.take()].into_iter().flatten());
    }

    pub(super) fn close_overdue(&mut self) {
        for entry in [&mut self.active, &mut self.late] {
            self.closing.extend(entry.take_if(|open| open.deadline() <= Instant::now()));
        }
    }

    pub(super) fn flush_deadline(&self) -> Option<Instant> {
        self.active.iter().chain(&self.late).map(Open::deadline).min()
    }

    pub(super) fn has_urgent_work(&self) -> bool {
        !self.closing.is_empty()
            || self.active.as_ref().is_some_and(|active| !active.awaiting_sync.is_empty())
    }
}

impl Open {
    /// Creates a segment that holds `frame`. On failure no file is left.
    fn create(
        id: SegmentId,
        arrival: Arrival,
        frame: &Frame,
        settings: &IngestSettings,
        environment: &Environment,
    ) -> io::Result<Self> {
        let path = id.path(&settings.path, Stage::Active);
        let file: Arc<dyn DiskFile> = environment.disk.create(&path)?.into();
        let size = file
            .write_all_at(&INGEST_FORMAT.wrap(&[]), 0)
            .and_then(|()| write_batch(&*file, FileFormat::HEADER_LEN, arrival, frame))
            .inspect_err(|_| drop(environment.disk.remove(&path)))?;
        let segment = IngestSegment::new(id, path, arrival, environment.clone());
        segment.index_batch(FileFormat::HEADER_LEN..size, arrival, frame.header());
        Ok(Self {
            segment: Arc::new(segment),
            file,
            awaiting_sync: Vec::new(),
            size,
            mark: HighWaterMark::default(),
            flush_deadline: Instant::now() + settings.flush_age,
            quiet_deadline: None,
        })
    }

    fn write(&mut self, arrival: Arrival, frame: &Frame) -> io::Result<()> {
        // Should the truncation fail too, recovery trims the torn entry.
        let end = write_batch(&*self.file, self.size, arrival, frame)
            .inspect_err(|_| drop(self.file.truncate(self.size)))?;
        self.segment.index_batch(self.size..end, arrival, frame.header());
        self.size = end;
        Ok(())
    }

    fn deadline(&self) -> Instant {
        self.quiet_deadline.into_iter().fold(self.flush_deadline, Ord::min)
    }
}
