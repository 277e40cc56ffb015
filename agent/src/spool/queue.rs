//! The spool's files, as one sequence of entries that the shipper works through.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use oklog_common::disk::{Disk, DiskFile};
use oklog_common::envelope::EnvelopeReader;
use oklog_common::file_format::FileFormat;
use oklog_common::frame::Frame;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::kept::{BatchLocation, Holder, KeptBatches, MAX_KEPT_BATCHES};
use super::{Changes, Offset, entry};
use crate::notices::{Notices, Topic};
use crate::shared::Shared;
use crate::stats::Stats;
use crate::waker::ReaderWaker;

pub(super) const EXTENSION: &str = "spool";
/// At most this many refused batches are saved for the operator to inspect.
const MAX_REFUSED_FILES: usize = 100;
/// The errno of an I/O error, which is a fault of the bytes being read and not of the process.
const EIO: i32 = 5;

/// The spool file to which entries are being appended.
#[derive(Debug)]
pub(super) struct ActiveFile {
    pub start: Offset,
    pub file: Box<dyn DiskFile>,
    pub size: u64,
}

/// The frames of one entry. There are none if the entry only changed positions, or is damaged.
#[derive(Debug)]
pub(crate) struct QueuedEntry {
    pub frames: Vec<Frame>,
    pub start: Offset,
    pub end: Offset,
}

impl QueuedEntry {
    fn empty(range: Range<Offset>) -> Self {
        Self { frames: Vec::new(), start: range.start, end: range.end }
    }
}

#[derive(Debug, Default)]
pub(super) struct Extent {
    pub files: VecDeque<Range<Offset>>,
    pub delivered: Offset,
    pub end: Offset,
    pub kept: KeptBatches,
}

impl Extent {
    /// Returns the offset before which no batch is waiting or kept.
    fn released(&self) -> Offset {
        self.kept.oldest().map_or(self.delivered, |oldest| oldest.entry.min(self.delivered))
    }

    fn is_sent(&self) -> bool {
        self.end == self.delivered && !self.kept.has_lost()
    }

    fn kept_bytes(&self) -> u64 {
        self.delivered.0 - self.released().0
    }

    /// Releases the oldest kept batch, and returns its number of records.
    fn release_oldest(&mut self) -> u64 {
        self.kept.oldest().map_or(0, |oldest| self.kept.release(oldest))
    }
}

#[derive(Debug)]
pub(crate) struct Queue {
    disk: Arc<dyn Disk>,
    folder: PathBuf,
    stats: Arc<Stats>,
    notices: Arc<Notices>,
    waker: ReaderWaker,
    extent: Mutex<Extent>,
    changed: Notify,
}

impl Queue {
    pub(super) fn new(disk: Arc<dyn Disk>, folder: &Path, extent: Extent, shared: &Shared) -> Self {
        Self {
            disk,
            folder: folder.to_owned(),
            stats: Arc::clone(&shared.stats),
            notices: Arc::clone(&shared.notices),
            waker: shared.waker.clone(),
            extent: Mutex::new(extent),
            changed: Notify::new(),
        }
    }

    pub(super) fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    pub(super) fn folder(&self) -> &Path {
        &self.folder
    }

    fn path(&self, start: Offset) -> PathBuf {
        self.folder.join(format!("{:020}.{EXTENSION}", start.0))
    }

    fn update<T>(&self, change: impl FnOnce(&mut Extent) -> T) -> T {
        let mut extent = self.extent.lock();
        let outcome = change(&mut extent);
        self.changed.notify_waiters();
        outcome
    }

    pub(crate) fn delivered(&self) -> Offset {
        self.extent.lock().delivered
    }

    pub(crate) fn end(&self) -> Offset {
        self.extent.lock().end
    }

    pub(crate) fn waiting_bytes(&self) -> u64 {
        let extent = self.extent.lock();
        extent.end.0 - extent.delivered.0
    }

    /// Records that no entry before `end` needs sending any more.
    pub(crate) fn mark_delivered(&self, end: Offset) {
        self.update(|extent| extent.delivered = extent.delivered.max(end));
        self.waker.wake();
    }

    pub(crate) fn kept_bytes(&self) -> u64 {
        self.extent.lock().kept_bytes()
    }

    pub(crate) fn kept_records(&self) -> u64 {
        self.extent.lock().kept.records()
    }

    /// Keeps an acknowledged batch until it is stored, unless `holders` is empty. Call this before
    /// the batch's entry is marked as delivered.
    pub(crate) fn keep(&self, location: BatchLocation, records: u32, holders: Vec<Holder>) {
        self.update(|extent| {
            // A full spool may have dropped the entry while it was being sent.
            if location.entry >= extent.delivered {
                extent.kept.keep(location, records, holders);
            }
            if extent.kept.len() > MAX_KEPT_BATCHES {
                self.stats.displaced_records.add(extent.release_oldest());
            }
        });
    }

    /// Evicts and counts the oldest kept batches until the rest take at most `max_bytes`. Returns
    /// false if it stopped early because `spares_lost` is set and the oldest batch awaits a resend.
    pub(super) fn displace_kept(&self, max_bytes: u64, spares_lost: bool) -> bool {
        self.update(|extent| {
            while extent.kept_bytes() > max_bytes {
                if spares_lost && extent.kept.is_oldest_lost() {
                    return false;
                }
                self.stats.displaced_records.add(extent.release_oldest());
            }
            true
        })
    }

    pub(crate) fn inspect_kept<T>(&self, look: impl FnOnce(&KeptBatches) -> T) -> T {
        look(&self.extent.lock().kept)
    }

    pub(crate) fn change_kept<T>(&self, change: impl FnOnce(&mut KeptBatches) -> T) -> T {
        let outcome = self.update(|extent| change(&mut extent.kept));
        self.waker.wake();
        outcome
    }

    /// Returns how far the spool is delivered, and takes the matching changes to the kept batches.
    pub(super) fn take_progress(&self) -> (Offset, Changes) {
        let mut extent = self.extent.lock();
        (extent.delivered, extent.kept.take_unsaved())
    }

    pub(crate) async fn wait_for_kept(&self, holds: impl Fn(&KeptBatches) -> bool) {
        self.wait_until(|extent| holds(&extent.kept)).await;
    }

    /// Waits until there is an entry at or after `offset`.
    pub(crate) async fn wait_past(&self, offset: Offset) {
        self.wait_until(|extent| extent.end > offset.max(extent.delivered)).await;
    }

    /// Waits until no batch is to be sent or resent.
    pub(crate) async fn wait_until_sent(&self) {
        self.wait_until(Extent::is_sent).await;
    }

    pub(crate) fn is_sent(&self) -> bool {
        self.extent.lock().is_sent()
    }

    async fn wait_until(&self, holds: impl Fn(&Extent) -> bool) {
        loop {
            let changed = self.changed.notified();
            if holds(&self.extent.lock()) {
                return;
            }
            changed.await;
        }
    }

    /// Returns the first undelivered entry at or after `from`. Damage is reported and skipped, so
    /// an error means that a retry may succeed.
    pub(crate) fn read(&self, from: Offset) -> io::Result<Option<QueuedEntry>> {
        self.read_at(from.max(self.delivered()))
    }

    /// Returns the frame of a kept batch, or `None` if the batch is damaged or was released.
    pub(crate) fn read_kept(&self, location: BatchLocation) -> io::Result<Option<Frame>> {
        let entry = self.read_at(location.entry)?.filter(|entry| entry.start == location.entry);
        Ok(entry.and_then(|entry| entry.frames.into_iter().nth(location.frame as usize)))
    }

    fn read_at(&self, from: Offset) -> io::Result<Option<QueuedEntry>> {
        let extent = self.extent.lock();
        if from < extent.released() {
            return Ok(Some(QueuedEntry::empty(from..extent.released())));
        }
        let (file, spool_end) =
            (extent.files.iter().find(|file| file.end > from).cloned(), extent.end);
        drop(extent);
        let file = match file {
            Some(file) if file.start <= from => file,
            None if from >= spool_end => return Ok(None),
            other => {
                return Ok(Some(self.lost(from..other.map_or(spool_end, |f| f.start), "missing")));
            }
        };
        let within = (from.0 - file.start.0).max(FileFormat::HEADER_LEN)..file.end.0 - file.start.0;
        let stretch = self
            .disk
            .open(&self.path(file.start))
            .and_then(|opened| EnvelopeReader::new(&*opened, within).next().transpose());
        Ok(Some(match stretch {
            Ok(None) => QueuedEntry::empty(from..file.end),
            Ok(Some(stretch)) => {
                let end = file.start.plus(stretch.range.end);
                match entry::parse(&stretch.content) {
                    Some(entry) => QueuedEntry { frames: entry.frames, start: from, end },
                    None => self.lost(from..end, "damaged"),
                }
            }
            // The file was released and deleted after the lock was dropped.
            Err(_) if self.extent.lock().released() >= file.end => {
                QueuedEntry::empty(from..file.end)
            }
            Err(error) if is_lasting(&error) => self.lost(from..file.end, "unreadable"),
            Err(error) => return Err(error),
        }))
    }

    fn lost(&self, range: Range<Offset>, state: &str) -> QueuedEntry {
        let bytes = range.end.0 - range.start.0;
        self.stats.damaged_spool_bytes.add(bytes);
        let message = format!(
            "{bytes} bytes of the spool in {} are {state}, and their records may be lost; the rest is sent",
            self.folder.display()
        );
        self.notices.warn(Topic::Loss, &message);
        QueuedEntry::empty(range)
    }

    /// Saves a frame that an ingester refused for good, and returns the path of the file.
    pub(crate) fn set_aside(&self, frame: &Frame) -> io::Result<PathBuf> {
        let folder = self.folder.join("refused");
        self.disk.create_folder(&folder)?;
        if self.disk.list(&folder)?.len() >= MAX_REFUSED_FILES {
            return Err(io::Error::other(format!("{} is full", folder.display())));
        }
        let path = folder.join(format!("{:020x}.{EXTENSION}", frame.header().first_counter.get()));
        let file = self.disk.create(&path)?;
        file.write_all_at(&entry::FORMAT.wrap(&[]), 0)?;
        let frames = std::slice::from_ref(frame);
        entry::write(&*file, FileFormat::HEADER_LEN, Offset(0), &Changes::default(), frames)?;
        file.sync().map(|()| path)
    }

    /// Creates a file for the next entries. The file joins the queue when its first entry is
    /// written.
    pub(super) fn create_file(&self) -> io::Result<ActiveFile> {
        let start = self.end();
        let file = self.disk.create(&self.path(start))?;
        file.write_all_at(&entry::FORMAT.wrap(&[]), 0)?;
        self.disk.sync_folder(&self.folder)?;
        Ok(ActiveFile { start, file, size: FileFormat::HEADER_LEN })
    }

    /// Records that the file which begins at `start` has grown to `size`.
    pub(super) fn grow(&self, start: Offset, size: u64) {
        self.update(|extent| {
            extent.end = start.plus(size);
            extent.files.pop_back_if(|last| last.start == start);
            extent.files.push_back(start..extent.end);
        });
    }

    /// Returns the end of the last file that may be deleted: it is not the active file, and holds
    /// no waiting or kept batch.
    pub(super) fn end_of_released_files(&self, active: Option<Offset>) -> Option<Offset> {
        let extent = self.extent.lock();
        let is_done =
            |file: &&Range<Offset>| file.end <= extent.released() && Some(file.start) != active;
        extent.files.iter().take_while(is_done).last().map(|file| file.end)
    }

    pub(super) fn remove_files_before(&self, end: Offset) {
        let pop = || self.extent.lock().files.pop_front_if(|file| file.end <= end);
        while let Some(file) = pop() {
            let path = self.path(file.start);
            if let Err(error) = self.disk.remove(&path) {
                self.notices
                    .warn(Topic::Disk, &format!("cannot remove {}: {error}", path.display()));
            }
        }
    }
}

fn is_lasting(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::UnexpectedEof)
        || error.raw_os_error() == Some(EIO)
}
