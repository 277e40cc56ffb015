//! `oklog ingeststore`, `oklog ingest` and `oklog store`.

use std::path::PathBuf;

use clap::Args;
use oklog_server::{AlertRule, Endpoints, Role, Server, ServerSettings};

use tokio::signal::unix::{SignalKind, signal};

use crate::failure::{Failure, Outcome, tell};
use crate::flags::access::AccessArgs;
use crate::flags::old::OldArgs;
use crate::flags::server::{IngesterArgs, NodeArgs, ServerArgs, StorageArgs};
use crate::process::{self, StopSignals};
use crate::systemd::Systemd;

/// The flags that every server role has and `oklog up` lacks.
#[derive(Debug, Args)]
struct ServiceArgs {
    /// The folder that holds the ingest and store folders
    #[arg(long, value_name = "DIR", default_value = "data")]
    data_dir: PathBuf,
    /// Check the flags, the config and the files that they name, and exit
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    access: AccessArgs,
    #[command(flatten)]
    old: OldArgs,
}

/// Run a server that takes logs in, stores them, and answers searches
#[derive(Debug, Args)]
pub(crate) struct IngestStoreArgs {
    #[command(flatten)]
    service: ServiceArgs,
    #[command(flatten)]
    server: ServerArgs,
}

/// Run a node that takes logs in, and holds them until a cluster's stores have them
#[derive(Debug, Args)]
pub(crate) struct IngestArgs {
    #[command(flatten)]
    service: ServiceArgs,
    #[command(flatten)]
    node: NodeArgs,
    #[command(flatten)]
    ingest: IngesterArgs,
}

/// Run a node that stores what a cluster's ingesters take in
#[derive(Debug, Args)]
pub(crate) struct StoreArgs {
    #[command(flatten)]
    service: ServiceArgs,
    #[command(flatten)]
    node: NodeArgs,
    #[command(flatten)]
    store: StorageArgs,
}

/// Starts the server, and logs its addresses. With port 0, the log is how to learn the port.
pub(crate) async fn start(settings: ServerSettings) -> anyhow::Result<Server> {
    process::raise_descriptor_limit();
    #[cfg(target_env = "gnu")]
    tokio::spawn(crate::allocator::keep_trimming());
    let server = Server::start(settings).await?;
    let Endpoints { api, fast, durable, bulk, cluster, syslog_tcp, syslog_tls, syslog_udp, .. } =
        server.endpoints();
    tracing::info!(%api, fast = fast.map(display), durable = durable.map(display), bulk = bulk.map(display), cluster = cluster.map(display),
        syslog_tcp = syslog_tcp.map(display), syslog_tls = syslog_tls.map(display), syslog_udp = syslog_udp.map(display), "listening");
    Ok(server)
}

/// The settings that one role's flags produce.
pub(crate) struct Launch {
    settings: ServerSettings,
    debug: bool,
    only_checks: bool,
    old: OldArgs,
}

impl Launch {
    pub(crate) fn with_alerts(mut self, alerts: Vec<AlertRule>) -> Self {
        self.settings.alerts = alerts;
        self
    }
}

impl ServiceArgs {
    fn launch(&self, node: &NodeArgs, role: Role, mut settings: ServerSettings) -> Launch {
        settings.role = role;
        self.access.apply(&mut settings.access);
        Launch { settings, debug: node.debug, only_checks: self.check, old: self.old.clone() }
    }
}

impl IngestStoreArgs {
    pub(crate) fn launch(&self) -> Launch {
        self.service.launch(
            &self.server.node,
            Role::IngestStore,
            self.server.settings(&self.service.data_dir),
        )
    }
}

impl IngestArgs {
    pub(crate) fn launch(&self) -> Launch {
        let mut settings = self.node.settings(&self.service.data_dir);
        self.ingest.apply(&mut settings);
        self.service.launch(&self.node, Role::Ingest, settings)
    }
}

impl StoreArgs {
    pub(crate) fn launch(&self) -> Launch {
        let mut settings = self.node.settings(&self.service.data_dir);
        self.store.apply(&mut settings);
        self.service.launch(&self.node, Role::Store, settings)
    }
}

/// Runs a server until it is stopped. `load` reads the flags, the variables and the config, and is
/// called again at each reload.
pub(crate) fn run(load: &dyn Fn() -> Result<Launch, Failure>) -> Outcome {
    let Launch { settings, debug, only_checks, old } = load()?;
    old.notices().for_each(|notice| tell(format_args!("oklog: {notice}")));
    let temporary = old.is_temporary().then(tempfile::tempdir).transpose()?;
    let placed = |mut settings: ServerSettings| {
        if let Some(folder) = &temporary {
            (settings.ingest.path, settings.store.path) =
                (folder.path().join("ingest"), folder.path().join("store"));
        }
        settings
    };
    if only_checks {
        process::run_single_threaded(Server::check(&settings))?.map_err(Failure::usage)?;
        tell("the settings are valid");
        return Ok(());
    }
    process::log_to(std::io::stderr, debug);
    process::run_multi_threaded(async {
        let (mut stop, mut hangup) = (StopSignals::catch()?, signal(SignalKind::hangup())?);
        let server = start(placed(settings)).await?;
        let systemd = Systemd::ready();
        let outcome = loop {
            tokio::select! {
                () = stop.received() => break Ok(()),
                failure = server.failed() => break Err(failure.into()),
                () = systemd.feed_watchdog(|| server.is_healthy()) => {}
                _ = hangup.recv() => systemd.reload(|| Ok(server.reload(&placed(load()?.settings))?)),
            }
        };
        // A clean stop needs live workers. A crash loses nothing, so after a failure the process
        // just ends.
        if outcome.is_ok() {
            systemd.stopping();
            server.stop().await;
        }
        outcome
    })?
}
