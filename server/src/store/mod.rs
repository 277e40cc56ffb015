//! The store: a folder of immutable segments.
//!
//! A segment is written as `.building`, synced, and renamed to `.seg`. Only then
//! is it committed at the ingester, so the records of an unfinished one are
//! always still there.

mod build;
mod consumer;
mod recovery;
mod stored;

use std::io;
use std::sync::Arc;

use oklog_common::disk::FolderLock;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

pub(crate) use self::consumer::consume;
#[cfg(test)]
pub(crate) use self::consumer::store_claimed;
use self::stored::FooterCache;
pub(crate) use self::stored::StoredSegment;
use crate::node::Environment;
use crate::settings::StoreSettings;

const SEGMENT_EXTENSION: &str = "seg";
const BUILDING_EXTENSION: &str = "building";
/// Building is bound by one file's writes well before it could use more.
const MAX_BUILD_THREADS: usize = 8;

/// What the store holds at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Catalog {
    pub segments: Vec<Arc<StoredSegment>>,
    /// A sentence for each segment that cannot be opened. Any search may lack its records.
    pub problems: Vec<String>,
}

#[derive(Debug)]
pub(crate) struct Store {
    settings: StoreSettings,
    environment: Environment,
    catalog: Mutex<Arc<Catalog>>,
    footers: Arc<FooterCache>,
    build_threads: ThreadPool,
    _lock: FolderLock,
}

impl Store {
    pub(crate) fn open(settings: StoreSettings, environment: Environment) -> io::Result<Self> {
        let lock = FolderLock::acquire(&settings.path)?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let build_threads = ThreadPoolBuilder::new()
            .num_threads(cores.min(MAX_BUILD_THREADS))
            .thread_name(|_| "build".into())
            .build()
            .map_err(io::Error::other)?;
        let store = Self {
            settings,
            environment,
            catalog: Mutex::default(),
            footers: Arc::new(FooterCache::new()),
            build_threads,
            _lock: lock,
        };
        store.recover()?;
        Ok(store)
    }

    pub(crate) fn snapshot(&self) -> Arc<Catalog> {
        Arc::clone(&self.catalog.lock())
    }

    fn add(&self, segment: StoredSegment) {
        let metrics = &self.environment.metrics;
        metrics.stored_segments.inc();
        metrics.stored_bytes.inc_by(segment.size as i64);
        metrics.stored_text_bytes.inc_by(segment.trailer.text_bytes as i64);
        metrics.stored_records.inc_by(segment.trailer.records as i64);
        Arc::make_mut(&mut self.catalog.lock()).segments.push(Arc::new(segment));
    }
}
