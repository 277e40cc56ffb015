//! The command lines of oklog's programs: arguments in, output and an exit status out.

#[cfg(target_env = "gnu")]
mod allocator;
mod arguments;
mod commands;
mod failure;
mod flags;
mod hints;
mod manual;
mod output;
mod process;
mod systemd;

use std::ffi::OsString;
use std::process::ExitCode;

use clap::{Parser, Subcommand};

use self::commands::{
    agent, alerts, analysis, cat, cluster, grep, import, query, searches, serve, stream, streams,
    testsvc, token, tui, up,
};
use self::failure::{Failure, Outcome};

/// Ship, store and grep logs.
#[derive(Debug, Parser)]
#[command(name = "oklog", version, after_help = AFTER_HELP)]
struct Oklog {
    #[command(subcommand)]
    command: Command,
}

const AFTER_HELP: &str = "\
Start with:
  oklog up --demo          explore some made-up logs
  oklog up /var/log        store these logs, follow them, and explore them
  oklog query --all error  grep them
  oklog patterns           see which kinds of line they have

Every long flag also works with one dash, as the variable OKLOG_<FLAG>, and as a key
in a TOML file given with --config.";

#[derive(Debug, Subcommand)]
enum Command {
    Up(Box<up::UpArgs>),
    Query(query::QueryArgs),
    Grep(Box<grep::GrepArgs>),
    Top(analysis::top::TopArgs),
    Fields(analysis::fields::FieldsArgs),
    Patterns(analysis::patterns::PatternsArgs),
    Changes(analysis::changes::ChangesArgs),
    Stream(stream::StreamArgs),
    Streams(streams::StreamsArgs),
    Searches(searches::SearchesArgs),
    Ingeststore(Box<serve::IngestStoreArgs>),
    Ingest(Box<serve::IngestArgs>),
    Store(Box<serve::StoreArgs>),
    Status(cluster::StatusArgs),
    Alerts(alerts::AlertsArgs),
    Repair(cluster::RepairArgs),
    Drain(cluster::DrainArgs),
    Forget(cluster::ForgetArgs),
    Token(token::TokenArgs),
    Forward(Box<agent::AgentArgs>),
    Import(import::ImportArgs),
    Cat(cat::CatArgs),
    Testsvc(testsvc::TestsvcArgs),
    Manual(manual::ManualArgs),
}

/// The `main` of `oklog`.
pub fn run_oklog() -> ExitCode {
    #[cfg(target_env = "gnu")]
    allocator::limit_arenas();
    failure::exit_status("oklog", dispatch(std::env::args_os().collect()))
}

/// The `main` of `oklog-agent`.
pub fn run_agent() -> ExitCode {
    let load = || arguments::parse::<agent::AgentArgs>(std::env::args_os().collect());
    failure::exit_status("oklog-agent", agent::run(&load))
}

/// The `main` of `oklog-tui`.
pub fn run_tui() -> ExitCode {
    let parsed = arguments::parse::<tui::TuiArgs>(std::env::args_os().collect());
    failure::exit_status("oklog-tui", parsed.and_then(|parsed| tui::run(&parsed.args)))
}

fn dispatch(argv: Vec<OsString>) -> Outcome {
    let parsed = arguments::parse::<Oklog>(argv.clone())?;
    match parsed.args.command {
        Command::Up(args) => up::run(&args, parsed.alerts),
        Command::Query(args) => {
            let outcome = query::run(&args);
            // The hint comes last, so that the records do not push it off the screen.
            parsed.hint.inspect(|hint| failure::tell(format_args!("oklog: {hint}")));
            outcome
        }
        Command::Grep(args) => grep::run(&args),
        Command::Top(args) => analysis::top::run(&args),
        Command::Fields(args) => analysis::fields::run(&args),
        Command::Patterns(args) => analysis::patterns::run(&args),
        Command::Changes(args) => analysis::changes::run(&args),
        Command::Stream(args) => stream::run(&args),
        Command::Ingeststore(_) | Command::Ingest(_) | Command::Store(_) => {
            serve::run(&|| launch(argv.clone()))
        }
        Command::Streams(args) => streams::run(&args),
        Command::Searches(args) => searches::run(&args),
        Command::Token(args) => token::run(&args),
        Command::Status(args) => cluster::status(&args),
        Command::Alerts(args) => alerts::run(&args),
        Command::Repair(args) => cluster::repair(&args),
        Command::Drain(args) => cluster::drain(&args),
        Command::Forget(args) => cluster::forget(&args),
        // The agent parses its own settings, because it does so again at each reload.
        Command::Forward(_) => agent::run(&|| arguments::parse(argv[1..].to_vec())),
        Command::Import(args) => import::run(&args),
        Command::Cat(args) => cat::run(&args),
        Command::Testsvc(args) => testsvc::run(&args),
        Command::Manual(args) => manual::run(&args),
    }
}

/// Parses a server's settings. The server calls this again at each reload.
fn launch(argv: Vec<OsString>) -> Result<serve::Launch, Failure> {
    let parsed = arguments::parse::<Oklog>(argv)?;
    let launch = match parsed.args.command {
        Command::Ingeststore(args) => Ok(args.launch()),
        Command::Ingest(args) => Ok(args.launch()),
        Command::Store(args) => Ok(args.launch()),
        _ => Err(Failure::usage("this command runs no server")),
    };
    Ok(launch?.with_alerts(parsed.alerts))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_arguments_are_consistent() {
        <super::Oklog as clap::CommandFactory>::command().debug_assert();
    }
}
