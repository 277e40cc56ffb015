//! The parts of a node, wired together, with no sockets.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use oklog_common::disk::Disk;
use oklog_common::id::NodeId;
use oklog_common::supervisor::Supervisor;
use oklog_common::time::{Clock, UnixMillis};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::accept::Complaints;
use crate::access::{Access, Tls};
use crate::alerts::{Alerts, Rules};
use crate::archive::{Archive, ArchiveShare, Division, Holding};
use crate::arrival::ArrivalWindow;
use crate::cluster::{
    Advertised, Cluster, Facts, Fork, Incarnation, Lineage, Member, PeersClock, StoreFacts,
    clock_note,
};
use crate::compaction::Compactor;
use crate::cost::Accounts;
use crate::folders::{Folders, Leftover};
use crate::identity::{SharedId, node_id};
use crate::ingest::{IngestView, Ingester};
use crate::live::{Relay, Ring};
use crate::memory::MemoryBudget;
use crate::metrics::Metrics;
use crate::reader::{Frontier, Ledger, Passes};
use crate::repair::Repairer;
use crate::retention::{Ages, Horizon, Visibility};
use crate::search::{Holder, Searcher, Snapshot};
use crate::segment::Layout;
use crate::settings::{Limits, ServerSettings};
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
    pub peers_clock: Arc<PeersClock>,
    pub supervisor: Arc<Supervisor>,
    /// Tells gossip that a folder has taken records or run empty, which peers should hear before this node dies.
    pub records_moved: Arc<Notify>,
}

impl Environment {
    pub(crate) fn new(
        settings: &ServerSettings,
        disk: Arc<dyn Disk>,
        clock: Arc<dyn Clock>,
    ) -> anyhow::Result<Self> {
        let (metrics, ages) = (Arc::new(Metrics::new()), Arc::new(Ages::new(settings)?));
        let truncations = Arc::new(Truncations::new(Arc::clone(&disk)));
        Ok(Self {
            disk,
            clock,
            metrics,
            window: settings.cluster.window,
            ages,
            truncations,
            peers_clock: Arc::default(),
            supervisor: Arc::default(),
            records_moved: Arc::default(),
        })
    }

    pub(crate) fn window_at(&self, time: UnixMillis) -> ArrivalWindow {
        ArrivalWindow::at(time, self.window)
    }
}

#[derive(Debug)]
pub(crate) struct Node {
    id: Arc<SharedId>,
    /// The ID that this process gave up, if it has taken a new one.
    former_id: Mutex<Option<NodeId>>,
    pub incarnation: Incarnation,
    /// The node has introduced itself to its peers, and takes records.
    pub has_started: AtomicBool,
    leftover: Leftover,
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
    pub passes: Passes,
    pub accounts: Accounts,
    pub access: Arc<Access>,
    pub limits: Limits,
    pub memory: MemoryBudget,
    pub complaints: Complaints,
    pub alerts: Alerts,
    advertised: Advertised,
}

impl Node {
    pub(crate) fn new(
        settings: &ServerSettings,
        environment: Environment,
        Folders { ingester, store, leftover }: Folders,
        advertised: Advertised,
        access: Arc<Access>,
    ) -> anyhow::Result<Self> {
        let id = Arc::new(SharedId::new(id_of(ingester.as_deref(), store.as_deref())));
        let own = Facts {
            node: id.get(),
            version: 0,
            clock: environment.clock.now(),

            gossip: advertised.gossip,
            api: advertised.api,
            tls_name: None,
            ingest: None,
            store: None,
            lineage: None,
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
            .map(|(settings, compactor)| Archive::open(settings, Arc::clone(&id), compactor));
        let empty_ring = || Arc::new(Ring::new(Arc::clone(&environment.clock)));
        Ok(Self {
            id,
            former_id: Mutex::default(),
            incarnation: Incarnation::starting_at(environment.clock.now()),
            has_started: AtomicBool::new(false),
            leftover,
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
            passes: Passes::load(
                &environment.disk,
                settings.node_folder(),
                environment.clock.now(),
            ),
            accounts: Accounts::default(),
            environment,
            ingester,
            store,
            advertised,
        })
    }

    pub(crate) fn id(&self) -> NodeId {
        self.id.get()
    }

    /// Gives the forked folders new IDs. Peers then treat the old node as missing, and repair
    /// makes its copies anew. This blocks on the disk.
    pub(crate) fn take_new_identity(&self, fork: Fork) {
        self.ingester.iter().filter(|_| fork.ingest).for_each(|ingester| ingester.take_new_id());
        self.store.iter().filter(|_| fork.store).for_each(|store| store.take_new_id());
        *self.former_id.lock() = Some(self.id());
        self.id.set(id_of(self.ingester.as_deref(), self.store.as_deref()));
    }

    /// Everything that this node holds, and what it needs of the archive if it is alone.
    pub(crate) fn snapshot(&self) -> Snapshot {
        // In this order a commit in between shows records twice, which merging
        // hides. In the other order it would show them nowhere.
        let (ingest, store) = (self.ingest_views(), self.catalog());
        let holdings = vec![Holding { store: self.id(), horizon: store.horizon }];
        let archive = self.archive_share(&Division { holdings, readers: vec![self.id()] });
        let unread = self.unread_folder();
        Snapshot { ingest, store, archive, unread, ..Snapshot::empty(self.visibility()) }
    }

    /// Its share in a search of the cluster, as one kind of holder.
    pub(crate) fn snapshot_as(&self, holder: &Holder) -> Snapshot {
        let empty = Snapshot { unread: self.unread_folder(), ..Snapshot::empty(self.visibility()) };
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

    /// Why answers lack the records of a folder that an earlier role left behind.
    fn unread_folder(&self) -> Option<String> {
        match &self.leftover {
            Leftover::Stuck(problem) => Some(problem.clone()),
            // In a cluster the roster accounts for the folder, which may be another process's.
            Leftover::UnreadStore(problem) if self.cluster.roster().stores().next().is_none() => {
                Some(problem.clone())
            }
            _ => None,
        }
    }

    pub(crate) fn visibility(&self) -> Visibility {
        let Environment { clock, peers_clock, .. } = &self.environment;
        let without_store = || Visibility::new(&self.environment, peers_clock.bound(&**clock));
        self.store.as_ref().map_or_else(without_store, |store| store.visibility())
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
        notes.extend(self.unread_folder());
        notes.extend(self.sickness());
        notes
    }

    /// Set if records that are within their age have moved to an archive that no store is given.
    pub(crate) fn missing_archive(&self) -> Option<String> {
        let roster = self.cluster.roster();
        if self.archive.is_some() || roster.archivists().any(|store| store.node() != self.id()) {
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
            node: self.id(),
            version: now.get(),
            clock: now,
            gossip: self.advertised.gossip,
            api: self.advertised.api,
            tls_name: self.access.tls.as_ref().and_then(Tls::name),
            ingest: self.ingester.as_ref().map(|ingester| ingester.facts()),
            store: self.store.as_ref().map(store_facts),
            lineage: Some(self.lineage()),
        }
    }

    fn lineage(&self) -> Lineage {
        Lineage {
            incarnation: self.incarnation,
            ingest: self.ingester.as_ref().map(|ingester| ingester.marks()),
            store: self.store.as_ref().map(|store| store.marks()),
            emptied: match self.leftover {
                Leftover::Emptied(marks) => Some(marks),
                _ => None,
            },
            former_id: *self.former_id.lock(),
            is_starting: !self.has_started.load(Relaxed) || self.cluster.is_out_of_touch(),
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

fn id_of(ingester: Option<&Ingester>, store: Option<&Store>) -> NodeId {
    node_id(ingester.map(Ingester::node), store.map(Store::node))
}
