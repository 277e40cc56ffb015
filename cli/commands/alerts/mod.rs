//! `oklog alerts`.

mod backtest;

use std::io::Write;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use oklog_common::alert::AlertName;
use oklog_common::record::write_json_line;

use crate::failure::{Failure, Outcome, tell};
use crate::flags::client::ClientArgs;
use crate::flags::search::RangeArgs;
use crate::output::{Format, write_alerts};
use crate::process;

#[derive(Clone, Copy, Debug, ValueEnum)]
enum AlertsAction {
    /// Show the state of each of the cluster's rules
    List,
    /// Show when the rules in a file would have fired on the stored records. Nothing is sent
    Try,
}

/// List the alert rules, or try some against the stored logs
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog alerts list
  oklog alerts try checkout-errors --rules server.toml --from 7d")]
pub(crate) struct AlertsArgs {
    /// What to do
    #[arg(default_value = "list")]
    action: AlertsAction,
    /// Only the rule of this name
    name: Option<AlertName>,
    /// For try: the server config that holds the rules [default: /etc/oklog/server.toml]
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    #[command(flatten)]
    range: RangeArgs,
    /// A table, or a line of JSON for each row
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    server: ClientArgs,
}

pub(crate) fn run(args: &AlertsArgs) -> Outcome {
    match args.action {
        AlertsAction::List => list(args),
        AlertsAction::Try => backtest::run(args),
    }
}

fn list(args: &AlertsArgs) -> Outcome {
    let RangeArgs { from, to, all } = &args.range;
    if args.rules.is_some() || from.is_some() || to.is_some() || *all {
        return Err(Failure::usage("--rules, --from, --to and --all are for `oklog alerts try`"));
    }
    let mut alerts = process::run_single_threaded(args.server.client()?.status())??.alerts;
    alerts.retain(|alert| args.name.as_ref().is_none_or(|name| *name == alert.name));
    let mut text = Vec::new();
    match (args.output, &args.name) {
        (_, Some(name)) if alerts.is_empty() => {
            return Err(Failure::Usage(format!(
                "no alert is named {name}; see `oklog alerts list`"
            )));
        }
        (Format::Text, _) if alerts.is_empty() => {
            tell(
                "oklog: there are no rules to show; they are [[alert]] tables in the server's config",
            );
        }
        (Format::Text, _) => write_alerts(&alerts, &mut text)?,
        (Format::Json, _) => alerts.iter().for_each(|alert| write_json_line(alert, &mut text)),
    }
    Ok(std::io::stdout().write_all(&text)?)
}
