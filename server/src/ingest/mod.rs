//! The ingester: appends batches to segments, and holds them until a store commits.
//!
//! A segment is `.active` while it is written, `.flushed` once closed and synced,
//! and `.pending` while a store works on it. A commit deletes it. At a restart
//! all three become `.flushed`, so a crash at any step at worst repeats a batch,
//! under the same IDs.
//!
//! All connections share one active segment. One thread syncs it for everyone
//! who is waiting, so the more writers there are, the fewer syncs each needs.

mod census;
mod connection;
mod custody;
mod flusher;
mod format;
mod handover;
mod identity;
mod lines;
mod log;
mod opening;
mod packer;
mod ports;
mod rate;
mod rearrival;
mod recovery;
mod screen;
mod segment;
mod skew;
mod syslog;
#[cfg(test)]
mod tests;
mod topics;
mod unfinished;
mod vouch;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use oklog_common::api::Mode;
use oklog_common::disk::FolderLock;
use oklog_common::frame::Frame;
use oklog_common::id::IdWriter;
use oklog_common::receipt::Receipt;
use oklog_common::time::UnixMillis;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};

pub(crate) use self::census::{NewSources, SourceCensus};
pub(crate) use self::connection::{CUTTING_BYTES, Cutter};
use self::custody::CustodyFile;
pub(crate) use self::format::{FORMAT, read_batches};
pub(crate) use self::lines::LineCutter;
use self::log::{Log, Placement};
pub(crate) use self::packer::{Incoming, Packed, Packer, Unpacked};
pub(crate) use self::ports::serve_port_connection;
pub(crate) use self::rate::RateLimits;
pub(crate) use self::rearrival::still_visible;
pub(crate) use self::segment::{IngestSegment, IngestView, SegmentId, Span};
use self::skew::SkewWatch;
pub(crate) use self::syslog::SyslogPorts;
pub(crate) use self::unfinished::UnfinishedLine;
pub(crate) use self::vouch::{MAX_LEAD, Promise};
use crate::arrival::Arrival;
use crate::cluster::IngestFacts;
use crate::identity::SharedId;
use crate::live::Ring;
use crate::node::Environment;
use crate::settings::IngestSettings;

/// Names the segment in the answer to a store's pull.
pub(crate) const SEGMENT_HEADER: &str = "oklog-segment";
/// Appends wait while this many closed segments are still to be synced.
const MAX_CLOSING_SEGMENTS: usize = 4;
/// A store needs at most this much free disk to take a part of the backlog.
const ROOM_TO_BUILD_BYTES: u64 = 256 << 20;
/// An append waits for that room for as long as the stores take a segment this often.
const ROOM_PATIENCE: Duration = Duration::from_secs(5);
/// With less free disk than this, a small write that succeeds does not show that a batch would.
const LEAST_ROOM_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct Ingester {
    settings: IngestSettings,
    environment: Environment,
    node: SharedId,
    log: Mutex<Log>,
    custody: CustodyFile,
    /// Wakes the flusher.
    work_to_do: Condvar,
    /// Wakes those who wait for the flusher.
    work_done: Condvar,
    /// Wakes the store.
    segment_flushed: Notify,
    own_ring: Arc<Ring>,
    tail_ring: Arc<Ring>,
    pub skew: SkewWatch,
    pub rates: RateLimits,

    /// The last append failed.
    is_unwritable: AtomicBool,
    /// The time in the state file. It is held while that is written.
    saved_floor: Mutex<UnixMillis>,
    /// For inputs that bring no IDs.
    id_writer: Mutex<IdWriter>,
    flusher: Mutex<Option<JoinHandle<()>>>,
    _lock: FolderLock,
}

/// A batch that is written.
#[derive(Debug)]
#[must_use]
pub(crate) struct Appended {
    pub receipt: Receipt,
    safe: Option<oneshot::Receiver<()>>,
}

impl Appended {
    /// Resolves when the batch is as safe as its mode promises.
    pub(crate) async fn wait(self) -> io::Result<()> {
        let Some(receiver) = self.safe else { return Ok(()) };
        receiver.await.map_err(|_| Self::lost())
    }

    fn wait_blocking(self) -> io::Result<()> {
        self.safe.map_or(Ok(()), |receiver| receiver.blocking_recv().map_err(|_| Self::lost()))
    }

    fn lost() -> io::Error {
        io::Error::other("the disk did not keep the batch")
    }
}

impl Ingester {
    pub(crate) fn open(
        settings: IngestSettings,
        environment: Environment,
    ) -> anyhow::Result<Arc<Self>> {
        let lock = FolderLock::acquire(&settings.path)?;
        let log = recovery::recover(&settings.path, &environment)?;
        let ingester = Arc::new(Self {
            rates: RateLimits::new(&settings.rates),
            custody: CustodyFile::load(&environment.disk, &settings.path, &log),
            settings,
            own_ring: Arc::new(Ring::new(Arc::clone(&environment.clock))),
            tail_ring: Arc::new(Ring::new(Arc::clone(&environment.clock))),
            environment,
            node: SharedId::new(log.last_arrival.ingester),
            log: Mutex::new(log),
            work_to_do: Condvar::new(),
            work_done: Condvar::new(),
            segment_flushed: Notify::new(),
            skew: SkewWatch::default(),
            is_unwritable: AtomicBool::new(false),
            saved_floor: Mutex::default(),
            id_writer: Mutex::new(IdWriter::random()),
            flusher: Mutex::new(None),
            _lock: lock,
        });
        *ingester.flusher.lock() = Some(flusher::start(Arc::clone(&ingester))?);
        Ok(ingester)
    }

    /// The batches that arrived last, for other nodes. Each is searchable before it is there.
    pub(crate) fn own_ring(&self) -> &Arc<Ring> {
        &self.own_ring
    }

    /// The same for this node's tails, to which the relay adds those of other nodes.
    pub(crate) fn tail_ring(&self) -> &Arc<Ring> {
        &self.tail_ring
    }

    pub(crate) fn facts(&self) -> IngestFacts {
        let (metrics, log) = (&self.environment.metrics, self.log.lock());
        let oldest = log.held.values().next().filter(|held| held.stage != segment::Stage::Active);
        let age =
            oldest.map(|held| self.environment.clock.now().since(held.segment.first_arrival.time));
        IngestFacts {
            ingested_bytes: metrics.ingested_disk_bytes.get(),
            backlog_bytes: metrics.backlog_bytes.get().max(0) as u64,
            backlog_seconds: age.unwrap_or_default().as_secs(),
            is_unwritable: self.is_unwritable.load(Ordering::Relaxed) && !log.is_closed,
            is_drained: log.is_closed && log.held.is_empty(),
            ..IngestFacts::default()
        }
    }

    /// Writes a valid frame, which is searchable from then on. Blocks on the disk.
    pub(crate) fn append(&self, frame: &Frame, mode: Mode) -> io::Result<Appended> {
        self.write(self.wait_for_turn(frame), frame, mode, Placement::Next)
    }

    /// As [`Self::append`], for a resent batch that keeps its first arrival. No reader may have passed that.
    pub(crate) fn append_late(
        &self,
        frame: &Frame,
        mode: Mode,
        first: Arrival,
    ) -> io::Result<Appended> {
        self.write(self.wait_for_turn(frame), frame, mode, Placement::Late(first))
    }

    fn wait_for_turn(&self, frame: &Frame) -> MutexGuard<'_, Log> {
        let mut log = self.log.lock();
        self.work_done.wait_while(&mut log, |log| {
            log.is_held_back || log.closing.len() >= MAX_CLOSING_SEGMENTS
        });
        self.wait_for_room(&mut log, frame);
        log
    }

    fn write(
        &self,
        mut log: MutexGuard<'_, Log>,
        frame: &Frame,
        mode: Mode,
        placement: Placement,
    ) -> io::Result<Appended> {
        let metrics = &self.environment.metrics;
        let (deadline_before, was_empty) = (log.flush_deadline(), log.held.is_empty());
        let placement = log.check(placement, &self.environment);
        let appended = log.append(frame, mode, placement, &self.settings, &self.environment);
        appended.iter().for_each(|appended| self.custody.note_taken(appended.receipt));
        if log.has_urgent_work()
            || deadline_before.is_none_or(|before| log.flush_deadline() < Some(before))
        {
            self.work_to_do.notify_one();
        }
        let arrived = placement.arrival(log.last_arrival).time;
        drop(log);
        self.is_unwritable.store(appended.is_err(), Ordering::Relaxed);
        if appended.is_ok() {
            if was_empty {
                self.environment.records_moved.notify_one();
            }
            self.tail_ring.publish_kept(self.own_ring.publish(frame, arrived), arrived);
            metrics.records_written.inc_by(frame.header().records.into());
            metrics.bytes_written.inc_by(frame.header().text_len.into());
        } else {
            metrics.write_errors.inc();
        }
        appended
    }

    /// On a nearly full disk, the backlog must leave the store room to take it.
    fn wait_for_room(&self, log: &mut MutexGuard<'_, Log>, frame: &Frame) {
        let Environment { disk, metrics, .. } = &self.environment;
        let is_short = || {
            let backlog = metrics.backlog_bytes.get().max(0) as u64;
            let needed = (2 * (backlog + frame.bytes().len() as u64)).min(ROOM_TO_BUILD_BYTES);
            disk.space(&self.settings.path)
                .is_ok_and(|space| space.total_bytes > 0 && space.available_bytes < needed)
        };
        let (mut waiting_since, mut oldest) = (Instant::now(), None);
        while !log.is_closed && waiting_since.elapsed() < ROOM_PATIENCE && is_short() {
            log.close_active();
            self.work_to_do.notify_one();
            // Room may also come from an eviction, which wakes nobody.
            self.work_done.wait_for(log, Duration::from_millis(50));
            let oldest_now = log.held.keys().next().copied();
            if std::mem::replace(&mut oldest, oldest_now) != oldest_now {
                waiting_since = Instant::now();
            }
        }
    }

    pub(crate) fn is_unwritable(&self) -> bool {
        self.is_unwritable.load(Ordering::Relaxed)
    }

    /// A load balancer sends nothing to a node that is not ready, so the node must find out itself that it can write again.
    pub(crate) fn probe_disk(&self) {
        let space = self.environment.disk.space(&self.settings.path);
        let is_full = space
            .is_ok_and(|space| space.total_bytes > 0 && space.available_bytes < LEAST_ROOM_BYTES);
        if !is_full && self.save_state(UnixMillis::MIN).is_ok() {
            self.is_unwritable.store(false, Ordering::Relaxed);
        }
    }

    /// The time for lines that are read now.
    fn read_time(&self) -> UnixMillis {
        self.id_writer.lock().read_time(self.environment.clock.now())
    }

    /// Every segment that is not committed, as far as it is written now.
    pub(crate) fn snapshot(&self) -> Vec<IngestView> {
        self.log.lock().held.values().map(|held| held.segment.view()).collect()
    }

    /// Refuses further appends, and waits until all earlier ones are synced.
    pub(crate) fn close(&self) {
        let mut log = self.log.lock();
        log.is_closed = true;
        log.close_active();
        self.work_to_do.notify_one();
        drop(log);
        if let Some(flusher) = self.flusher.lock().take() {
            // If it panicked, it has said so.
            let _ = flusher.join();
        }
    }
}
