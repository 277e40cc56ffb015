//! The agent's flags, and the settings that they make.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::{Parser, Subcommand, ValueEnum};
use oklog_agent::{AgentSettings, IngesterAddress, WhenFull};
use oklog_common::address::{API_PORT, Address};
use oklog_common::api::Mode;

use super::check::CheckArgs;
use super::status::AgentStatusArgs;
use crate::arguments::Parsed;
use crate::failure::Failure;
use crate::flags::client::CredentialArgs;
use crate::flags::source::{INPUT_FLAGS, SourceArgs, has_input};
use crate::flags::{ConfigArg, values};
use crate::process::xdg_folder;

/// Where the packaged service keeps its state.
const SYSTEM_STATE_DIR: &str = "/var/lib/oklog-agent";

/// Ship files, stdin and the journal to ingesters, each line once
#[derive(Debug, Parser)]
#[command(
    name = "oklog-agent",
    version,
    disable_help_subcommand = true,
    subcommand_precedence_over_arg = true,
    after_help = "\
Examples:
  oklog-agent logs.example.com --file '/var/log/**/*.log' --journald
  oklog-agent srv://_oklog._tcp.example.com --config /etc/oklog/agent.toml
  myservice | oklog-agent localhost --stream prod/myservice
  oklog-agent localhost --once --timestamp auto --file old.log.gz
  oklog-agent check --config /etc/oklog/agent.toml --preview --connect

Every long flag also works with one dash, as the variable OKLOG_<FLAG>, and as a key
in the --config file. SIGHUP reloads that file."
)]
pub(crate) struct AgentArgs {
    /// Where to send: host, host:port, http(s)://…, or srv://_oklog._tcp.example.com
    #[arg(value_name = "INGESTER", default_value = "localhost", value_delimiter = ',')]
    ingesters: Vec<IngesterAddress>,
    /// Read to the end, wait for every acknowledgement, and exit
    #[arg(long)]
    pub once: bool,
    /// With --once, give up after this long, keep the spool, and exit with status 1
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    deadline: Option<Duration>,
    /// The folder for the spool and the positions [default: systemd's or XDG's state folder]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Serve /metrics and /health here
    #[arg(long, value_name = "ADDR", value_parser = values::address::<API_PORT>)]
    api: Option<Address>,
    /// Allow --api on an address other than loopback
    #[arg(long, requires = "api")]
    allow_anonymous: bool,
    /// Log in more detail
    #[arg(long)]
    pub debug: bool,
    #[command(flatten)]
    _config: ConfigArg,

    /// What an acknowledgement means: written, synced, or stored [default: by port; fast on 7651]
    #[arg(long, value_name = "fast|durable|bulk", help_heading = "Delivery")]
    mode: Option<Mode>,
    /// Send each batch to this many distinct ingesters
    #[arg(long, value_name = "N", default_value = "1", value_parser = values::number, help_heading = "Delivery")]
    copies: u64,
    /// The spool's capacity [default: 512MiB, or 8MiB for a spool in memory]
    #[arg(long, value_name = "SIZE", value_parser = values::size, help_heading = "Delivery")]
    buffer_size: Option<u64>,
    /// What to do when the spool is full
    #[arg(long, default_value = "block", help_heading = "Delivery")]
    when_full: FullPolicy,
    /// Seal a batch at this much text [default: 512KiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size, help_heading = "Delivery")]
    batch_size: Option<u64>,
    /// Seal a batch this long after its first line [default: 50ms]
    #[arg(long, value_name = "DURATION", value_parser = values::duration, help_heading = "Delivery")]
    linger: Option<Duration>,
    /// Try another ingester when an acknowledgement takes this long [default: 10s; in bulk mode,
    /// 1m]
    #[arg(long, value_name = "DURATION", value_parser = values::duration, help_heading = "Delivery")]
    ack_timeout: Option<Duration>,
    /// Close deleted files once they keep more than this much disk space in use [default: 4GiB]
    #[arg(long, value_name = "SIZE", value_parser = values::size, help_heading = "Delivery")]
    max_pinned: Option<u64>,
    /// Use this name server instead of the host's (repeatable)
    #[arg(long, value_name = "IP[:PORT]", value_parser = values::dns_server, help_heading = "Delivery")]
    dns_server: Vec<SocketAddr>,

    #[command(flatten)]
    credentials: CredentialArgs,
    #[command(flatten)]
    source: SourceArgs,
    #[command(subcommand)]
    pub action: Option<AgentAction>,
}

#[derive(Clone, Debug, Subcommand)]
pub(crate) enum AgentAction {
    /// Check the flags and the config, and exit without shipping anything
    Check(CheckArgs),
    /// Show the running agent's files, spool and ingesters
    Status(AgentStatusArgs),
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum FullPolicy {
    /// Stop reading: files wait, and a pipe pushes back
    Block,
    /// Drop the oldest records, and count them
    DropOldest,
    /// Drop the new records, and count them
    DropNewest,
}

impl AgentArgs {
    pub(super) fn state_dir(&self) -> PathBuf {
        // systemd separates several folders with colons.
        let systemd = || Some(std::env::var("STATE_DIRECTORY").ok()?.split(':').next()?.into());
        let user = || Some(xdg_folder("XDG_STATE_HOME", ".local/state")?.join("oklog-agent"));
        self.state_dir
            .clone()
            .or_else(systemd)
            .or_else(user)
            .unwrap_or_else(|| SYSTEM_STATE_DIR.into())
    }

    /// Returns the state folders in which to look for a running agent. Without `--state-dir`, they
    /// include that of the packaged service.
    pub(super) fn status_dirs(&self) -> Vec<PathBuf> {
        let system = Some(Path::new(SYSTEM_STATE_DIR))
            .filter(|dir| self.state_dir.is_none() && dir.exists());
        std::iter::once(self.state_dir()).chain(system.map(Path::to_owned)).collect()
    }
}

pub(super) fn settings(parsed: &Parsed<AgentArgs>) -> Result<AgentSettings, Failure> {
    let args = &parsed.args;
    let mut settings = AgentSettings::default();
    let tables = parsed.sources::<SourceArgs>(&INPUT_FLAGS)?;
    let mut own = args.source.clone().settings("read");
    own.stdin |= tables.is_empty() && !has_input(&own);
    settings.sources.extend(Some(own).filter(has_input));
    settings.sources.extend(tables.into_iter().map(|table| table.settings("read")));

    let reads_only_stdin =
        settings.sources.iter().all(|source| source.files.is_empty() && !source.journald);
    settings.state_dir = (args.state_dir.is_some() || !reads_only_stdin).then(|| args.state_dir());
    settings.ingesters = match &args.action {
        Some(AgentAction::Check(check)) if !check.ingesters.is_empty() => check.ingesters.clone(),
        _ => args.ingesters.clone(),
    };
    settings.dns_servers.clone_from(&args.dns_server);
    settings.credentials = args.credentials.credentials();
    settings.mode = args.mode;
    settings.copies = args.copies as usize;
    settings.ack_timeout = args.ack_timeout;
    settings.once = args.once;
    settings.deadline = args.deadline;
    settings.max_pinned_bytes = args.max_pinned.unwrap_or(settings.max_pinned_bytes);
    settings.buffer_bytes = args.buffer_size;
    settings.when_full = match args.when_full {
        FullPolicy::Block => WhenFull::Block,
        FullPolicy::DropOldest => WhenFull::DropOldest,
        FullPolicy::DropNewest => WhenFull::DropNewest,
    };
    settings.batch_bytes = args.batch_size.map_or(settings.batch_bytes, |size| size as usize);
    settings.linger = args.linger.unwrap_or(settings.linger);
    settings.api.clone_from(&args.api);
    settings.allow_anonymous = args.allow_anonymous;
    Ok(settings)
}
