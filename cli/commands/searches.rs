//! `oklog searches`.

use std::io::Write;
use std::time::Duration;

use bytesize::ByteSize;
use clap::Args;
use oklog_common::cost::{RunningSearch, SearchId, SearchList};
use oklog_common::record::write_json_line;
use oklog_common::time_text::format_duration;

use crate::failure::{Failure, Outcome};
use crate::flags::client::ClientArgs;
use crate::output::{Format, write_table};
use crate::process;

const HEADINGS: [&str; 10] =
    ["ID", "KIND", "STATE", "AGE", "CPU", "MEMORY", "NODE", "OWNER", "STREAMS", "PATTERN"];

/// Show the running searches, tails, readers and rules with their cost, or cancel one
#[derive(Debug, Args)]
pub(crate) struct SearchesArgs {
    /// Cancel the search with this ID; its client is told why
    #[arg(long, value_name = "ID")]
    cancel: Option<SearchId>,
    /// A table, or JSON
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    server: ClientArgs,
}

pub(crate) fn run(args: &SearchesArgs) -> Outcome {
    let client = args.server.client()?;
    let mut list = SearchList::default();
    match args.cancel {
        Some(id) => list.searches.push(process::run_single_threaded(client.cancel_search(id))??),
        None => list = process::run_single_threaded(client.searches())??,
    }
    let mut text = Vec::new();
    match args.output {
        Format::Json => write_json_line(&list, &mut text),
        Format::Text => write_table(
            HEADINGS,
            list.searches.iter().map(|search| cells(search, args.cancel.is_some())),
            &mut text,
        )?,
    }
    std::io::stdout().write_all(&text)?;
    let problems: Vec<_> =
        list.nodes_missing.iter().map(|node| format!("{node} does not answer")).collect();
    if problems.is_empty() { Ok(()) } else { Err(Failure::Partial(problems)) }
}

fn cells(search: &RunningSearch, is_cancelled: bool) -> [String; HEADINGS.len()] {
    let state = match () {
        () if is_cancelled => "cancelled",
        () if search.is_paused => "paused",
        () => "running",
    };
    [
        search.id.to_string(),
        search.kind.clone(),
        state.to_owned(),
        format_duration(Duration::from_secs(search.elapsed_ms / 1000)),
        format!("{:.1}s", search.cpu_ms as f64 / 1000.0),
        ByteSize(search.memory_bytes).to_string(),
        search.node.clone(),
        search.owner.clone(),
        if search.streams.is_empty() { "*".to_owned() } else { search.streams.join(",") },
        search.pattern.clone(),
    ]
}
