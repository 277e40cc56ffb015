//! `oklog-tui`.

use clap::Parser;
use oklog_common::address::Address;
use oklog_common::query::{DEFAULT_FROM, Query};
use oklog_common::time::local_zone;
use oklog_common::time_text::parse_duration;
use oklog_tui::{Options, TimeRange};

use crate::failure::Outcome;
use crate::flags::client::ClientArgs;
use crate::flags::search::{RangeArgs, SearchArgs};
use crate::process::xdg_folder;

/// Explore logs by their statistics, zoom in, read and follow
#[derive(Debug, Parser)]
#[command(
    name = "oklog-tui",
    version,
    after_help = "\
The flags set what it opens on. With a pattern, it opens on that pattern's records.
Inside, ? lists the keys."
)]
pub(crate) struct TuiArgs {
    #[command(flatten)]
    search: SearchArgs,
    #[command(flatten)]
    range: RangeArgs,
    #[command(flatten)]
    server: ClientArgs,
}

pub(crate) fn run(args: &TuiArgs) -> Outcome {
    let (query, _) = args.search.query()?;
    let fixed = TimeRange::Between(args.range.range(&local_zone())?.times());
    let moving = parse_duration(args.range.from.as_deref().unwrap_or(DEFAULT_FROM)).ok();
    let range = moving
        .filter(|_| !args.range.all && args.range.to.is_none())
        .map_or(fixed, TimeRange::Last);
    let mut options = options(args.server.connection.store.clone(), query, range);
    options.credentials = args.server.connection.credentials.credentials();
    Ok(oklog_tui::run(options)?)
}

pub(super) fn options(stores: Vec<Address>, query: Query, range: TimeRange) -> Options {
    let mut options = Options::new(stores, query, range);
    options.history_file =
        xdg_folder("XDG_STATE_HOME", ".local/state").map(|folder| folder.join("oklog/history"));
    options
}
