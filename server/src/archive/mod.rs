//! The archive: settled segments as objects in a bucket, each batch in one of them.
//!
//! Nothing coordinates the stores. Each uploads the batches of its finished windows that
//! it does not find there, and they take turns only to save work. If two race, both objects
//! stand until one is rewritten or deleted in favour of the other. That is safe because
//! a batch only ever yields to a copy of lower rank, so the lowest is always kept.

mod bucket;
mod connect;
mod doubt;
mod file;
mod listing;
mod name;
mod share;
#[cfg(test)]
mod tests;
mod tidy;
mod truncations;
mod upload;

use std::sync::Arc;
use std::time::Duration;

use oklog_common::id::NodeId;
use oklog_common::time::TimeSpan;
use parking_lot::Mutex;

use self::bucket::Bucket;
pub(crate) use self::connect::check;
pub(crate) use self::file::ArchivedFile;
use self::listing::Listing;
pub(crate) use self::share::{ArchiveShare, Division, Holding};
use crate::compaction::Compactor;
use crate::identity::SharedId;
use crate::node::Node;
use crate::settings::ArchiveSettings;
use crate::store::Store;

const SHORTEST_POLL: Duration = Duration::from_millis(200);
const LONGEST_POLL: Duration = Duration::from_secs(60);
const POLLS_PER_WINDOW: u32 = 60;

#[derive(Debug)]
pub(crate) struct Archive {
    settings: ArchiveSettings,
    node: Arc<SharedId>,
    store: Arc<Store>,
    compactor: Arc<Compactor>,
    bucket: Arc<Bucket>,
    listing: Mutex<Arc<Listing>>,
    /// How often the bucket is listed. The other waits are multiples of it.
    poll: Duration,
    trouble: Mutex<Option<String>>,
    /// Held during a round, so that no segment is uploaded while its spares are removed.
    working: Mutex<()>,
}

impl Archive {
    /// Makes no request. It must be called within the runtime.
    pub(crate) fn open(
        settings: &ArchiveSettings,
        node: Arc<SharedId>,
        compactor: Arc<Compactor>,
    ) -> anyhow::Result<Self> {
        let store = Arc::clone(&compactor.store);
        let environment = &store.environment;
        let bucket = Bucket::new(
            connect::connect(settings)?,
            settings,
            &environment.metrics,
            compactor.stop.clone(),
        );
        let archive = Self {
            settings: settings.clone(),
            node,
            poll: (environment.window / POLLS_PER_WINDOW).clamp(SHORTEST_POLL, LONGEST_POLL),
            bucket: Arc::new(bucket),
            store,
            compactor,
            listing: Mutex::default(),
            trouble: Mutex::default(),
            working: Mutex::default(),
        };
        archive.recall_listing();
        Ok(archive)
    }

    /// Since the start, that is.
    pub(crate) fn is_listed(&self) -> bool {
        self.listing().is_fresh
    }

    /// Call once compaction is stopped. A request that outlived the runtime would panic on its timers.
    pub(crate) async fn wait_for_requests(&self) {
        self.bucket.requests.close();
        self.bucket.requests.wait().await;
    }

    pub(crate) fn note(&self) -> Option<String> {
        self.trouble.lock().clone()
    }

    fn listing(&self) -> Arc<Listing> {
        Arc::clone(&self.listing.lock())
    }

    fn uptime(&self) -> Duration {
        self.store.environment.clock.uptime()
    }

    /// Everything that is due. `stores` are the live ones that have the archive. It blocks.
    pub(crate) fn round(&self, stores: &[NodeId]) -> anyhow::Result<()> {
        let _working = self.working.lock();
        // First, so that no object is searched without the markers that hide its records.
        self.share_truncations()?;
        self.refresh()?;
        // One segment that cannot be uploaded must not keep the rest from being tidied.
        let uploaded = self.upload_finished(stores);
        let tidied = self.tidy(stores);
        uploaded.and(tidied)
    }

    /// Runs `remove`, unless this store has uploaded records of these `arrivals`.
    /// Searches pass over an object while its uploader answers, so the uploader must keep its copy.
    pub(crate) fn unless_uploaded<T>(
        &self,
        arrivals: TimeSpan,
        remove: impl FnOnce() -> anyhow::Result<T>,
    ) -> anyhow::Result<Option<T>> {
        let _working = self.working.lock();
        // A round that failed may have made an upload that is not listed yet.
        if self.note().is_some() || !self.is_listed() {
            return Ok(None);
        }
        let has_uploaded = self.listing().current().any(|object| {
            object.name.uploader == self.node.get()
                && object.segment.trailer.arrivals.overlaps(arrivals)
        });
        (!has_uploaded).then(remove).transpose()
    }

    fn report(&self, outcome: anyhow::Result<()>) {
        let url = &self.bucket.url;
        let trouble = outcome.err().map(|error| format!("the archive {url} fails: {error:#}; it is tried again, and nothing local is dropped for its sake"));
        self.store.environment.metrics.archive_failing.set(trouble.is_some().into());
        match (std::mem::replace(&mut *self.trouble.lock(), trouble.clone()), trouble) {
            (None, Some(trouble)) => tracing::error!("{trouble}"),
            (Some(_), None) => tracing::info!("the archive {url} works again"),
            _ => {}
        }
    }
}

/// Uploads, tidies and lets local copies go, until compaction is stopped.
pub(crate) async fn keep_archiving(node: Arc<Node>, archive: Arc<Archive>) {
    let stop = &archive.compactor.stop;
    while !stop.is_cancelled() {
        let roster = node.cluster.roster();
        let stores: Vec<_> = roster
            .archivists()
            .filter(|store| store.is_alive())
            .map(|store| store.node())
            .collect();
        let working = Arc::clone(&archive);
        let outcome = tokio::task::spawn_blocking(move || working.round(&stores)).await;
        if !stop.is_cancelled() {
            archive
                .report(outcome.unwrap_or_else(|_| Err(anyhow::anyhow!("it met a bug in oklog"))));
        }
        stop.run_until_cancelled(tokio::time::sleep(archive.poll)).await;
    }
}
