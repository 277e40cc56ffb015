//! A segment in the store. Only its trailer stays in memory; footers share a bounded cache.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use oklog_common::disk::Disk;
use oklog_common::file_format::FileError;
use quick_cache::Weighter;
use quick_cache::sync::Cache;

use super::Store;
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
            disk,
            footers: Arc::clone(&store.footers),
        })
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
