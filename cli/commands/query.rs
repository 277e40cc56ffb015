//! `oklog query`.

use std::io::Write;
use std::time::Duration;

use clap::Args;
use jiff::tz::TimeZone;
use oklog_common::api::{Breakdown, Summary};
use oklog_common::client::{AnswerPart, Client};
use oklog_common::query::{MAX_CONTEXT, Page, Query, Take};
use oklog_common::record::write_json_line;
use oklog_common::time::local_zone;
use oklog_common::time_text::format_duration;
use oklog_common::visible::Visible;

use crate::failure::{Failure, Outcome, tell};
use crate::flags::client::ClientArgs;
use crate::flags::search::{RangeArgs, SearchArgs};
use crate::flags::values;
use crate::output::{Format, OutputArgs, Printer, describe_work, write_statistics};
use crate::process;

/// Rows in the histogram that is printed as text.
const TEXT_BUCKETS: u32 = 24;

/// Grep the stored logs, within a time range
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog query timeout                          in the last hour
  oklog query --from 2d -i error --not health
  oklog query --all --regex 'took=[0-9]{4}ms' --last 20
  oklog query --all -C 5 7f3a9c1e5b2d
  oklog query --from yesterday --stats ERROR

Exit status: 0 also with no match, 1 failure, 2 usage, 3 partial answer.")]
pub(crate) struct QueryArgs {
    #[command(flatten)]
    search: SearchArgs,
    #[command(flatten)]
    range: RangeArgs,
    /// Print only the first N matches
    #[arg(long, value_name = "N", value_parser = values::number)]
    limit: Option<u64>,
    /// Print only the newest N matches, oldest first
    #[arg(long, value_name = "N", value_parser = values::number, conflicts_with = "limit")]
    last: Option<u64>,
    /// Also print N records of the same source before and after each match
    #[arg(short = 'C', long, value_name = "N", value_parser = clap::value_parser!(u32).range(..=i64::from(MAX_CONTEXT)))]
    context: Option<u32>,
    /// Print only the number of matches
    #[arg(short, long, conflicts_with_all = RECORD_FLAGS)]
    count: bool,
    /// Print statistics and a histogram of the matches, and no records
    #[arg(long, conflicts_with_all = RECORD_FLAGS, conflicts_with = "count")]
    stats: bool,
    #[command(flatten)]
    output: OutputArgs,
    /// Run the search, and print no records, as in OK Log
    #[arg(long, hide = true)]
    nocopy: bool,
    /// Say on stderr what was searched
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    server: ClientArgs,
}

const RECORD_FLAGS: [&str; 5] = ["limit", "last", "context", "ulid", "time"];

pub(crate) fn run(args: &QueryArgs) -> Outcome {
    process::exit_on_sigterm()?;
    let zone = local_zone();
    let (mut query, matcher) = args.search.query()?;
    query.range = args.range.range(&zone)?;
    let client = args.server.client()?;
    let summary = process::run_single_threaded(async {
        if args.count || args.stats {
            print_statistics(args, &client, &query, &zone).await
        } else {
            print_records(args, &client, &query, Printer::new(&args.output, matcher)).await
        }
    })??;

    if args.verbose {
        tell(format_args!("{} matches; {}", summary.matches, describe_work(&summary)));
    }
    if summary.work.paused_ms > 0 {
        let paused = format_duration(Duration::from_millis(summary.work.paused_ms));
        tell(format_args!("oklog: the search was paused for {paused}, because ingest was behind"));
    }
    summary.notices.iter().for_each(|note| tell(format_args!("oklog: {}", Visible::line(note))));
    if let Some(hint) = empty_answer_hint(args, &query, &summary, &zone) {
        tell(format_args!("oklog: {hint}"));
    }
    if summary.complete { Ok(()) } else { Err(Failure::Partial(summary.problems)) }
}

async fn print_records(
    args: &QueryArgs,
    client: &Client,
    query: &Query,
    mut printer: Printer,
) -> Result<Summary, Failure> {
    let take = args.limit.map(Take::Oldest).or(args.last.map(Take::Newest)).unwrap_or_default();
    let mut answer = client.query(query, Page::new(take, args.context.unwrap_or(0))).await?;
    loop {
        if !answer.is_ready() {
            printer.flush()?;
        }
        match answer.next().await.inspect_err(|_| drop(printer.flush()))? {
            AnswerPart::Record(_) if args.nocopy => {}
            AnswerPart::Record(record) => printer.print(&record)?,
            AnswerPart::Summary(summary) => {
                printer.flush()?;
                return Ok(summary);
            }
        }
    }
}

async fn print_statistics(
    args: &QueryArgs,
    client: &Client,
    query: &Query,
    zone: &TimeZone,
) -> Result<Summary, Failure> {
    let mut breakdown = Breakdown::default();
    if args.output.output == Format::Text {
        breakdown.buckets = TEXT_BUCKETS;
    }
    let statistics = client.statistics(query, breakdown).await?;
    let mut text = Vec::new();
    match args.output.output {
        _ if args.count => writeln!(text, "{}", statistics.matches)?,
        Format::Json => write_json_line(&statistics, &mut text),
        Format::Text => write_statistics(&statistics, zone, &mut text)?,
    }
    std::io::stdout().write_all(&text)?;
    Ok(statistics.summary)
}

/// Returns a hint if an answer may be empty because of its time range, or because nothing is
/// stored.
fn empty_answer_hint(
    args: &QueryArgs,
    query: &Query,
    summary: &Summary,
    zone: &TimeZone,
) -> Option<String> {
    if summary.matches > 0 || summary.limited || !summary.complete {
        return None;
    }
    let Some(stored) = summary.stored else { return Some("nothing is stored yet".to_owned()) };
    let asked = query.range.times();
    let where_searched = if args.range.from.is_none() && stored.from < asked.from {
        "in the last hour"
    } else if stored.to < asked.from || stored.from > asked.to {
        "in that range"
    } else {
        return None;
    };
    let [from, to] = [stored.from, stored.to].map(|time| time.in_zone(zone));
    Some(format!(
        "no match {where_searched}; records from {from} to {to} are stored; use --from or --all"
    ))
}
