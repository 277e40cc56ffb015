//! The parts of a node, wired together, with no sockets.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use oklog_common::disk::Disk;
use oklog_common::id::NodeId;
use oklog_common::time::{Clock, UnixMillis};

use crate::accept::Complaints;
use crate::access::{Access, Tls};
use crate::alerts::{Alerts, Rules};
use crate::archive::{Archive, ArchiveShare, Division, Holding};
use crate::arrival::ArrivalWindow;
use crate::cluster::{Advertised, Cluster, Facts, Member, StoreFacts, clock_note};
use crate::compaction::Compactor;
use crate::cost::Accounts;
use crate::ingest::{IngestView, Ingester};
use crate::live::{Relay, Ring};
use crate::memory::MemoryBudget;
use crate::metrics::Metrics;
use crate::reader::{Frontier, Ledger};
use crate::repair::Repairer;
use crate::retention::{Ages, Horizon, Visibility};
use crate::search::{Holder, Searcher, Snapshot};
use crate::segment::Layout;
use crate::settings::{Limits, Role, ServerSettings};
use crate::store::{Catalog, Store};
use crate::truncation::Truncations;

/// What every part of a node uses to reach the world.
#[derive(Clone, Debug)]
pub(crate) struct Environment {
    pub disk: Arc<dyn Disk>,
    pub clock: Arc<dyn Clock>,
    pub metrics: Arc<Metrics>,
    pub window: Duration,
    pub ages: Arc<Ages>,
    pub truncations: Arc<Truncations>,
}

impl Environment {
    pub(crate) fn new(
        settings: &ServerSettings,
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
    ) -> anyhow::Result<Self> {
        let (metrics, ages) = (Arc::new(Metrics::new()), Arc::new(Ages::new(settings)?));
        let truncations = Arc::new(Truncations::new(Arc::clone(&disk)));
        Ok(Self { disk, clock, metrics, window: settings.cluster.window, ages, truncations })
    }

    pub(crate) fn window_at(&self, time: UnixMillis) -> ArrivalWindow {
        ArrivalWindow::at(time, self.window)
    }
}

#[derive(Debug)]
pub(crate) struct Node {
    /// Made of its folders' IDs, so that a node that has lost either is a new one.
    pub id: NodeId,
    pub environment: Environment,
    pub ingester: Option<Arc<Ingester>>,
    pub store: Option<Arc<Store>>,
    pub compactor: Option<Arc<Compactor>>,
    pub archive: Option<Arc<Archive>>,
    pub searcher: Searcher,
    pub cluster: Cluster,
    pub repairer: Repairer,
    pub relay: Relay,
    pub frontier: Frontier,
    pub ledger: Ledger,
    pub accounts: Accounts,
    pub access: Arc<Access>,
    pub limits: Limits,
    pub memory: MemoryBudget,
    pub complaints: Complaints,
    pub alerts: Alerts,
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
        let store = (settings.role != Role::Ingest)
            .then(|| Store::open(settings.store.clone(), environment.clone()));
        let store = store
            .transpose()
            .with_context(|| format!("cannot use the folder {}", settings.store.path.display()))?;
        environment.truncations.load(settings.node_folder())?;
        // Last, because its thread would outlive a later failure, and keep the folder locked.
        let ingester = (settings.role != Role::Store)
            .then(|| Ingester::open(settings.ingest.clone(), environment.clone()));
        let ingester = ingester
            .transpose()
            .with_context(|| format!("cannot use the folder {}", settings.ingest.path.display()))?;
        Ok(Self { ingester, store: store.map(Arc::new) })
    }
}

impl Node {
    pub(crate) fn new(
        settings: &ServerSettings,
        environment: Environment,
        Folders { ingester, store }: Folders,
        advertised: Advertised,
        access: Arc<Access>,
    ) -> anyhow::Result<Self> {
        let ids = ingester
            .iter()
            .map(|ingester| ingester.node())
            .chain(store.iter().map(|store| store.node()));
        let id = NodeId::from_bits(ids.fold(0, |bits, id| bits ^ id.to_bits()));
        let own = Facts {
            node: id,
            version: 0,
            clock: environment.clock.now(),

            gossip: advertised.gossip,
            api: advertised.api,
            tls_name: None,
            ingest: None,
            store: None,
        };
        let compactor = store
            .as_ref()
            .map(|store| Compactor::new(Arc::clone(store), Layout::STANDARD))
            .transpose()?
            .map(Arc::new);
        let archive = settings
            .archive
            .as_ref()
            .zip(compactor.clone())
            .map(|(settings, compactor)| Archive::open(settings, id, compactor));
        let empty_ring = || Arc::new(Ring::new(Arc::clone(&environment.clock)));
        Ok(Self {
            id,
            compactor,
            archive: archive.transpose()?.map(Arc::new),

            searcher: Searcher::new(Arc::clone(&environment.metrics))?,
            cluster: Cluster::new(settings.cluster.clone(), own, Arc::clone(&access))?,
            access,
            limits: settings.limits,
            memory: MemoryBudget::new(&settings.limits, &environment.metrics.memory),
            complaints: Complaints::default(),
            alerts: Alerts::new(Rules::new(settings)?),
            repairer: Repairer::default(),
            relay: Relay::new(
                ingester
                    .as_ref()
                    .map_or_else(empty_ring, |ingester| Arc::clone(ingester.tail_ring())),
            ),
            frontier: Frontier::default(),
            ledger: Ledger::new(),
            accounts: Accounts::default(),
            environment,
            ingester,
            store,
            advertised,
        })
    }

    /// Everything that this node holds, and what it needs of the archive if it is alone.
    pub(crate) fn snapshot(&self) -> Snapshot {
        // In this order a commit in between shows records twice, which merging
        // hides. In the other order it would show them nowhere.
        let (ingest, store) = (self.ingest_views(), self.catalog());
        let holdings = vec![Holding { store: self.id, horizon: store.horizon }];
        let archive = self.archive_share(&Division { holdings, readers: vec![self.id] });
        Snapshot { ingest, store, archive, ..Snapshot::empty(self.visibility()) }
    }

    /// Its share in a search of the cluster, as one kind of holder.
    pub(crate) fn snapshot_as(&self, holder: &Holder) -> Snapshot {
        let empty = Snapshot::empty(self.visibility());
        match holder {
            Holder::Ingester => Snapshot { ingest: self.ingest_views(), ..empty },
            Holder::Store => Snapshot { store: self.catalog(), ..empty },
            Holder::Archive(division) => {
                Snapshot { archive: self.archive_share(division), ..empty }
            }
        }
    }

    fn archive_share(&self, division: &Division) -> ArchiveShare {
        self.archive.as_ref().map(|archive| archive.share(division)).unwrap_or_default()
    }

    pub(crate) fn visibility(&self) -> Visibility {
        let by_wall_clock = || Visibility::new(&self.environment, self.environment.clock.now());
        self.store.as_ref().map_or_else(by_wall_clock, |store| store.visibility())
    }

    /// What an operator should know of this node, and is too long for gossip.
    pub(crate) fn notes(&self) -> Vec<String> {
        let mut notes =
            Vec::from_iter(self.ingester.iter().flat_map(|ingester| ingester.skew.notes()));
        notes.extend(self.store.iter().flat_map(|store| store.notes()));
        notes.extend(self.compactor.iter().flat_map(|compactor| compactor.note()));
        notes.extend(self.archive.iter().flat_map(|archive| archive.note()));
        notes.extend(self.store.as_ref().and_then(|_| self.missing_archive()));
        notes.extend(clock_note(self));
        notes
    }

    /// Set if records that are within their age have moved to an archive that no store is given.
    pub(crate) fn missing_archive(&self) -> Option<String> {
        let roster = self.cluster.roster();
        if self.archive.is_some() || roster.archivists().any(|store| store.node() != self.id) {
            return None;
        }
        let others = roster.stores().filter_map(Member::store).map(|store| store.horizon);
        let horizon = others.fold(self.catalog().horizon, Horizon::max);
        let is_needed = horizon.archived_by > UnixMillis::MIN
            && horizon.held_from > self.visibility().earliest_arrival();
        is_needed.then(|| {
            format!(
                "records that arrived before {} have moved to an archive; start the stores with its --archive",
                horizon.held_from
            )
        })
    }

    pub(crate) fn ingest_views(&self) -> Vec<IngestView> {
        self.ingester.as_ref().map(|ingester| ingester.snapshot()).unwrap_or_default()
    }

    pub(crate) fn catalog(&self) -> Arc<Catalog> {
        self.store.as_ref().map(|store| store.snapshot()).unwrap_or_default()
    }

    /// Gossip fills in the load.
    pub(crate) fn facts(&self) -> Facts {
        let (catalog, now) = (self.catalog(), self.environment.clock.now());
        let oldest_arrival = catalog.oldest_arrival();
        self.environment
            .metrics
            .oldest_arrival
            .set(oldest_arrival.unwrap_or(now).get() as i64 / 1000);
        let store_facts = |store: &Arc<Store>| StoreFacts {
            stored_bytes: catalog.bytes,
            oldest_arrival,
            horizon: catalog.horizon,
            has_archive: self.archive.is_some(),
            coverage: store.coverage(),
            short_segments: self.repairer.short_segments().max(catalog.damaged_count()),
            is_draining: store.is_draining(),
            is_drained: store.is_drained(),
        };
        Facts {
            node: self.id,
            version: now.get(),
            clock: now,
            gossip: self.advertised.gossip,
            api: self.advertised.api,
            tls_name: self.access.tls.as_ref().and_then(Tls::name),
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
