//! `oklog ingeststore`, and the server's flags.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use oklog_common::address::{API_PORT, Address, BULK_PORT, DURABLE_PORT, FAST_PORT};
use oklog_server::{Endpoints, Server, ServerSettings};

use crate::arguments::{ConfigArg, values};
use crate::failure::Outcome;
use crate::process::{self, StopSignals};

/// Run a server that takes logs in, stores them, and answers searches
#[derive(Debug, Args)]
pub(crate) struct IngestStoreArgs {
    /// The folder that holds the ingest and store folders
    #[arg(long, value_name = "DIR", default_value = "data")]
    data_dir: PathBuf,
    #[command(flatten)]
    server: ServerArgs,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Server")]
pub(crate) struct ServerArgs {
    /// Where to serve the HTTP API [default: 127.0.0.1:7650]
    #[arg(long, value_name = "ADDR", value_parser = values::address::<API_PORT>)]
    api: Option<Address>,
    /// Where to take lines and batches in fast mode [default: 127.0.0.1:7651]
    #[arg(long = "ingest.fast", value_name = "ADDR", value_parser = values::address::<FAST_PORT>)]
    fast: Option<Address>,
    /// Where to take them in durable mode [default: 127.0.0.1:7652]
    #[arg(long = "ingest.durable", value_name = "ADDR", value_parser = values::address::<DURABLE_PORT>)]
    durable: Option<Address>,
    /// Where to take them in bulk mode [default: 127.0.0.1:7653]
    #[arg(long = "ingest.bulk", value_name = "ADDR", value_parser = values::address::<BULK_PORT>)]
    bulk: Option<Address>,
    /// Listen on every address, and let anyone who can connect read and write logs
    #[arg(long)]
    allow_anonymous: bool,
    /// The ingester's folder [default: <data-dir>/ingest]
    #[arg(long = "ingest.path", value_name = "DIR")]
    ingest_path: Option<PathBuf>,
    /// Close an ingest segment at this size [default: 16MiB]
    #[arg(long = "ingest.segment-flush-size", value_name = "SIZE", value_parser = values::size)]
    flush_size: Option<u64>,
    /// Close an ingest segment at this age [default: 3s]
    #[arg(long = "ingest.segment-flush-age", value_name = "DURATION", value_parser = values::duration)]
    flush_age: Option<Duration>,
    /// The store's folder [default: <data-dir>/store]
    #[arg(long = "store.path", value_name = "DIR")]
    store_path: Option<PathBuf>,
    /// Build a store segment from this much of ingest segments [default: 128MiB]
    #[arg(long = "store.segment-target-size", value_name = "SIZE", value_parser = values::size)]
    target_size: Option<u64>,
    /// Build a store segment after gathering for this long at most [default: 3s]
    #[arg(long = "store.segment-target-age", value_name = "DURATION", value_parser = values::duration)]
    target_age: Option<Duration>,
    /// Log in more detail
    #[arg(long)]
    pub debug: bool,
    #[command(flatten)]
    _config: ConfigArg,
}

impl ServerArgs {
    pub(crate) fn settings(&self, data_dir: &Path) -> ServerSettings {
        let mut settings = ServerSettings::new(data_dir);
        settings.allow_anonymous = self.allow_anonymous;
        let ServerSettings { listeners, ingest, store, .. } = &mut settings;
        listeners.api.clone_from(&self.api);
        listeners.fast.clone_from(&self.fast);
        listeners.durable.clone_from(&self.durable);
        listeners.bulk.clone_from(&self.bulk);
        ingest.path = self.ingest_path.clone().unwrap_or_else(|| ingest.path.clone());
        ingest.flush_bytes = self.flush_size.unwrap_or(ingest.flush_bytes);
        ingest.flush_age = self.flush_age.unwrap_or(ingest.flush_age);
        store.path = self.store_path.clone().unwrap_or_else(|| store.path.clone());
        store.target_bytes = self.target_size.unwrap_or(store.target_bytes);
        store.target_age = self.target_age.unwrap_or(store.target_age);
        settings
    }
}

/// Starts the server, and logs where it listens: with port 0, that is how to find out.
pub(crate) async fn start(settings: ServerSettings) -> anyhow::Result<Server> {
    process::raise_descriptor_limit();
    let server = Server::start(settings).await?;
    let Endpoints { api, fast, durable, bulk, .. } = server.endpoints();
    tracing::info!(%api, %fast, %durable, %bulk, "listening");
    Ok(server)
}

pub(crate) fn run(args: &IngestStoreArgs) -> Outcome {
    process::log_to(std::io::stderr, args.server.debug);
    process::run_multi_threaded(async {
        let mut signals = StopSignals::catch()?;
        let server = start(args.server.settings(&args.data_dir)).await?;
        signals.received().await;
        server.stop().await;
        Ok(())
    })?
}
