//! `oklog up`: a server, an agent and the terminal UI in one process.

mod log;

use std::io::IsTerminal;
use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use oklog_agent::{Agent, AgentSettings};
use oklog_common::address::API_PORT;
use oklog_common::query::Query;
use oklog_server::{AlertRule, Endpoints, Server, ServerSettings};
use oklog_tasks::demo::{self, Demo};
use oklog_tui::TimeRange;

use self::log::Log;
use super::serve;
use crate::failure::{Failure, Outcome, tell};
use crate::flags::server::ServerArgs;
use crate::flags::source::{SourceArgs, has_input};
use crate::process::{self, StopSignals, xdg_folder};

/// Store, follow and explore some logs, with no set-up
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog up --demo
  oklog up /var/log
  oklog up app.log 'worker-*.log' --multiline auto
  kubectl logs -f my-pod | oklog up")]
pub(crate) struct UpArgs {
    /// Files, folders or globs to follow; their lines are dated by their own timestamps
    #[arg(value_name = "PATH")]
    paths: Vec<String>,
    /// Add a day of made-up logs with an incident to find, and keep nothing afterwards
    #[arg(long)]
    demo: bool,
    /// Run without the terminal UI, which is the default when there is no terminal
    #[arg(long)]
    headless: bool,
    /// Where the logs are stored [default: ~/.local/share/oklog; with --demo, a temporary folder]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    #[command(flatten)]
    source: SourceArgs,
    #[command(flatten)]
    server: ServerArgs,
}

pub(crate) fn run(args: &UpArgs, alerts: Vec<AlertRule>) -> Outcome {
    let log = Log::default();
    process::log_to(log.clone(), args.server.node.debug);
    process::run_multi_threaded(async {
        // Signals are caught first, so that none leaves the demo's folder behind.
        let mut signals = StopSignals::catch()?;
        let demo =
            args.demo.then(Demo::start).transpose().context("cannot write the demo's logs")?;
        let usual = || Some(xdg_folder("XDG_DATA_HOME", ".local/share")?.join("oklog"));
        let data_dir = args.data_dir.clone().or(demo.as_ref().map(Demo::data_dir)).or_else(usual);
        let data_dir = data_dir.context("there is no home folder; give --data-dir")?;
        let mut server_settings = args.server.settings(&data_dir);
        server_settings.alerts = alerts;
        let agent_settings = agent_settings(args, demo.as_ref(), &data_dir, &server_settings)?;

        let server = serve::start(server_settings).await?;
        let api = reachable(server.endpoints().api);
        let outcome = with_agent(agent_settings, server.endpoints(), async |agent| {
            let failed = first_failure(&server, agent);
            if args.headless || !std::io::stdout().is_terminal() {
                announce(&data_dir, api);
                return tokio::select! {
                    () = signals.received() => Ok(()),
                    failure = failed => Err(failure),
                };
            }
            explore(api, &log, args.demo, failed).await
        });
        let outcome = outcome.await;
        server.stop().await;
        Ok(outcome?)
    })?
}

/// Runs the agent, if it has anything to read, for as long as `work` takes.
async fn with_agent(
    mut settings: AgentSettings,
    endpoints: Endpoints,
    work: impl AsyncFnOnce(Option<&Agent>) -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    if settings.sources.is_empty() {
        return work(None).await;
    }
    settings.ingesters = endpoints
        .fast
        .iter()
        .map(|&fast| reachable(fast).to_string().parse())
        .collect::<Result<_, _>>()?;
    let agent = Agent::start(settings).await?;
    let outcome = work(Some(&agent)).await;
    outcome.and(agent.stop().await)
}

async fn first_failure(server: &Server, agent: Option<&Agent>) -> anyhow::Error {
    tokio::select! {
        failure = server.failed() => failure,
        Some(failure) = async { Some(agent?.failed().await) } => failure,
    }
}

async fn explore(
    api: SocketAddr,
    log: &Log,
    is_demo: bool,
    failed: impl Future<Output = anyhow::Error>,
) -> anyhow::Result<()> {
    let options = super::tui::options(vec![api.into()], Query::default(), TimeRange::ALL);
    if is_demo {
        options.notices.show(demo::INVITATION);
    }
    let _diverted = log.divert_to(options.notices.clone());
    let mut ui = tokio::task::spawn_blocking(move || oklog_tui::run(options));
    tokio::select! {
        ended = &mut ui => ended?,
        // Only the UI can restore the terminal, so the UI shows the failure and runs until the user
        // quits.
        failure = failed => {
            tracing::error!("{failure}");
            ui.await?.and(Err(failure))
        }
    }
}

fn agent_settings(
    args: &UpArgs,
    demo: Option<&Demo>,
    data_dir: &Path,
    server: &ServerSettings,
) -> Result<AgentSettings, Failure> {
    let mut source = args.source.clone().settings("auto");
    source.files.extend(args.paths.iter().filter(|path| *path != "-").cloned());
    let is_piped = !args.demo && !has_input(&source) && !std::io::stdin().is_terminal();
    source.stdin |= is_piped || args.paths.iter().any(|path| path == "-");

    let mut settings = AgentSettings::default();
    settings.sources.extend(demo.map(Demo::sources).transpose()?.unwrap_or_default());
    settings.sources.extend(Some(source).filter(has_input));
    settings.state_dir = Some(data_dir.join("agent"));
    settings.own_folders = vec![server.ingest.path.clone(), server.store.path.clone()];
    settings.validate().map_err(Failure::usage)?;
    Ok(settings)
}

/// Returns the address at which this host can connect to one of its listeners.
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
        "\noklog is up, with its data in {}. Ctrl-C stops it.\nSearch from another terminal:\n\n  {} query{store} --all -i error\n",
        data_dir.display(),
        program.display(),
    ));
}
