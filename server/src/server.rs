//! A node with its sockets: start it, and stop it cleanly.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::disk::RealDisk;
use oklog_common::time::SystemClock;
use tokio::net::TcpListener;
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::accept::Acceptor;
use crate::access::Access;
use crate::alerts::{self, Rules};
use crate::bound::{Bound, IngestPort, api_port, ingest_ports};
use crate::cluster::{Gossip, check_gossip, follow_clocks, introduce};
use crate::http::{self, App};
use crate::ingest::{SyslogPorts, serve_port_connection};
use crate::listen::Exposure;
use crate::retention::Ages;

use crate::node::{Environment, Folders, Node};
use crate::settings::ServerSettings;
use crate::store::consume;
use crate::{archive, cost, live, old_folder, repair, retention, truncation};

/// How long a stop waits for requests that are under way.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(2);
const FIRST_LISTING_TIMEOUT: Duration = Duration::from_secs(5);
const HANDOVER_POLL: Duration = Duration::from_millis(50);

/// The addresses that a server listens on. A node that only stores has no ingest ports.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Endpoints {
    pub api: SocketAddr,
    pub fast: Option<SocketAddr>,
    pub durable: Option<SocketAddr>,
    pub bulk: Option<SocketAddr>,
    /// What other nodes give as their peer.
    pub cluster: Option<SocketAddr>,
    pub syslog_tcp: Option<SocketAddr>,
    pub syslog_tls: Option<SocketAddr>,
    pub syslog_udp: Option<SocketAddr>,
}

/// A running ingester, store, or both. It needs tokio's multi-threaded runtime.
#[derive(Debug)]
pub struct Server {
    app: Arc<App>,
    endpoints: Endpoints,
    drain_timeout: Duration,
    fixed_settings: String,
    senders: TaskTracker,
    requests: TaskTracker,
    /// The store's pull, its upkeep, and the relay. They end with the requests.
    workers: TaskTracker,
    gossip: TaskTracker,
    stop_gossip: CancellationToken,
}

impl Server {
    /// Fails as [`Self::start`] would on a mistake in the settings. It binds no port and opens no folder.
    pub async fn check(settings: &ServerSettings) -> anyhow::Result<()> {
        Ages::new(settings)?;
        Rules::new(settings)?;
        let access = Access::new(settings)?;
        let exposure = Exposure::new(&settings.listeners, &access).await;
        for port in SyslogPorts::wanted(settings, &access)?.into_iter().flatten() {
            port.socket(exposure).await?;
        }
        api_port(settings).socket(exposure).await?;
        for (_, port) in ingest_ports(settings) {
            port.socket(exposure).await?;
        }
        check_gossip(settings, exposure).await?;
        settings.archive.iter().try_for_each(archive::check)
    }

    /// Takes up the tokens, secrets, certificates and alerts that `settings` name. On an error the old ones stay.
    pub fn reload(&self, settings: &ServerSettings) -> anyhow::Result<()> {
        let rules = Rules::new(settings)?;
        self.app.node.access.reload(settings)?;
        self.app.node.alerts.replace(rules);
        if fixed_part(settings) != self.fixed_settings {
            tracing::warn!("some of the changed settings take effect only with a restart");
        }
        Ok(())
    }

    /// Recovers the data folders, and returns once the node serves.
    pub async fn start(settings: ServerSettings) -> anyhow::Result<Self> {
        old_folder::refuse(&settings)?;
        let environment = Environment::new(&settings, Arc::new(RealDisk), Arc::new(SystemClock))?;
        let access = Arc::new(Access::new(&settings)?);
        let (own_settings, own_environment) = (settings.clone(), environment.clone());
        let folders =
            spawn_blocking(move || Folders::open(&own_settings, &own_environment)).await??;
        let ingester = folders.ingester.clone();
        let started = Self::serve(&settings, environment, folders, access).await;
        started.inspect_err(|_| ingester.iter().for_each(|ingester| ingester.close()))
    }

    async fn serve(
        settings: &ServerSettings,
        environment: Environment,
        folders: Folders,
        access: Arc<Access>,
    ) -> anyhow::Result<Self> {
        let bound = Bound::new(settings, &access).await?;
        let endpoints = bound.endpoints()?;
        let node = Arc::new(Node::new(settings, environment, folders, bound.advertised, access)?);
        let gossip = Gossip::new(Arc::clone(&node), bound.gossip, settings.node_folder())?;
        let server = Self {
            app: App::new(Arc::clone(&node)),
            endpoints,
            drain_timeout: settings.ingest.drain_timeout,
            fixed_settings: fixed_part(settings),
            senders: TaskTracker::new(),
            requests: TaskTracker::new(),
            workers: TaskTracker::new(),
            gossip: TaskTracker::new(),
            stop_gossip: CancellationToken::new(),
        };
        server.gossip.spawn(gossip.run(server.stop_gossip.clone()));
        server.start_workers(settings);
        // So that the first search knows what it needs of the archive.
        let _ = timeout(FIRST_LISTING_TIMEOUT, async {
            while node
                .archive
                .as_ref()
                .is_some_and(|archive| !archive.is_listed() && archive.note().is_none())
            {
                sleep(HANDOVER_POLL).await;
            }
        })
        .await;
        // The API comes first, because nodes that start together introduce themselves to each other.
        node.ingester.iter().for_each(|ingester| ingester.hold_back());
        server.serve_api(bound.api);
        let floor = introduce(&node).await;
        node.ingester.iter().for_each(|ingester| ingester.admit_from(floor));
        bound.ingest.into_iter().for_each(|port| server.serve_port(port));
        bound.syslog.serve(&server.app, &server.senders);
        Ok(server)
    }

    fn start_workers(&self, settings: &ServerSettings) {
        let (node, stop) = (|| Arc::clone(&self.app.node), || self.app.stopping.clone());
        self.workers.spawn(stop().run_until_cancelled_owned(live::keep_relaying(node())));
        self.workers.spawn(stop().run_until_cancelled_owned(truncation::keep_spreading(node())));
        self.workers.spawn(stop().run_until_cancelled_owned(cost::govern(node(), settings.search)));
        self.workers.spawn(stop().run_until_cancelled_owned(follow_clocks(node())));
        self.workers.spawn(alerts::keep_watch(node(), settings.node_folder().to_owned(), stop()));
        if let Some(store) = &self.app.node.store {
            self.workers.spawn(consume(node(), Arc::clone(store), stop()));
            self.workers
                .spawn(stop().run_until_cancelled_owned(repair::walk(node(), Arc::clone(store))));
            self.workers.spawn(stop().run_until_cancelled_owned(retention::keep_house(node())));
        }
        if let Some(compactor) = &self.app.node.compactor {
            self.workers.spawn(Arc::clone(compactor).run());
        }
        if let Some(archive) = &self.app.node.archive {
            self.workers.spawn(archive::keep_archiving(node(), Arc::clone(archive)));
        }
    }

    pub fn endpoints(&self) -> Endpoints {
        self.endpoints
    }

    fn serve_api(&self, listener: TcpListener) {
        let (stop, routes) = (self.app.stopping.clone(), http::api_routes(&self.app));
        let serve =
            move |connection| http::serve_connection(connection, routes.clone(), stop.clone());
        self.requests.spawn(
            Acceptor::new(&self.app.node, listener, &self.requests, &self.app.stopping).run(serve),
        );
    }

    fn serve_port(&self, IngestPort { mode, listener }: IngestPort) {
        let app = Arc::clone(&self.app);
        let serve = move |connection| serve_port_connection(Arc::clone(&app), mode, connection);
        let acceptor =
            Acceptor::new(&self.app.node, listener, &self.senders, &self.app.closing_intake);
        self.senders.spawn(acceptor.run(serve));
    }

    /// Closes the ingest ports and syncs every record taken. In a cluster it then
    /// waits, for a bounded time, until the stores have taken them.
    pub async fn stop(self) {
        let node = &self.app.node;
        let has_peers = node.cluster.roster().peers().next().is_some();
        self.app.closing_intake.cancel();
        if !has_peers {
            self.end_requests().await;
        }
        wait_for_connections(&self.senders).await;
        if let Some(ingester) = node.ingester.clone() {
            // A task that panicked has said so, and recovery copes with whatever it left.
            let _ = spawn_blocking(move || ingester.close()).await;
        }
        if has_peers {
            self.hand_over().await;
            self.end_requests().await;
        }
        node.compactor.iter().for_each(|compactor| compactor.stop.cancel());
        self.stop_gossip.cancel();
        for tasks in [self.gossip, self.workers] {
            tasks.close();
            tasks.wait().await;
        }
    }

    async fn end_requests(&self) {
        self.app.stopping.cancel();
        wait_for_connections(&self.requests).await;
    }

    async fn hand_over(&self) {
        let node = &self.app.node;
        let taken = async {
            while !node.ingest_views().is_empty() && node.cluster.roster().stall().is_none() {
                sleep(HANDOVER_POLL).await;
            }
        };
        if timeout(self.drain_timeout, taken).await.is_err() || !node.ingest_views().is_empty() {
            tracing::warn!(
                "stopping with records that no store has taken; they are on disk, and searchable again once this node is back"
            );
        }
    }
}

/// The settings that a reload leaves as they are, in a form that can be compared.
fn fixed_part(settings: &ServerSettings) -> String {
    let mut fixed = settings.clone();
    (fixed.access.tokens, fixed.access.cluster_secrets, fixed.access.tls) = Default::default();
    fixed.alerts.clear();
    format!("{fixed:?}")
}

async fn wait_for_connections(connections: &TaskTracker) {
    connections.close();
    if timeout(REQUEST_TIMEOUT, connections.wait()).await.is_err() {
        tracing::warn!("stopping with {} connections still busy", connections.len());
    }
}
