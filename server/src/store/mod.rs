//! The store: a folder of immutable segments.
//!
//! A segment is written as `.building`, synced, and renamed to `.seg`. Only then
//! is it committed at the ingester, so the records of an unfinished one are
//! always still there.

mod build;
mod consumer;
mod gather;
mod identity;
mod recovery;
mod stored;
mod transfer;

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use oklog_common::disk::FolderLock;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

pub(crate) use self::consumer::consume;
use self::identity::Identity;
use self::stored::FooterCache;
pub(crate) use self::stored::{StoredSegment, name_of};
pub(crate) use self::transfer::{file_chunks, send};
use crate::node::Environment;
use crate::settings::StoreSettings;

const SEGMENT_EXTENSION: &str = "seg";
const BUILDING_EXTENSION: &str = "building";
/// Another node's ingest segment, while it is read.
const PULLED_EXTENSION: &str = "pulled";
/// Building is bound by one file's writes well before it could use more.
const MAX_BUILD_THREADS: usize = 8;

/// What the store holds at one moment.
#[derive(Clone, Debug, Default)]
pub(crate) struct Catalog {
    pub segments: Vec<Arc<StoredSegment>>,
    pub unreadable: Vec<Unreadable>,
}

/// A segment that cannot be opened. Any search may lack its records.
#[derive(Clone, Debug)]
pub(crate) struct Unreadable {
    pub path: PathBuf,
    pub problem: String,
}

impl Catalog {
    pub(crate) fn damaged_count(&self) -> u64 {
        (self.unreadable.len()
            + self.segments.iter().filter(|segment| segment.is_damaged()).count()) as u64
    }
}

/// How far a store is in leaving for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Service {
    Open,
    Draining,
    Drained,
}

#[derive(Debug)]
pub(crate) struct Store {
    settings: StoreSettings,
    environment: Environment,
    catalog: Mutex<Arc<Catalog>>,
    identity: Mutex<Identity>,
    service: Mutex<Service>,
    /// Held from a claim to its commit.
    pub pulling: tokio::sync::Mutex<()>,
    footers: Arc<FooterCache>,
    build_threads: ThreadPool,
    _lock: FolderLock,
}

impl Store {
    pub(crate) fn open(settings: StoreSettings, environment: Environment) -> anyhow::Result<Self> {
        let lock = FolderLock::acquire(&settings.path)?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let build_threads = ThreadPoolBuilder::new()
            .num_threads(cores.min(MAX_BUILD_THREADS))
            .thread_name(|_| "build".into())
            .build()
            .map_err(io::Error::other)?;
        let store = Self {
            identity: Mutex::new(Identity::load(&settings.path, &environment)?),
            service: Mutex::new(Service::Open),
            pulling: tokio::sync::Mutex::new(()),
            settings,
            environment,
            catalog: Mutex::default(),
            footers: Arc::new(FooterCache::new()),
            build_threads,
            _lock: lock,
        };
        store.recover()?;
        store.settle_identity();
        Ok(store)
    }

    pub(crate) fn snapshot(&self) -> Arc<Catalog> {
        Arc::clone(&self.catalog.lock())
    }

    pub(crate) fn set_service(&self, service: Service) {
        *self.service.lock() = service;
    }

    pub(crate) fn is_draining(&self) -> bool {
        *self.service.lock() != Service::Open
    }

    pub(crate) fn is_drained(&self) -> bool {
        *self.service.lock() == Service::Drained
    }

    /// It takes the place of any segment at the same path.
    fn add(&self, segment: StoredSegment) -> Arc<StoredSegment> {
        let metrics = &self.environment.metrics;
        let count = |segment: &Arc<StoredSegment>, sign: i64| {
            metrics.stored_segments.inc_by(sign);
            metrics.stored_bytes.inc_by(sign * segment.size as i64);
            metrics.stored_text_bytes.inc_by(sign * segment.trailer.text_bytes as i64);
            metrics.stored_records.inc_by(sign * segment.trailer.records as i64);
        };
        let (segment, mut catalog) = (Arc::new(segment), self.catalog.lock());
        let Catalog { segments, unreadable } = Arc::make_mut(&mut catalog);
        unreadable.retain(|old| old.path != segment.path);
        // Names rise with time, so the usual place is at the end.
        match segments.binary_search_by(|old| old.path.cmp(&segment.path)) {
            Ok(index) => count(&std::mem::replace(&mut segments[index], Arc::clone(&segment)), -1),
            Err(index) => segments.insert(index, Arc::clone(&segment)),
        }
        count(&segment, 1);
        segment
    }
}
