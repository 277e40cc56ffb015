//! The spool: batches that await acknowledgement, and the positions that they cover.
//!
//! An entry holds frames and the changes to the positions, and is written in one piece. After a
//! crash, a line is therefore either in the spool with its ID and covered by the positions, or
//! neither. Before a spool file is deleted, the positions are synced to a snapshot.
//!
//! An entry is **delivered** once it is acknowledged, and its batches are then **kept** until the
//! stores have them. Waiting and kept batches share the capacity. When room is short, kept batches
//! are evicted, which the status calls **displaced**.
//!
//! The reading thread does all writing, through [`Spool`]. The shipper reads
//! entries, and reports what is delivered, through [`Queue`].

mod entry;
mod inspect;
mod kept;
mod memory_disk;
mod offset;
mod positions;
mod queue;
mod recovery;
mod snapshot;
#[cfg(test)]
mod tests;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::disk::Disk;
use oklog_common::file_format::FileFormat;
use oklog_common::frame::Frame;

pub use self::inspect::inspect_file;
pub(crate) use self::kept::{BatchCopy, BatchLocation, Holder, KeptBatches, LostBatch, TargetId};
pub(crate) use self::memory_disk::MemoryDisk;
pub(crate) use self::offset::Offset;
pub(crate) use self::positions::{Changes, Key, Positions};
use self::queue::ActiveFile;
pub(crate) use self::queue::{Queue, QueuedEntry};
use crate::notices::{Notices, Topic};
use crate::settings::WhenFull;
use crate::shared::Shared;
use crate::stats::Stats;

const MIN_FILE_BYTES: u64 = 16 << 10;
const MAX_FILE_BYTES: u64 = 16 << 20;
/// After this long without a write, delivered entries are cleared from the disk.
const IDLE_BEFORE_CLEARING: Duration = Duration::from_secs(30);
/// Unsaved receipts get an entry of their own if no other entry is written for this long.
const RECEIPT_DELAY: Duration = Duration::from_millis(200);
/// While the disk refuses writes, kept batches beyond this size are evicted at once.
const KEPT_BYTES_ON_FULL_DISK: u64 = 1 << 20;
/// The remaining kept batches are evicted after this long, by when the stores usually have them.
const KEEP_ON_FULL_DISK_FOR: Duration = Duration::from_secs(30);
/// The spool counts as full until it has had room for this long.
const FULL_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub capacity: u64,
    pub when_full: WhenFull,
    /// Entries are synced before they are sent.
    pub syncs: bool,
}

/// The frames and position changes that are written together as one entry.
#[derive(Debug, Default)]
pub(crate) struct Parcel {
    pub frames: Vec<Frame>,
    pub changes: Changes,
}

#[derive(Debug)]
pub(crate) struct Spool {
    queue: Arc<Queue>,
    stats: Arc<Stats>,
    notices: Arc<Notices>,
    pub policy: Policy,
    active: Option<ActiveFile>,
    positions: Positions,
    /// Changes that are applied to `positions` but not yet written. The next entry includes them.
    unwritten: Changes,
    /// The delivered offset in the snapshot on disk. Files before it may be deleted.
    snapshot_delivered: Offset,
    written_at: Instant,
    full_at: Option<Instant>,
    unwritable_since: Option<Instant>,
}

impl Spool {
    pub(crate) fn open(
        disk: Arc<dyn Disk>,
        folder: &Path,
        policy: Policy,
        shared: &Shared,
    ) -> anyhow::Result<Self> {
        let recovered = recovery::recover(disk, folder, shared)?;
        Ok(Self {
            queue: Arc::new(recovered.queue),
            stats: Arc::clone(&shared.stats),
            notices: Arc::clone(&shared.notices),
            policy,
            active: None,
            positions: recovered.positions,
            unwritten: Changes::default(),
            snapshot_delivered: recovered.snapshot_delivered,
            written_at: Instant::now(),
            full_at: None,
            unwritable_since: None,
        })
    }

    pub(crate) fn queue(&self) -> &Arc<Queue> {
        &self.queue
    }

    pub(crate) fn positions(&self) -> &Positions {
        &self.positions
    }

    /// Appends the parcel, or applies the `--when-full` policy. Returns false if the parcel must be
    /// offered again, because the spool is full or the disk refused it.
    pub(crate) fn offer(&mut self, parcel: &Parcel) -> bool {
        let bytes: u64 = parcel.frames.iter().map(|frame| frame.bytes().len() as u64).sum();
        let (queue, capacity) = (Arc::clone(&self.queue), self.policy.capacity);
        // An empty spool takes any parcel, so that no capacity is too small to work.
        let is_full = || bytes > 0 && queue.waiting_bytes() > capacity.saturating_sub(bytes);
        if is_full() {
            let mut dropped = 0;
            match self.policy.when_full {
                WhenFull::Block => {
                    self.note_full(0);
                    return false;
                }
                WhenFull::DropNewest => {
                    self.note_full(records_in(&parcel.frames));
                    self.positions.apply(&parcel.changes);
                    self.unwritten.extend(&parcel.changes);
                    return true;
                }
                WhenFull::DropOldest => {
                    while is_full()
                        && let Ok(Some(oldest)) = queue.read(queue.delivered())
                    {
                        dropped += records_in(&oldest.frames);
                        queue.mark_delivered(oldest.end);
                    }
                    self.note_full(dropped);
                }
            }
        }
        (bytes == 0 || self.make_room(bytes)) && self.append_past_limit(parcel)
    }

    /// Evicts kept batches to make room for `bytes` new bytes. Returns false if the new bytes
    /// should wait instead.
    fn make_room(&self, bytes: u64) -> bool {
        let (capacity, waiting) = (self.policy.capacity, self.queue.waiting_bytes());
        let room = capacity.saturating_sub(waiting.saturating_add(bytes));
        if self.queue.kept_bytes() <= room {
            return true;
        }
        // A reader that outruns a working ingester gains nothing from a longer queue, so it leaves
        // half of the capacity to the kept batches.
        let may_wait = self.policy.when_full == WhenFull::Block && !self.is_sending_stalled();
        !(may_wait && waiting > capacity / 2) && self.queue.displace_kept(room, may_wait)
    }

    fn is_sending_stalled(&self) -> bool {
        [Topic::Target, Topic::Dns].into_iter().any(|topic| self.notices.is_active(topic))
    }

    /// Returns how far the spool is delivered, and adds the receipts up to there to the positions.
    fn take_progress(&mut self) -> Offset {
        let (delivered, changes) = self.queue.take_progress();
        self.positions.apply(&changes);
        self.unwritten.extend(&changes);
        delivered
    }

    /// Writes the parcel whether or not there is room. Returns false if the disk refused it.
    pub(crate) fn append_past_limit(&mut self, parcel: &Parcel) -> bool {
        let written = self.write(parcel);
        self.note_disk(written)
    }

    fn write(&mut self, parcel: &Parcel) -> io::Result<()> {
        let file_bytes = (self.policy.capacity / 8).clamp(MIN_FILE_BYTES, MAX_FILE_BYTES);
        if self.active.as_ref().is_some_and(|active| active.size >= file_bytes) {
            self.close_active()?;
        }
        let delivered = self.take_progress();
        let active = match &mut self.active {
            Some(active) => active,
            None => self.active.insert(self.queue.create_file()?),
        };
        let mut changes = self.unwritten.clone();
        changes.extend(&parcel.changes);
        let syncs = self.policy.syncs && !parcel.frames.is_empty();
        let size = entry::write(&*active.file, active.size, delivered, &changes, &parcel.frames)
            .and_then(|size| if syncs { active.file.sync().map(|()| size) } else { Ok(size) })
            .inspect_err(|_| drop(active.file.truncate(active.size)))?;
        active.size = size;
        self.positions.apply(&changes);
        self.unwritten = Changes::default();
        self.written_at = Instant::now();
        self.queue.grow(active.start, size);
        Ok(())
    }

    /// Syncs and closes the active file. The sync is needed in every mode: after a power cut, the
    /// positions in a later file must not cover entries that were lost from this one.
    fn close_active(&mut self) -> io::Result<()> {
        self.active.take().map_or(Ok(()), |active| active.file.sync())
    }

    /// Saves receipts, and deletes the files that are no longer needed. Call it often.
    pub(crate) fn tidy(&mut self) {
        if let Some(since) = self.unwritable_since {
            let is_brief = since.elapsed() < KEEP_ON_FULL_DISK_FOR;
            self.queue.displace_kept(if is_brief { KEPT_BYTES_ON_FULL_DISK } else { 0 }, false);
        } else if self.written_at.elapsed() >= RECEIPT_DELAY
            && self.queue.inspect_kept(KeptBatches::has_unsaved_receipts)
        {
            // If this fails, the receipts go with the next entry.
            let _ = self.write(&Parcel::default());
        }
        let has_entries = self.active.as_ref().is_some_and(|a| a.size > FileFormat::HEADER_LEN);
        if has_entries
            && self.queue.waiting_bytes() + self.queue.kept_bytes() == 0
            && (self.unwritable_since.is_some()
                || self.written_at.elapsed() >= IDLE_BEFORE_CLEARING)
        {
            self.active = None;
        }
        self.remove_released();
        if self.full_at.take_if(|at| at.elapsed() >= FULL_FOR).is_some() {
            let dropped = self.stats.dropped_records.get();
            let good_news =
                format!("the spool has room again; {dropped} records dropped since the start");
            self.notices.clear(Topic::Full, "", Some(&good_news));
        }
    }

    fn remove_released(&mut self) {
        let active_start = self.active.as_ref().map(|active| active.start);
        let Some(end) = self.queue.end_of_released_files(active_start) else { return };
        let is_covered = end <= self.snapshot_delivered || self.save_snapshot().is_ok();
        // If the disk has no room for the snapshot, deleting these files may free enough. A crash
        // before the second attempt then repeats lines, but loses none.
        self.queue.remove_files_before(end);
        if !is_covered {
            let saved = self.save_snapshot();
            self.note_disk(saved);
        }
    }

    fn save_snapshot(&mut self) -> io::Result<()> {
        // The saved positions must not cover entries that a power cut could still lose.
        if let Some(active) = &self.active {
            active.file.sync()?;
        }
        let delivered = self.take_progress();
        snapshot::save(&self.queue, delivered, &self.positions)?;
        self.snapshot_delivered = delivered;
        Ok(())
    }

    /// Saves the state for the next start.
    pub(crate) fn close(mut self) {
        let saved = self.save_snapshot();
        if self.note_disk(saved) {
            self.active = None;
            self.remove_released();
        }
    }

    fn note_full(&mut self, dropped: u64) {
        self.stats.dropped_records.add(dropped);
        let consequence = match self.policy.when_full {
            // A reader that outruns a working ingester waits all the time, so this needs no
            // warning.
            WhenFull::Block if !self.is_sending_stalled() => return,
            WhenFull::Block => "reading waits until an ingester takes some",
            WhenFull::DropOldest => "its oldest records are being dropped",
            WhenFull::DropNewest => "new records are being dropped",
        };
        self.full_at = Some(Instant::now());
        let message =
            format!("the spool is full, so {consequence}; see --buffer-size and --when-full");
        self.notices.raise(Topic::Full, "", &message);
    }

    fn note_disk(&mut self, outcome: io::Result<()>) -> bool {
        let since = self.unwritable_since.unwrap_or_else(Instant::now);
        self.unwritable_since = outcome.is_err().then_some(since);
        self.stats.set_spool_unwritable(outcome.is_err());
        match &outcome {
            Ok(()) => self.notices.clear(Topic::Disk, "", Some("the spool can be written again")),
            Err(error) => {
                let folder = self.queue.folder().display();
                let message =
                    format!("cannot write in {folder}: {error}; reading waits until that clears");
                self.notices.raise(Topic::Disk, "", &message);
            }
        }
        outcome.is_ok()
    }
}

fn records_in(frames: &[Frame]) -> u64 {
    frames.iter().map(|frame| u64::from(frame.header().records)).sum()
}
