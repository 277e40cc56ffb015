//! The ingester: appends batches to segments, and holds them until a store commits.
//!
//! A segment is `.active` while it is written, `.flushed` once closed and synced,
//! and `.pending` while a store works on it. A commit deletes it. At a restart
//! all three become `.flushed`, so a crash at any step at worst repeats a batch,
//! under the same IDs.
//!
//! All connections share one active segment. One thread, the flusher, syncs it for all writers that
//! are waiting (group commit), so the more writers there are, the fewer syncs each needs.

mod custody;
mod flusher;
mod format;
mod handover;
mod identity;
mod log;
mod rearrival;
mod recovery;
mod segment;
mod summary;
#[cfg(test)]
mod tests;
mod watermark;

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use oklog_common::api::Mode;
use oklog_common::disk::FolderLock;
use oklog_common::frame::Frame;
use oklog_common::receipt::Receipt;
use oklog_common::time::UnixMillis;
use oklog_segment::Arrival;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tokio::sync::{Notify, oneshot};

use self::custody::CustodyFile;
pub(crate) use self::format::{INGEST_FORMAT, read_batches};
use self::log::{Log, Placement};
pub(crate) use self::rearrival::{frame_of, still_visible};
pub(crate) use self::segment::{BatchSpan, IngestSegment, IngestView, SegmentId};
use self::summary::LogSummary;
pub(crate) use self::watermark::{MAX_LEAD, Watermark};
use crate::base::environment::Environment;
use crate::base::facts::SharedId;
use crate::base::settings::IngestSettings;
use crate::state::ring::Ring;

/// Appends wait while this many closed segments are still to be synced.
const MAX_CLOSING_SEGMENTS: usize = 4;
/// The most free disk space that a store needs to build a segment from the backlog.
const ROOM_TO_BUILD_BYTES: u64 = 256 << 20;
/// An append stops waiting for free space once the stores have taken no segment for this long.
const ROOM_TIMEOUT: Duration = Duration::from_secs(5);
/// With less free space than this, the success of a small probe write does not show that a batch
/// would fit.
const LEAST_ROOM_BYTES: u64 = 1 << 20;

#[derive(Debug)]
pub(crate) struct Ingester {
    settings: IngestSettings,
    environment: Environment,
    node: SharedId,
    log: Mutex<Log>,
    /// What gossip needs of the log. Unlike the log, this is never locked during a disk write.
    summary: Mutex<LogSummary>,
    custody: CustodyFile,
    /// Wakes the flusher.
    work_to_do: Condvar,
    /// Wakes the threads that wait for a sync, a commit or admission.
    work_done: Condvar,
    /// Wakes the store when a segment is ready to be claimed.
    segment_flushed: Notify,
    own_ring: Arc<Ring>,
    tail_ring: Arc<Ring>,

    /// The last append failed.
    is_unwritable: AtomicBool,
    /// The time saved in the state file. The lock is held while the file is written, so that two
    /// saves do not interleave.
    saved_floor: Mutex<UnixMillis>,

    flusher: Mutex<Option<JoinHandle<()>>>,
    _lock: FolderLock,
}

/// A batch that is written to the log, but perhaps not yet synced or stored.
#[derive(Debug)]
#[must_use]
pub(crate) struct Appended {
    pub receipt: Receipt,
    safe: Option<oneshot::Receiver<()>>,
}

impl Appended {
    /// Resolves when the batch is as safe as its mode requires: at once in fast mode, at the sync
    /// in durable mode, and at the store's commit in bulk mode.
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
            custody: CustodyFile::load(&environment.disk, &settings.path, &log),
            settings,
            own_ring: Arc::new(Ring::new(Arc::clone(&environment.clock))),
            tail_ring: Arc::new(Ring::new(Arc::clone(&environment.clock))),
            environment,
            node: SharedId::new(log.last_arrival.ingester),
            summary: Mutex::new(LogSummary::of(&log)),
            log: Mutex::new(log),
            work_to_do: Condvar::new(),
            work_done: Condvar::new(),
            segment_flushed: Notify::new(),

            is_unwritable: AtomicBool::new(false),
            saved_floor: Mutex::default(),

            flusher: Mutex::new(None),
            _lock: lock,
        });
        *ingester.flusher.lock() = Some(flusher::start(Arc::clone(&ingester))?);
        Ok(ingester)
    }

    /// Returns the ring of this ingester's latest batches, which is relayed to other nodes. A batch
    /// is searchable before it enters the ring.
    pub(crate) fn own_ring(&self) -> &Arc<Ring> {
        &self.own_ring
    }

    /// Returns the ring that this node's tails read. It has this ingester's batches, and the relay
    /// adds those of other nodes.
    pub(crate) fn tail_ring(&self) -> &Arc<Ring> {
        &self.tail_ring
    }

    /// Writes a valid frame, which is searchable from then on. Blocks on the disk.
    pub(crate) fn append(&self, frame: &Frame, mode: Mode) -> io::Result<Appended> {
        self.write(self.wait_for_turn(frame), frame, mode, Placement::Next)
    }

    /// Like [`Self::append`], for a *late* batch: a resent batch that keeps its `first` arrival.
    /// The caller must ensure that no reader has passed that arrival.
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
        self.publish_summary(&log);
        drop(log);
        self.is_unwritable.store(appended.is_err(), Ordering::Relaxed);
        if appended.is_ok() {
            if was_empty {
                self.environment.records_moved.notify_one();
            }
            self.tail_ring.publish_kept(self.own_ring.publish(frame, arrived), arrived);
            metrics.records_written.inc_by(frame.header().records.into());
            self.environment.workload.ingested_text_bytes.add(frame.header().text_len.into());
        } else {
            metrics.write_errors.inc();
        }
        appended
    }

    /// Waits while the disk is too full for the store to build a segment from the backlog and
    /// `frame`.
    fn wait_for_room(&self, log: &mut MutexGuard<'_, Log>, frame: &Frame) {
        let Environment { disk, workload, .. } = &self.environment;
        let is_short = || {
            let backlog = workload.backlog_bytes.get();
            let needed = (2 * (backlog + frame.bytes().len() as u64)).min(ROOM_TO_BUILD_BYTES);
            disk.space(&self.settings.path)
                .is_ok_and(|space| space.total_bytes > 0 && space.available_bytes < needed)
        };
        let (mut waiting_since, mut oldest) = (Instant::now(), None);
        while !log.is_closed && waiting_since.elapsed() < ROOM_TIMEOUT && is_short() {
            log.close_active();
            self.work_to_do.notify_one();
            // Poll, because an eviction also frees space, and does not signal `work_done`.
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

    /// Checks the disk for the readiness probe, and blocks for as long as a write to the log hangs.
    /// If the last append failed, this tests whether the disk works again. No append would find
    /// that out, because a load balancer sends nothing to a node that is not ready.
    pub(crate) fn probe_disk(&self) {
        drop(self.log.lock());
        if !self.is_unwritable() {
            return;
        }
        let space = self.environment.disk.space(&self.settings.path);
        let is_full = space
            .is_ok_and(|space| space.total_bytes > 0 && space.available_bytes < LEAST_ROOM_BYTES);
        if !is_full && self.save_state(UnixMillis::MIN).is_ok() {
            self.is_unwritable.store(false, Ordering::Relaxed);
        }
    }

    /// Returns a view of each uncommitted segment, as far as it is written now.
    pub(crate) fn snapshot(&self) -> Vec<IngestView> {
        self.log.lock().held.values().map(|held| held.segment.view()).collect()
    }

    /// Refuses further appends, and waits until all earlier ones are synced.
    pub(crate) fn close(&self) {
        let mut log = self.log.lock();
        log.is_closed = true;
        self.publish_summary(&log);
        log.close_active();
        self.work_to_do.notify_one();
        drop(log);
        if let Some(flusher) = self.flusher.lock().take() {
            // A panic in the flusher has already been reported.
            let _ = flusher.join();
        }
    }
}
