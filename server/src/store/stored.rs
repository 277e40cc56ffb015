//! A segment in the store or the archive. Only its trailer stays in memory; its tables share bounded caches.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use oklog_common::disk::{Disk, DiskFile};
use oklog_common::file_format::FileError;
use oklog_common::id::RecordId;
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Store;
use crate::archive::ArchivedFile;
use crate::retention::AgeRange;
use crate::segment::{BatchTable, Footer, SegmentReader, Trailer};
use crate::truncation::Digest;

const FOOTER_CACHE_BYTES: u64 = 32 << 20;
const BATCH_TABLE_CACHE_BYTES: u64 = 32 << 20;

/// Tells segments apart in the caches. No two have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct CacheKey(u64);

#[derive(Clone, Debug)]
struct ByMemory;

impl Weighter<CacheKey, Arc<Footer>> for ByMemory {
    fn weight(&self, _: &CacheKey, footer: &Arc<Footer>) -> u64 {
        footer.weight() as u64
    }
}

impl Weighter<CacheKey, Arc<BatchTable>> for ByMemory {
    fn weight(&self, _: &CacheKey, table: &Arc<BatchTable>) -> u64 {
        (128 + size_of_val(table.rows())) as u64
    }
}

#[derive(Debug)]
pub(super) struct TableCaches {
    footers: Cache<CacheKey, Arc<Footer>, ByMemory>,
    batch_tables: Cache<CacheKey, Arc<BatchTable>, ByMemory>,
    next_key: AtomicU64,
}

impl TableCaches {
    pub(super) fn new() -> Self {
        // With few items expected the caches have few shards, each with room for a large table.
        Self {
            footers: Cache::with_weighter(64, FOOTER_CACHE_BYTES, ByMemory),
            batch_tables: Cache::with_weighter(16, BATCH_TABLE_CACHE_BYTES, ByMemory),
            next_key: AtomicU64::new(0),
        }
    }
}

#[derive(Debug)]
enum Home {
    /// The lock keeps a rename from coming between the name and an open. `None` once it is removed.
    Local {
        disk: Arc<dyn Disk>,
        path: Mutex<Option<PathBuf>>,
    },
    Archived(ArchivedFile),
}

#[derive(Debug)]
pub(crate) struct StoredSegment {
    /// Its place while it is in the catalog, or its URL.
    pub path: PathBuf,
    pub size: u64,
    pub trailer: Trailer,
    /// The uptime at which this store got the last of its records.
    pub added_at: Duration,
    /// Those of its streams, once they were needed.
    pub ages: OnceLock<AgeRange>,
    /// It is known to repeat no batch of its neighbours.
    pub is_sifted: AtomicBool,
    /// It holds no record that the markers with this digest cover.
    clean_as_of: Mutex<Digest>,
    archived_by: Mutex<Option<UnixMillis>>,
    is_damaged: AtomicBool,
    home: Home,
    key: CacheKey,
    caches: Arc<TableCaches>,
}

impl StoredSegment {
    pub(crate) fn load(path: &Path, store: &Store) -> Result<Self, FileError> {
        let disk = Arc::clone(&store.environment.disk);
        let file = disk.open(path)?;
        let home = Home::Local { disk, path: Mutex::new(Some(path.to_owned())) };
        Ok(Self::new(path.to_owned(), file.size()?, Trailer::read(&*file)?, home, store))
    }

    pub(crate) fn in_archive(file: ArchivedFile, trailer: Trailer, store: &Store) -> Self {
        Self::new(file.url().into(), file.size, trailer, Home::Archived(file), store)
    }

    fn new(path: PathBuf, size: u64, trailer: Trailer, home: Home, store: &Store) -> Self {
        Self {
            path,
            size,
            trailer,
            added_at: store.environment.clock.uptime(),
            ages: OnceLock::new(),
            is_sifted: AtomicBool::new(false),
            clean_as_of: Mutex::default(),
            archived_by: Mutex::new(None),
            is_damaged: AtomicBool::new(false),
            home,
            key: CacheKey(store.caches.next_key.fetch_add(1, Relaxed)),
            caches: Arc::clone(&store.caches),
        }
    }

    /// The same on every store that has a copy. Its time lies in the segment's window.
    pub(crate) fn name(&self) -> Option<RecordId> {
        name_of(&self.path)
    }

    pub(crate) fn is_in_archive(&self) -> bool {
        matches!(self.home, Home::Archived(_))
    }

    /// Once all of its records were seen in the archive: when the last of them was written there.
    pub(crate) fn archived_by(&self) -> Option<UnixMillis> {
        *self.archived_by.lock()
    }

    pub(crate) fn set_archived_by(&self, time: Option<UnixMillis>) {
        *self.archived_by.lock() = time;
    }

    pub(crate) fn clean_as_of(&self) -> Digest {
        *self.clean_as_of.lock()
    }

    pub(crate) fn set_clean_as_of(&self, markers: Digest) {
        *self.clean_as_of.lock() = markers;
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.is_damaged.load(Relaxed)
    }

    /// Repair will fetch its records anew.
    pub(crate) fn mark_damaged(&self) {
        self.is_damaged.store(true, Relaxed);
    }

    /// Marks it, unless the error may pass.
    pub(crate) fn note_error(&self, error: &FileError) {
        if matches!(error, FileError::Damaged(_) | FileError::Missing) {
            self.mark_damaged();
        }
    }

    /// Files are opened for each use, so that their number is not bound by descriptors.
    pub(crate) fn open_file(&self) -> io::Result<Box<dyn DiskFile>> {
        match &self.home {
            Home::Local { disk, path } => match &*path.lock() {
                Some(path) => disk.open(path),
                None => Err(io::Error::other("it was removed meanwhile, to free the disk")),
            },
            Home::Archived(file) => Ok(Box::new(file.clone())),
        }
    }

    pub(crate) fn open(&self) -> Result<SegmentReader, FileError> {
        Ok(SegmentReader::new(self.open_file()?))
    }

    pub(crate) fn footer(&self) -> Result<Arc<Footer>, FileError> {
        let read = || self.open()?.footer(&self.trailer).map(Arc::new);
        self.caches.footers.get_or_insert_with(&self.key, read)
    }

    pub(crate) fn batch_table(&self) -> Result<Arc<BatchTable>, FileError> {
        let read = || self.open()?.batch_table(&self.trailer).map(Arc::new);
        self.caches.batch_tables.get_or_insert_with(&self.key, read)
    }

    /// Should it fail, the file is found under its old name at the next start, and dealt with again.
    pub(super) fn rename(&self, to: &Path) {
        if let Home::Local { disk, path } = &self.home
            && let Some(path) = &mut *path.lock()
        {
            match disk.rename(path, to) {
                Ok(()) => to.clone_into(path),
                Err(error) => tracing::warn!("cannot rename {}: {error}", path.display()),
            }
        }
    }

    pub(crate) fn is_removed(&self) -> bool {
        matches!(&self.home, Home::Local { path, .. } if path.lock().is_none())
    }

    /// Removes a local file.
    pub(crate) fn remove(&self) -> io::Result<()> {
        let Home::Local { disk, path } = &self.home else { return Ok(()) };
        match path.lock().take().map_or(Ok(()), |path| disk.remove(&path)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            removed => removed,
        }
    }
}

impl Drop for StoredSegment {
    fn drop(&mut self) {
        self.caches.footers.remove(&self.key);
        self.caches.batch_tables.remove(&self.key);
    }
}

/// `None` unless oklog named the file.
pub(crate) fn name_of(path: &Path) -> Option<RecordId> {
    path.file_stem()?.to_str()?.parse().ok()
}
