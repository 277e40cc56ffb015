//! The store: a folder of immutable segments.
//!
//! A segment is written as `.building`, synced, and renamed to `.seg`. Only then
//! is it committed at the ingester, so the records of an unfinished one are
//! always still there.

mod build;
mod catalog;
mod consumer;
mod draft;
mod gather;
mod identity;
mod mark;
mod recovery;
mod stored;
mod transfer;
mod trash;
mod writability;

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use oklog_common::disk::FolderLock;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

pub(crate) use self::catalog::{Catalog, Unreadable};
pub(crate) use self::consumer::consume;
pub(crate) use self::draft::Draft;
use self::identity::Identity;
use self::mark::HighWater;
use self::stored::TableCaches;
pub(crate) use self::stored::{StoredSegment, name_of};
pub(crate) use self::transfer::{Parcel, file_chunks, send};
use self::trash::Trashed;
use self::writability::WriteFailure;
use crate::node::Environment;
use crate::retention::{Horizon, Retention};
use crate::settings::StoreSettings;

const SEGMENT_EXTENSION: &str = "seg";
const BUILDING_EXTENSION: &str = "building";
/// Another node's ingest segment while it is read, or an object on its way to or from the archive.
const SCRATCH_EXTENSION: &str = "scratch";
const RETIRED_EXTENSION: &str = "retired";
const TRASHED_EXTENSION: &str = "trashed";
/// Building is bound by one file's writes well before it could use more.
const MAX_BUILD_THREADS: usize = 8;
/// Longer than it takes to gather, build and copy a full segment.
const AT_WORK_FOR: Duration = Duration::from_secs(15);

/// How far a store is in leaving for good.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Service {
    Open,
    Draining,
    Drained,
}

#[derive(Debug)]
pub(crate) struct Store {
    pub settings: StoreSettings,
    pub environment: Environment,
    pub retention: Retention,
    /// Disk that compaction has claimed for the moment.
    pub working_bytes: AtomicU64,
    trash: Mutex<Vec<Trashed>>,

    /// The uptime at which it last built a segment of new records.
    worked_at: Mutex<Option<Duration>>,
    catalog: Mutex<Arc<Catalog>>,
    identity: Mutex<Identity>,
    high_water: HighWater,
    write_failure: Mutex<Option<WriteFailure>>,
    service: Mutex<Service>,
    /// Held from a claim to its commit.
    pub pulling: tokio::sync::Mutex<()>,
    caches: Arc<TableCaches>,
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
        let (retention, horizon) = Retention::load(&settings.path, &environment)?;
        let store = Self {
            identity: Mutex::new(Identity::load(&settings.path, &environment)?),
            high_water: HighWater::load(&settings.path, &environment)?,
            write_failure: Mutex::default(),
            service: Mutex::new(Service::Open),
            pulling: tokio::sync::Mutex::new(()),
            settings,
            environment,
            catalog: Mutex::default(),
            caches: Arc::new(TableCaches::new()),
            retention,
            working_bytes: AtomicU64::new(0),
            trash: Mutex::default(),
            worked_at: Mutex::default(),
            build_threads,
            _lock: lock,
        };
        store.recover()?;
        // If the horizon was lost, anything older than what is here may have been let go.
        let guessed = || {
            let oldest =
                store.snapshot().oldest_arrival().unwrap_or_else(|| store.environment.clock.now());
            (!store.identity.lock().is_new)
                .then(|| Horizon { held_from: oldest, ..Horizon::default() })
        };
        // A full disk must not keep the node from starting.
        let _ = store.save_retention(horizon.or_else(guessed).unwrap_or_default());
        store.settle_identity();
        store.note_write(store.try_raise_mark().err().as_ref());
        Ok(store)
    }

    pub(crate) fn is_segment(path: &Path) -> bool {
        path.extension().is_some_and(|extension| extension == SEGMENT_EXTENSION)
    }

    /// Whether it has been taking records in lately.
    pub(crate) fn is_at_work(&self) -> bool {
        self.worked_at.lock().is_some_and(|at| self.environment.clock.uptime() < at + AT_WORK_FOR)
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
}
