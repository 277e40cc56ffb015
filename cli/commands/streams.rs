//! `oklog streams`.

use std::io::{IsTerminal, Write};

use bytesize::ByteSize;
use clap::{Args, ValueEnum};
use oklog_common::client::{AnswerPart, Client};
use oklog_common::id::IdRange;
use oklog_common::query::{Page, Query, Take};
use oklog_common::record::write_json_line;
use oklog_common::source::Namespace;
use oklog_common::streams::{StreamTotals, Target};
use oklog_common::time::{Clock, SystemClock, UnixMillis, local_zone};
use oklog_common::time_text::parse_time;

use crate::failure::{Failure, Outcome, tell};
use crate::flags::client::ClientArgs;
use crate::flags::search::RangeArgs;
use crate::output::{Format, write_table};
use crate::process;

/// List the streams, or remove some of their records for good
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog streams
  oklog streams list 'prod/*' --from 1d
  oklog streams truncate prod/nginx --before 30d
  oklog streams delete --namespace staging --yes")]
pub(crate) struct StreamsArgs {
    #[arg(default_value = "list")]
    action: StreamsAction,
    /// The stream; for list, a glob
    #[arg(conflicts_with = "namespace")]
    stream: Option<String>,
    /// All streams of this namespace
    #[arg(long, value_name = "NAME")]
    namespace: Option<Namespace>,
    /// For list: count only from this time on [default: all time]
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// For truncate: remove the records before this time or ID
    #[arg(long, value_name = "TIME|ID")]
    before: Option<String>,
    /// For truncate and delete: do not ask first
    #[arg(long)]
    yes: bool,
    /// A table, or JSON
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,
    #[command(flatten)]
    server: ClientArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum StreamsAction {
    /// Show each stream's records, size, time span and sources
    List,
    /// Remove the records before --before
    Truncate,
    /// Remove all records of the stream or namespace
    Delete,
}

pub(crate) fn run(args: &StreamsArgs) -> Outcome {
    let misplaced = match args.action {
        StreamsAction::Truncate if args.before.is_none() => {
            Some("truncate needs --before, as in --before 30d; delete removes all")
        }
        StreamsAction::List | StreamsAction::Delete if args.before.is_some() => {
            Some("--before is for truncate")
        }
        StreamsAction::List if args.yes => Some("--yes is for truncate and delete"),
        StreamsAction::Truncate | StreamsAction::Delete if args.from.is_some() => {
            Some("--from is for list")
        }
        _ => None,
    };
    misplaced.map_or(Ok(()), |problem| Err(Failure::usage(problem)))?;
    if args.action == StreamsAction::List { list(args) } else { remove(args) }
}

fn list(args: &StreamsArgs) -> Outcome {
    let mut query = Query::default();
    query.range = RangeArgs { from: args.from.clone(), to: None, all: args.from.is_none() }
        .range(&local_zone())?;
    query.selection.streams.extend(args.stream.clone());
    let namespace = args.namespace.clone().map(Target::Namespace);
    query.selection.streams.extend(namespace.iter().flat_map(Target::globs));
    let list = process::run_single_threaded(args.server.client()?.streams(&query))??;
    let mut text = Vec::new();
    match args.output {
        Format::Json => write_json_line(&list, &mut text),
        Format::Text => {
            let rows =
                list.streams.chunk_by(|a, b| a.namespace == b.namespace).flat_map(namespace_rows);
            write_table(
                ["NAMESPACE", "STREAM", "RECORDS", "SIZE", "FROM", "TO", "SOURCES"],
                rows,
                &mut text,
            )?;
        }
    }
    std::io::stdout().write_all(&text)?;
    if list.summary.complete { Ok(()) } else { Err(Failure::Partial(list.summary.problems)) }
}

/// Returns a row for each stream of a namespace, and a row of totals if there are several.
fn namespace_rows(streams: &[StreamTotals]) -> Vec<[String; 7]> {
    let zone = local_zone();
    let time = |time: UnixMillis| format!("{:.19}", time.in_zone(&zone).to_string());
    let row = |name: &str, totals: &StreamTotals| {
        let StreamTotals { namespace, records, bytes, times, sources, .. } = totals;
        [
            namespace.to_string(),
            name.to_owned(),
            records.to_string(),
            ByteSize(*bytes).to_string(),
            time(times.from),
            time(times.to),
            sources.to_string(),
        ]
    };
    let sum = streams.iter().cloned().reduce(|mut sum, other| {
        (sum.records, sum.bytes) = (sum.records + other.records, sum.bytes + other.bytes);
        (sum.sources, sum.times) = (sum.sources + other.sources, sum.times.union(other.times));
        sum
    });
    let sum = sum.filter(|_| streams.len() > 1).map(|sum| row("(all)", &sum));
    streams.iter().map(|totals| row(totals.stream.as_str(), totals)).chain(sum).collect()
}

fn remove(args: &StreamsArgs) -> Outcome {
    let target = match (&args.stream, &args.namespace) {
        (Some(stream), _) => Target::Stream(stream.parse().map_err(Failure::usage)?),
        (None, Some(namespace)) => Target::Namespace(namespace.clone()),
        (None, None) => return Err(Failure::usage("name a stream, or give --namespace")),
    };
    let zone = local_zone();
    let before =
        args.before.as_ref().map(|text| parse_time(text, SystemClock.now(), &zone)).transpose();
    let before = before
        .map_err(|error| Failure::Usage(format!("--before: {error}")))?
        .map(|ids: IdRange| ids.first);
    let what = before.map_or(format!("all records of {target}"), |id| {
        format!("the records of {target} before {}", id.time().in_zone(&zone))
    });
    let client = args.server.client()?;
    let is_unknown = process::run_single_threaded(has_no_records(&client, &target))?;
    if !args.yes {
        confirm(&what, target.name())?;
    }
    let truncated = process::run_single_threaded(async {
        match before {
            Some(before) => client.truncate(&target, before).await,
            None => client.delete(&target).await,
        }
    })??;
    let mut text = Vec::new();
    match args.output {
        Format::Json => write_json_line(&truncated, &mut text),
        Format::Text if is_unknown => tell(format_args!(
            "Nothing was removed: {target} has no records. `oklog streams` lists the names, and --namespace takes all streams of one."
        )),
        Format::Text => {
            tell(format_args!("Removed {what}. They are hidden now, and compaction erases them."))
        }
    }
    Ok(std::io::stdout().write_all(&text)?)
}

/// Returns whether `target` is known to be empty. A failed or partial search gives false.
async fn has_no_records(client: &Client, target: &Target) -> bool {
    let mut query = Query::default();
    (query.range, query.selection.streams) = (IdRange::ALL, target.globs());
    let first = async { client.query(&query, Page::new(Take::Newest(1), 0)).await?.next().await };
    matches!(first.await, Ok(AnswerPart::Summary(summary)) if summary.complete)
}

fn confirm(what: &str, name: &str) -> Outcome {
    if !std::io::stdin().is_terminal() {
        return Err(Failure::Usage(format!("this removes {what} for good; add --yes to go ahead")));
    }
    write!(
        std::io::stderr(),
        "This removes {what} for good, from the archive too.\nType {name} to go ahead: "
    )?;
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    if answer.trim() == name { Ok(()) } else { Err(anyhow::anyhow!("nothing was removed").into()) }
}
