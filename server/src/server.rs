//! A node with its sockets: start it, and stop it cleanly.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::address::{API_PORT, BULK_PORT, DURABLE_PORT, FAST_PORT};
use oklog_common::api::Mode;
use oklog_common::disk::RealDisk;
use oklog_common::time::SystemClock;
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::cluster::{Advertised, Gossip, bind_gossip};
use crate::http::{self, App};
use crate::ingest::serve_port_connection;
use crate::listen::{Port, accept_connections};

use crate::node::{Environment, Folders, Node};
use crate::settings::{Role, ServerSettings};
use crate::store::consume;
use crate::{archive, live, repair, retention};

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
}

/// A running ingester, store, or both. It needs tokio's multi-threaded runtime.
#[derive(Debug)]
pub struct Server {
    app: Arc<App>,
    endpoints: Endpoints,
    drain_timeout: Duration,
    senders: TaskTracker,
    requests: TaskTracker,
    /// The store's pull, its upkeep, and the relay. They end with the requests.
    workers: TaskTracker,
    gossip: TaskTracker,
    stop_gossip: CancellationToken,
}

impl Server {
    /// Recovers the data folders, and returns once the node serves.
    pub async fn start(settings: ServerSettings) -> anyhow::Result<Self> {
        let environment = Environment::new(&settings, Arc::new(RealDisk), Arc::new(SystemClock))?;
        let (own_settings, own_environment) = (settings.clone(), environment.clone());
        let folders =
            spawn_blocking(move || Folders::open(&own_settings, &own_environment)).await??;
        let ingester = folders.ingester.clone();
        let started = Self::serve(&settings, environment, folders).await;
        started.inspect_err(|_| ingester.iter().for_each(|ingester| ingester.close()))
    }

    async fn serve(
        settings: &ServerSettings,
        environment: Environment,
        folders: Folders,
    ) -> anyhow::Result<Self> {
        let bound = Bound::new(settings).await?;
        let endpoints = bound.endpoints()?;
        let node = Arc::new(Node::new(settings, environment, folders, bound.advertised)?);
        let folder = if settings.role == Role::Ingest {
            &settings.ingest.path
        } else {
            &settings.store.path
        };
        let gossip = Gossip::new(Arc::clone(&node), bound.gossip, folder)?;
        let server = Self {
            app: App::new(Arc::clone(&node)),
            endpoints,
            drain_timeout: settings.ingest.drain_timeout,
            senders: TaskTracker::new(),
            requests: TaskTracker::new(),
            workers: TaskTracker::new(),
            gossip: TaskTracker::new(),
            stop_gossip: CancellationToken::new(),
        };
        server.gossip.spawn(gossip.run(server.stop_gossip.clone()));
        server.start_workers();
        // So that the first search is not partial for want of it.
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
        server.serve_api(bound.api);
        bound.ingest.into_iter().for_each(|port| server.serve_port(port));
        Ok(server)
    }

    fn start_workers(&self) {
        let (node, stop) = (|| Arc::clone(&self.app.node), || self.app.stopping.clone());
        self.workers.spawn(stop().run_until_cancelled_owned(live::keep_relaying(node())));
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
            move |socket, peer| http::serve_connection(socket, peer, routes.clone(), stop.clone());
        self.requests.spawn(accept_connections(
            listener,
            self.requests.clone(),
            self.app.stopping.clone(),
            serve,
        ));
    }

    fn serve_port(&self, IngestPort { mode, listener }: IngestPort) {
        let app = Arc::clone(&self.app);
        let serve = move |socket, peer| serve_port_connection(Arc::clone(&app), mode, socket, peer);
        self.senders.spawn(accept_connections(
            listener,
            self.senders.clone(),
            self.app.closing_intake.clone(),
            serve,
        ));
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

async fn wait_for_connections(connections: &TaskTracker) {
    connections.close();
    if timeout(REQUEST_TIMEOUT, connections.wait()).await.is_err() {
        tracing::warn!("stopping with {} connections still busy", connections.len());
    }
}

struct IngestPort {
    mode: Mode,
    listener: TcpListener,
}

struct Bound {
    api: TcpListener,
    ingest: Vec<IngestPort>,
    gossip: Option<UdpSocket>,
    advertised: Advertised,
}

impl Bound {
    async fn new(settings: &ServerSettings) -> anyhow::Result<Self> {
        let bind = |flag, address, default_port| {
            Port { flag, address, default_port }.bind(settings.allow_anonymous)
        };
        let listeners = &settings.listeners;
        let api = bind("--api", listeners.api.as_ref(), API_PORT).await?;
        let mut ingest = Vec::new();
        if settings.role != Role::Store {
            for (mode, flag, address, default_port) in [
                (Mode::Fast, "--ingest.fast", &listeners.fast, FAST_PORT),
                (Mode::Durable, "--ingest.durable", &listeners.durable, DURABLE_PORT),
                (Mode::Bulk, "--ingest.bulk", &listeners.bulk, BULK_PORT),
            ] {
                ingest.push(IngestPort {
                    mode,
                    listener: bind(flag, address.as_ref(), default_port).await?,
                });
            }
        }
        let (gossip, advertised) = bind_gossip(settings, api.local_addr()?).await?;
        Ok(Self { api, ingest, gossip, advertised })
    }

    fn endpoints(&self) -> std::io::Result<Endpoints> {
        let port = |mode| {
            self.ingest
                .iter()
                .find(|port| port.mode == mode)
                .map(|port| port.listener.local_addr())
                .transpose()
        };
        Ok(Endpoints {
            api: self.api.local_addr()?,
            fast: port(Mode::Fast)?,
            durable: port(Mode::Durable)?,
            bulk: port(Mode::Bulk)?,
            cluster: self.gossip.as_ref().map(|_| self.advertised.gossip),
        })
    }
}
