//! `oklog up`: a server and an agent in one process.

use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use oklog_agent::{Agent, AgentSettings};
use oklog_common::address::API_PORT;
use oklog_server::ServerSettings;

use super::agent::xdg_folder;
use super::serve::{self, ServerArgs};
use super::source_args::{SourceArgs, has_input};
use crate::failure::{Failure, Outcome, tell};
use crate::process::{self, StopSignals};

/// Store and follow some logs, with no set-up
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog up /var/log
  oklog up app.log 'worker-*.log' --multiline auto
  kubectl logs -f my-pod | oklog up")]
pub(crate) struct UpArgs {
    /// Files, folders or globs to follow; their lines are dated by their own timestamps
    #[arg(value_name = "PATH")]
    paths: Vec<String>,
    /// Where the logs are stored [default: ~/.local/share/oklog]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    server: ServerArgs,
}

pub(crate) fn run(args: &UpArgs) -> Outcome {
    let default_dir = || Some(xdg_folder("XDG_DATA_HOME", ".local/share")?.join("oklog"));
    let data_dir = args
        .data_dir
        .clone()
        .or_else(default_dir)
        .context("there is no home folder; give --data-dir")?;
    let server_settings = args.server.settings(&data_dir);
    let mut agent_settings = agent_settings(args, &data_dir, &server_settings)?;
    process::log_to(std::io::stderr, args.server.debug);

    process::run_multi_threaded(async {
        let mut signals = StopSignals::catch()?;
        let server = serve::start(server_settings).await?;
        let endpoints = server.endpoints();
        let follow = async {
            let mut agent = None;
            if !agent_settings.sources.is_empty() {
                agent_settings.ingesters = vec![reachable(endpoints.fast).to_string().parse()?];
                agent = Some(Agent::start(agent_settings).await?);
            }
            announce(&data_dir, reachable(endpoints.api));
            signals.received().await;
            match agent {
                Some(agent) => agent.stop().await,
                None => Ok(()),
            }
        };
        let outcome = follow.await;
        server.stop().await;
        Ok(outcome?)
    })?
}

fn agent_settings(
    args: &UpArgs,
    data_dir: &Path,
    server: &ServerSettings,
) -> Result<AgentSettings, Failure> {
    let mut source = args.source.clone().settings("auto");
    source.files.extend(args.paths.iter().filter(|path| *path != "-").cloned());
    source.stdin |= args.paths.iter().any(|path| path == "-")
        || (!has_input(&source) && !std::io::stdin().is_terminal());

    let mut settings = AgentSettings::default();
    settings.sources.extend(Some(source).filter(has_input));
    settings.state_dir = Some(data_dir.join("agent"));
    settings.own_folders = vec![server.ingest.path.clone(), server.store.path.clone()];
    settings.validate().map_err(Failure::usage)?;
    Ok(settings)
}

/// Where to connect to a listener on this host.
fn reachable(listener: SocketAddr) -> SocketAddr {
    if listener.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, listener.port()).into()
    } else {
        listener
    }
}

fn announce(data_dir: &Path, api: SocketAddr) {
    let is_default = api == (Ipv4Addr::LOCALHOST, API_PORT).into();
    let store = if is_default { String::new() } else { format!(" --store {api}") };
    // Under `cargo run`, the program is not on the PATH.
    let program = std::env::args_os().next().unwrap_or_else(|| "oklog".into());
    tell(format_args!(
        "\noklog is up, with its data in {}. Ctrl-C stops it.\nSearch from another terminal:\n\n  {} query{store} --all error\n",
        data_dir.display(),
        program.display(),
    ));
}
