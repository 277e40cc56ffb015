//! A node with its sockets: start it, and stop it cleanly.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::address::{API_PORT, BULK_PORT, DURABLE_PORT, FAST_PORT};
use oklog_common::api::Mode;
use oklog_common::disk::RealDisk;
use oklog_common::time::SystemClock;
use tokio::net::TcpListener;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::http::{self, App};
use crate::ingest::serve_port_connection;
use crate::listen::{Port, accept_connections};
use crate::metrics::Metrics;
use crate::node::{Environment, Node};
use crate::settings::ServerSettings;
use crate::store::consume;

/// How long a stop waits for requests that are under way.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// The addresses that a server listens on.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Endpoints {
    pub api: SocketAddr,
    pub fast: SocketAddr,
    pub durable: SocketAddr,
    pub bulk: SocketAddr,
}

/// A running ingester and store. It needs tokio's multi-threaded runtime.
#[derive(Debug)]
pub struct Server {
    app: Arc<App>,
    endpoints: Endpoints,
    connections: TaskTracker,
    consumer: JoinHandle<()>,
    stop_consumer: CancellationToken,
}

impl Server {
    /// Recovers the data folders, and returns once the node serves.
    pub async fn start(settings: ServerSettings) -> anyhow::Result<Self> {
        let environment = Environment {
            disk: Arc::new(RealDisk),
            clock: Arc::new(SystemClock),
            metrics: Arc::new(Metrics::new()),
        };
        let node_settings = settings.clone();
        let node = spawn_blocking(move || Node::open(&node_settings, environment)).await??;
        let bound = Bound::new(&settings).await.inspect_err(|_| node.ingester.close())?;
        let endpoints = bound.endpoints()?;

        let stop_consumer = CancellationToken::new();
        let consumer =
            consume(Arc::clone(&node.store), Arc::clone(&node.ingester), stop_consumer.clone());
        let consumer = tokio::spawn(consumer);
        let app = App::new(node, CancellationToken::new());
        let server =
            Self { app, endpoints, connections: TaskTracker::new(), consumer, stop_consumer };
        server.serve_api(bound.api);
        server.serve_port(bound.fast, Mode::Fast);
        server.serve_port(bound.durable, Mode::Durable);
        server.serve_port(bound.bulk, Mode::Bulk);
        Ok(server)
    }

    pub fn endpoints(&self) -> Endpoints {
        self.endpoints
    }

    fn serve_api(&self, listener: TcpListener) {
        let (app, routes) = (Arc::clone(&self.app), http::api_routes(&self.app));
        let serve = move |socket, peer| {
            let (app, routes) = (Arc::clone(&app), routes.clone());
            async move { http::serve_connection(socket, peer, routes, &app).await }
        };
        let stop = self.app.stopping.clone();
        self.connections.spawn(accept_connections(listener, self.connections.clone(), stop, serve));
    }

    fn serve_port(&self, listener: TcpListener, mode: Mode) {
        let app = Arc::clone(&self.app);
        let serve = move |socket, peer| serve_port_connection(Arc::clone(&app), mode, socket, peer);
        let stop = self.app.stopping.clone();
        self.connections.spawn(accept_connections(listener, self.connections.clone(), stop, serve));
    }

    /// Closes the ports, lets requests end, and syncs every record taken.
    pub async fn stop(self) {
        self.app.stopping.cancel();
        self.connections.close();
        if tokio::time::timeout(DRAIN_TIMEOUT, self.connections.wait()).await.is_err() {
            tracing::warn!("stopping with {} connections still busy", self.connections.len());
        }
        self.stop_consumer.cancel();
        let ingester = Arc::clone(&self.app.node.ingester);
        // A task that panicked has said so, and recovery copes with whatever it left.
        let _ = spawn_blocking(move || ingester.close()).await;
        let _ = self.consumer.await;
    }
}

struct Bound {
    api: TcpListener,
    fast: TcpListener,
    durable: TcpListener,
    bulk: TcpListener,
}

impl Bound {
    async fn new(settings: &ServerSettings) -> anyhow::Result<Self> {
        let bind = |flag, address, default_port| {
            Port { flag, address, default_port }.bind(settings.allow_anonymous)
        };
        let listeners = &settings.listeners;
        Ok(Self {
            api: bind("--api", listeners.api.as_ref(), API_PORT).await?,
            fast: bind("--ingest.fast", listeners.fast.as_ref(), FAST_PORT).await?,
            durable: bind("--ingest.durable", listeners.durable.as_ref(), DURABLE_PORT).await?,
            bulk: bind("--ingest.bulk", listeners.bulk.as_ref(), BULK_PORT).await?,
        })
    }

    fn endpoints(&self) -> std::io::Result<Endpoints> {
        Ok(Endpoints {
            api: self.api.local_addr()?,
            fast: self.fast.local_addr()?,
            durable: self.durable.local_addr()?,
            bulk: self.bulk.local_addr()?,
        })
    }
}
