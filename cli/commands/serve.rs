//! `oklog ingeststore`, `oklog ingest` and `oklog store`.

use std::path::PathBuf;

use clap::Args;
use oklog_server::{Endpoints, Role, Server, ServerSettings};

use super::server_args::{IngesterArgs, NodeArgs, ServerArgs, StorageArgs};
use crate::failure::Outcome;
use crate::process::{self, StopSignals};

#[derive(Debug, Args)]
struct DataDirArg {
    /// The folder that holds the ingest and store folders
    #[arg(long, value_name = "DIR", default_value = "data")]
    data_dir: PathBuf,
}

/// Run a server that takes logs in, stores them, and answers searches
#[derive(Debug, Args)]
pub(crate) struct IngestStoreArgs {
    #[command(flatten)]
    folder: DataDirArg,
    #[command(flatten)]
    server: ServerArgs,
}

/// Run a node that takes logs in, and holds them until a cluster's stores have them
#[derive(Debug, Args)]
pub(crate) struct IngestArgs {
    #[command(flatten)]
    folder: DataDirArg,
    #[command(flatten)]
    node: NodeArgs,
    #[command(flatten)]
    ingest: IngesterArgs,
}

/// Run a node that stores what a cluster's ingesters take in
#[derive(Debug, Args)]
pub(crate) struct StoreArgs {
    #[command(flatten)]
    folder: DataDirArg,
    #[command(flatten)]
    node: NodeArgs,
    #[command(flatten)]
    store: StorageArgs,
}

/// Starts the server, and logs where it listens: with port 0, that is how to find out.
pub(crate) async fn start(settings: ServerSettings) -> anyhow::Result<Server> {
    process::raise_descriptor_limit();
    let server = Server::start(settings).await?;
    let Endpoints { api, fast, durable, bulk, cluster, .. } = server.endpoints();
    tracing::info!(%api, fast = fast.map(display), durable = durable.map(display), bulk = bulk.map(display), cluster = cluster.map(display), "listening");
    Ok(server)
}

pub(crate) fn run_ingeststore(args: &IngestStoreArgs) -> Outcome {
    run(args.server.settings(&args.folder.data_dir), &args.server.node)
}

pub(crate) fn run_ingest(args: &IngestArgs) -> Outcome {
    let mut settings = args.node.settings(&args.folder.data_dir);
    settings.role = Role::Ingest;
    args.ingest.apply(&mut settings);
    run(settings, &args.node)
}

pub(crate) fn run_store(args: &StoreArgs) -> Outcome {
    let mut settings = args.node.settings(&args.folder.data_dir);
    settings.role = Role::Store;
    args.store.apply(&mut settings);
    run(settings, &args.node)
}

fn run(settings: ServerSettings, node: &NodeArgs) -> Outcome {
    process::log_to(std::io::stderr, node.debug);
    process::run_multi_threaded(async {
        let mut signals = StopSignals::catch()?;
        let server = start(settings).await?;
        signals.received().await;
        server.stop().await;
        Ok(())
    })?
}
