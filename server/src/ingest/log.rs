//! The ingester's state under its lock: the active segment, and all that are held.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::api::Mode;
use oklog_common::disk::DiskFile;
use oklog_common::file_format::FileFormat;
use oklog_common::frame::Frame;
use oklog_common::time::UnixMillis;
use tokio::sync::oneshot;

use super::format::{FORMAT, write_batch};
use super::segment::{IngestSegment, SegmentId, Stage};
use crate::arrival::Arrival;
use crate::cluster::Mark;
use crate::node::Environment;
use crate::settings::IngestSettings;

/// A sender in bulk mode waits for the store, so its segment closes this soon.
const BULK_FLUSH_AGE: Duration = Duration::from_millis(200);

/// A segment of this size closes early once nothing has come for this share of its age limit:
/// the burst is over, and waiting would gather little.
const BURST_BYTES: u64 = 1 << 20;
const QUIET_SHARE: u32 = 12;

/// Tells a sender that its batch is safe. Dropping it tells the opposite.
pub(super) type Waiter = oneshot::Sender<()>;

/// A segment that is not committed yet.
#[derive(Debug)]
pub(super) struct Held {
    pub segment: Arc<IngestSegment>,
    pub stage: Stage,
    pub claimed_at: Option<Instant>,
    pub awaiting_commit: Vec<Waiter>,
}

/// A segment whose file is still open for writing.
#[derive(Debug)]
pub(super) struct Open {
    pub segment: Arc<IngestSegment>,
    pub file: Arc<dyn DiskFile>,
    pub awaiting_sync: Vec<Waiter>,
    pub size: u64,
    /// The folder's mark, once all of this segment is synced.
    pub mark: Mark,
    flush_deadline: Instant,
    quiet_deadline: Option<Instant>,
}

#[derive(Debug, Default)]
pub(super) struct Log {
    pub held: BTreeMap<SegmentId, Held>,
    pub active: Option<Open>,
    /// Closed, and not yet synced.
    pub closing: VecDeque<Open>,
    pub last_arrival: Arrival,
    /// The folder's mark as recovery found it, and as it is now.
    pub opened_at: Mark,
    pub synced: Mark,
    /// Readers were promised that nothing more arrives before this.
    pub floor: UnixMillis,
    /// The node is starting, and has yet to learn what the others have promised.
    pub is_held_back: bool,
    pub is_closed: bool,
}

impl Log {
    /// It lies past every known truncation, which so covers nothing that is written after it.
    pub(super) fn next_arrival(&self, environment: &Environment) -> Arrival {
        let floor = self.floor.max(environment.truncations.markers().reach());
        self.last_arrival.next(environment.clock.now().max(floor))
    }

    pub(super) fn append(
        &mut self,
        frame: &Frame,
        mode: Mode,
        settings: &IngestSettings,
        environment: &Environment,
    ) -> io::Result<Option<oneshot::Receiver<()>>> {
        if self.is_closed {
            return Err(io::Error::other("the server is stopping"));
        }
        let arrival = self.next_arrival(environment);
        if environment.window_at(arrival.time) != environment.window_at(self.last_arrival.time) {
            self.close_active();
        }
        self.last_arrival = arrival;
        let active = match &mut self.active {
            Some(active) => {
                if let Err(error) = active.write(arrival, frame) {
                    // Closing lets the store take what is there, which may free the disk.
                    self.close_active();
                    return Err(error);
                }
                active
            }
            None => {
                let open = Open::create(arrival, frame, settings, environment)?;
                let segment = Arc::clone(&open.segment);
                let held = Held {
                    segment,
                    stage: Stage::Active,
                    claimed_at: None,
                    awaiting_commit: Vec::new(),
                };
                self.held.insert(open.segment.id, held);
                self.active.insert(open)
            }
        };

        let receiver = (mode != Mode::Fast).then(|| {
            let (waiter, receiver) = oneshot::channel();
            if mode == Mode::Durable {
                active.awaiting_sync.push(waiter);
            } else if let Some(held) = self.held.get_mut(&active.segment.id) {
                held.awaiting_commit.push(waiter);
                active.flush_deadline = active.flush_deadline.min(Instant::now() + BULK_FLUSH_AGE);
            }
            receiver
        });
        active.quiet_deadline =
            (active.size >= BURST_BYTES).then(|| Instant::now() + settings.flush_age / QUIET_SHARE);
        if active.size >= settings.flush_bytes {
            self.close_active();
        }
        Ok(receiver)
    }

    pub(super) fn close_active(&mut self) {
        self.closing.extend(self.active.take());
    }

    pub(super) fn flush_deadline(&self) -> Option<Instant> {
        self.active
            .as_ref()
            .map(|active| active.quiet_deadline.into_iter().fold(active.flush_deadline, Ord::min))
    }

    pub(super) fn has_urgent_work(&self) -> bool {
        !self.closing.is_empty()
            || self.active.as_ref().is_some_and(|active| !active.awaiting_sync.is_empty())
    }
}

impl Open {
    /// A new segment holding `frame`. On failure no file is left.
    fn create(
        arrival: Arrival,
        frame: &Frame,
        settings: &IngestSettings,
        environment: &Environment,
    ) -> io::Result<Self> {
        let id = SegmentId::starting_with(arrival);
        let path = id.path(&settings.path, Stage::Active);
        let file: Arc<dyn DiskFile> = environment.disk.create(&path)?.into();
        let size = file
            .write_all_at(&FORMAT.wrap(&[]), 0)
            .and_then(|()| write_batch(&*file, FileFormat::HEADER_LEN, arrival, frame))
            .inspect_err(|_| drop(environment.disk.remove(&path)))?;
        let segment = IngestSegment::new(id, path, arrival, environment.clone());
        segment.index_batch(FileFormat::HEADER_LEN..size, arrival, frame.header());
        Ok(Self {
            segment: Arc::new(segment),
            file,
            awaiting_sync: Vec::new(),
            size,
            mark: Mark(arrival.sequence),
            flush_deadline: Instant::now() + settings.flush_age,
            quiet_deadline: None,
        })
    }

    fn write(&mut self, arrival: Arrival, frame: &Frame) -> io::Result<()> {
        // Should the truncation fail too, recovery trims the torn entry.
        let end = write_batch(&*self.file, self.size, arrival, frame)
            .inspect_err(|_| drop(self.file.truncate(self.size)))?;
        self.segment.index_batch(self.size..end, arrival, frame.header());
        (self.size, self.mark) = (end, Mark(arrival.sequence));
        Ok(())
    }
}
