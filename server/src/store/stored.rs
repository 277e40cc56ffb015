//! A segment in the store. Only its trailer stays in memory; footers share a bounded cache.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use oklog_common::disk::Disk;
use oklog_common::file_format::FileError;
use oklog_common::id::RecordId;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Store;
use crate::arrival::ArrivalWindow;
use crate::segment::{Footer, SegmentReader, Trailer};

const FOOTER_CACHE_BYTES: u64 = 64 << 20;

#[derive(Clone, Debug)]
struct ByMemory;

impl Weighter<PathBuf, Arc<Footer>> for ByMemory {
    fn weight(&self, _: &PathBuf, footer: &Arc<Footer>) -> u64 {
        footer.weight() as u64
    }
}

#[derive(Debug)]
pub(super) struct FooterCache(Cache<PathBuf, Arc<Footer>, ByMemory>);

impl FooterCache {
    pub(super) fn new() -> Self {
        Self(Cache::with_weighter(1024, FOOTER_CACHE_BYTES, ByMemory))
    }
}

#[derive(Debug)]
pub(crate) struct StoredSegment {
    pub path: PathBuf,
    pub size: u64,
    pub trailer: Trailer,
    is_damaged: AtomicBool,
    disk: Arc<dyn Disk>,
    footers: Arc<FooterCache>,
}

impl StoredSegment {
    pub(super) fn load(path: &Path, store: &Store) -> Result<Self, FileError> {
        let disk = Arc::clone(&store.environment.disk);
        let file = disk.open(path)?;
        Ok(Self {
            path: path.to_owned(),
            size: file.size()?,
            trailer: Trailer::read(&*file)?,
            is_damaged: AtomicBool::new(false),
            disk,

            footers: Arc::clone(&store.footers),
        })
    }

    /// The same on every store that has a copy.
    pub(crate) fn name(&self) -> Option<RecordId> {
        name_of(&self.path)
    }

    pub(crate) fn window(&self) -> ArrivalWindow {
        ArrivalWindow::at(self.trailer.arrivals.from)
    }

    pub(crate) fn is_damaged(&self) -> bool {
        self.is_damaged.load(Ordering::Relaxed)
    }

    /// Repair will replace it with a copy.
    pub(crate) fn mark_damaged(&self) {
        self.is_damaged.store(true, Ordering::Relaxed);
    }

    /// Files are opened for each use, so that their number is not bound by descriptors.
    pub(crate) fn open(&self) -> Result<SegmentReader, FileError> {
        Ok(SegmentReader::new(self.disk.open(&self.path)?))
    }

    pub(crate) fn footer(&self) -> Result<Arc<Footer>, FileError> {
        let read = || self.open()?.footer(&self.trailer).map(Arc::new);
        self.footers.0.get_or_insert_with(&self.path, read)
    }
}

/// `None` unless oklog named the file.
pub(crate) fn name_of(path: &Path) -> Option<RecordId> {
    path.file_stem()?.to_str()?.parse().ok()
}
