//! The parts of a node, wired together, with no sockets.

use std::sync::Arc;

use anyhow::Context;
use oklog_common::disk::Disk;
use oklog_common::time::Clock;

use crate::ingest::Ingester;
use crate::metrics::Metrics;
use crate::search::{Searcher, Snapshot};
use crate::settings::ServerSettings;
use crate::store::Store;

/// What every part of a node uses to reach the world.
#[derive(Clone, Debug)]
pub(crate) struct Environment {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    pub metrics: Arc<Metrics>,
}

#[derive(Debug)]
pub(crate) struct Node {
    pub environment: Environment,
    pub ingester: Arc<Ingester>,
    pub store: Arc<Store>,
    pub searcher: Searcher,
}

impl Node {
    /// Locks the data folders, and recovers whatever the last process left in them.
    pub(crate) fn open(
        settings: &ServerSettings,
        environment: Environment,
    ) -> anyhow::Result<Self> {
        let ingester = Ingester::open(settings.ingest.clone(), environment.clone())
            .with_context(|| format!("cannot use the folder {}", settings.ingest.path.display()))?;
        let store = Store::open(settings.store.clone(), environment.clone())
            .with_context(|| format!("cannot use the folder {}", settings.store.path.display()))?;
        let searcher = Searcher::new(Arc::clone(&environment.metrics))?;
        Ok(Self { environment, ingester, store: Arc::new(store), searcher })
    }

    /// Everything acknowledged so far.
    pub(crate) fn snapshot(&self) -> Snapshot {
        // In this order a commit in between shows records twice, which merging
        // hides. In the other order it would show them nowhere.
        let ingest = self.ingester.snapshot();
        Snapshot::new(ingest, self.store.snapshot())
    }
}
