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
use crate::cluster::{Gossip, check_gossip, follow_clocks, learn_releases};
use crate::folders::Folders;
use crate::http::{self, App};
use crate::ingest::{SyslogPorts, serve_port_connection};
use crate::listen::Exposure;
use crate::retention::Ages;

use crate::node::{Environment, Node};
use crate::settings::ServerSettings;
use crate::store::consume;
use crate::{archive, cost, health, joining, live, old_folder, repair, retention, truncation};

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
        node.ingester.iter().for_each(|ingester| ingester.hold_back());
        server.start_workers(settings);
        server.supervise(&server.gossip, "gossip", gossip.run(server.stop_gossip.clone()));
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
        server.serve_api(bound.api);
        joining::join(&node).await;
        bound.ingest.into_iter().for_each(|port| server.serve_port(port));
        bound.syslog.serve(&server.app, &server.senders);
        Ok(server)
    }

    fn supervise(
        &self,
        tasks: &TaskTracker,
        name: &'static str,
        work: impl Future<Output: Send> + Send + 'static,
    ) {
        tasks.spawn(self.app.node.environment.supervisor.run(name, work));
    }

    /// Starts a worker that may be dropped at any await.
    fn run_until_stop(&self, name: &'static str, work: impl Future<Output = ()> + Send + 'static) {
        let work = self.app.stopping.clone().run_until_cancelled_owned(work);
        self.supervise(&self.workers, name, work);
    }

    fn start_workers(&self, settings: &ServerSettings) {
        let (node, stop) = (|| Arc::clone(&self.app.node), || self.app.stopping.clone());
        self.run_until_stop("relay", live::keep_relaying(node()));
        self.run_until_stop("truncation", truncation::keep_spreading(node()));
        self.run_until_stop("search governor", cost::govern(node(), settings.search));
        self.run_until_stop("clock", follow_clocks(node()));
        self.run_until_stop("release", learn_releases(node()));
        self.run_until_stop("joining", joining::keep_rejoining(node()));
        self.run_until_stop("disk probe", health::probe_disks(node()));
        let alerts = alerts::keep_watch(node(), settings.node_folder().to_owned(), stop());
        self.supervise(&self.workers, "alert", alerts);
        if let Some(store) = &self.app.node.store {
            self.supervise(&self.workers, "store", consume(node(), Arc::clone(store), stop()));
            self.run_until_stop("repair", repair::Scheduler::new(node(), Arc::clone(store)).run());
            self.run_until_stop("retention", retention::keep_house(node()));
        }
        if let Some(compactor) = &self.app.node.compactor {
            self.supervise(&self.workers, "compaction", Arc::clone(compactor).run());
        }
        if let Some(archive) = &self.app.node.archive {
            let archiving = archive::keep_archiving(node(), Arc::clone(archive));
            self.supervise(&self.workers, "archive", archiving);
        }
    }

    /// Resolves if a background worker dies. The server must then be stopped, and started anew.
    pub async fn failed(&self) -> anyhow::Error {
        anyhow::Error::msg(self.app.node.environment.supervisor.failed().await)
    }

    /// False once a worker has died, or while the node is stuck. `/health` says the same.
    pub fn is_healthy(&self) -> bool {
        self.app.node.sickness().is_none()
    }

    pub fn endpoints(&self) -> Endpoints {
        self.endpoints
    }

    fn serve_api(&self, listener: TcpListener) {
        let (stop, routes) = (self.app.stopping.clone(), http::api_routes(&self.app));
        let serve =
            move |connection| http::serve_connection(connection, routes.clone(), stop.clone());
        let acceptor = Acceptor::new(&self.app.node, listener, &self.requests, &self.app.stopping);
        self.supervise(&self.requests, "API listener", acceptor.run(serve));
    }

    fn serve_port(&self, IngestPort { mode, listener }: IngestPort) {
        let app = Arc::clone(&self.app);
        let serve = move |connection| serve_port_connection(Arc::clone(&app), mode, connection);
        let acceptor =
            Acceptor::new(&self.app.node, listener, &self.senders, &self.app.closing_intake);
        self.supervise(&self.senders, "ingest listener", acceptor.run(serve));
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
        if let Some(archive) = &node.archive {
            archive.wait_for_requests().await;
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
    (fixed.alerts, fixed.webhook_proxy) = Default::default();
    format!("{fixed:?}")
}

async fn wait_for_connections(connections: &TaskTracker) {
    connections.close();
    if timeout(REQUEST_TIMEOUT, connections.wait()).await.is_err() {
        tracing::warn!("stopping with {} connections still busy", connections.len());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    async fn a_worker_that_dies_fails_the_server_and_its_health_routes() {
        let folder = tempfile::tempdir().unwrap();
        let mut settings = ServerSettings::new(folder.path());
        settings.role = crate::Role::Store;
        let any_port = || Some(SocketAddr::from(([127, 0, 0, 1], 0)).into());
        (settings.listeners.api, settings.listeners.cluster) = (any_port(), any_port());
        let server = Server::start(settings).await.unwrap();
        let client = reqwest::Client::builder().no_proxy().tls_certs_only([]).build().unwrap();
        let status_of = async |route| {
            let url = format!("http://{}/{route}", server.endpoints().api);
            client.get(url).send().await.unwrap().status().as_u16()
        };
        assert_eq!([status_of("health").await, status_of("ready").await], [200, 200]);

        server.run_until_stop("doomed", async { panic!("on purpose") });
        assert!(server.failed().await.to_string().contains("the doomed worker"));
        assert!(!server.is_healthy());
        assert_eq!([status_of("health").await, status_of("ready").await], [503, 503]);
        server.stop().await;
    }
}
