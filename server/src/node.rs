//! The parts of a node, wired together, with no sockets.

use std::sync::Arc;

use anyhow::Context;
use oklog_common::disk::Disk;
use oklog_common::id::NodeId;
use oklog_common::time::Clock;

use crate::cluster::{Advertised, Cluster, Facts, StoreFacts};
use crate::ingest::{IngestView, Ingester};
use crate::live::Relay;
use crate::metrics::Metrics;
use crate::repair::Repairer;
use crate::search::{Searcher, Snapshot};
use crate::settings::{Role, ServerSettings};
use crate::store::{Catalog, Store};

/// What every part of a node uses to reach the world.
#[derive(Clone, Debug)]
pub(crate) struct Environment {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    pub metrics: Arc<Metrics>,
}

#[derive(Debug)]
pub(crate) struct Node {
    /// Made of its folders' IDs, so that a node that has lost either is a new one.
    pub id: NodeId,
    pub environment: Environment,
    pub ingester: Option<Arc<Ingester>>,
    pub store: Option<Arc<Store>>,
    pub searcher: Searcher,
    pub cluster: Cluster,
    pub repairer: Repairer,
    pub relay: Relay,
    advertised: Advertised,
}

/// A node's folders: locked, and recovered from whatever the last process left in them.
#[derive(Debug)]
pub(crate) struct Folders {
    pub ingester: Option<Arc<Ingester>>,
    pub store: Option<Arc<Store>>,
}

impl Folders {
    pub(crate) fn open(
        settings: &ServerSettings,
        environment: &Environment,
    ) -> anyhow::Result<Self> {
        let ingester = (settings.role != Role::Store)
            .then(|| Ingester::open(settings.ingest.clone(), environment.clone()));
        let ingester = ingester
            .transpose()
            .with_context(|| format!("cannot use the folder {}", settings.ingest.path.display()))?;
        let store = (settings.role != Role::Ingest)
            .then(|| Store::open(settings.store.clone(), environment.clone()));
        let store = store
            .transpose()
            .with_context(|| format!("cannot use the folder {}", settings.store.path.display()))?;
        Ok(Self { ingester, store: store.map(Arc::new) })
    }
}

impl Node {
    pub(crate) fn new(
        settings: &ServerSettings,
        environment: Environment,
        Folders { ingester, store }: Folders,
        advertised: Advertised,
    ) -> anyhow::Result<Self> {
        let ids = ingester
            .iter()
            .map(|ingester| ingester.node())
            .chain(store.iter().map(|store| store.node()));
        let id = NodeId::from_bits(ids.fold(0, |bits, id| bits ^ id.to_bits()));
        let own = Facts {
            node: id,
            version: 0,
            gossip: advertised.gossip,
            api: advertised.api,
            ingest: None,
            store: None,
        };
        Ok(Self {
            id,
            searcher: Searcher::new(Arc::clone(&environment.metrics))?,
            cluster: Cluster::new(settings.cluster.clone(), own)?,
            repairer: Repairer::default(),
            relay: Relay::new(ingester.as_ref().map(|ingester| ingester.tail_ring())),
            environment,
            ingester,
            store,
            advertised,
        })
    }

    /// Everything that this node holds.
    pub(crate) fn snapshot(&self) -> Snapshot {
        // In this order a commit in between shows records twice, which merging
        // hides. In the other order it would show them nowhere.
        let ingest = self.ingest_views();
        Snapshot::new(ingest, self.catalog())
    }

    pub(crate) fn ingest_views(&self) -> Vec<IngestView> {
        self.ingester.as_ref().map(|ingester| ingester.snapshot()).unwrap_or_default()
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.store.as_ref().map(|store| store.snapshot()).unwrap_or_default()
    }

    /// Gossip fills in the load.
    pub(crate) fn facts(&self) -> Facts {
        let store_facts = |store: &Arc<Store>| StoreFacts {
            stored_bytes: self.environment.metrics.stored_bytes.get().max(0) as u64,
            coverage: store.coverage(),
            short_segments: self.repairer.short_segments().max(store.snapshot().damaged_count()),
            is_draining: store.is_draining(),
            is_drained: store.is_drained(),
        };
        Facts {
            node: self.id,
            version: self.environment.clock.now().get(),
            gossip: self.advertised.gossip,
            api: self.advertised.api,
            ingest: self.ingester.as_ref().map(|ingester| ingester.facts()),
            store: self.store.as_ref().map(store_facts),
        }
    }

    /// Whether any ingester is known to hold records for the stores.
    pub(crate) fn has_backlog(&self) -> bool {
        let roster = self.cluster.roster();
        roster.members.iter().any(|member| {
            member.is_alive() && member.facts.ingest.is_some_and(|ingest| ingest.backlog_bytes > 0)
        })
    }
}
