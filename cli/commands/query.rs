//! `oklog query`.

use std::io::Write;

use clap::Args;
use jiff::tz::TimeZone;
use oklog_common::api::{Breakdown, Statistics, Summary};
use oklog_common::client::{AnswerPart, Client};
use oklog_common::query::{MAX_CONTEXT, Page, Query, Take};
use oklog_common::record::write_json_line;
use oklog_common::time::local_zone;

use crate::failure::{Failure, Outcome};
use crate::flags::client::ClientArgs;
use crate::flags::search::{RangeArgs, SearchArgs};
use crate::flags::values;
use crate::hints::Finished;
use crate::output::{
    Csv, OutputArgs, Printer, RowFormat, SearchProgress, tell_of_search, write_statistics,
};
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
  oklog query --where 'status>=500' --select path,status,took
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

const RECORD_FLAGS: [&str; 7] = ["limit", "last", "context", "ulid", "time", "source", "select"];

pub(crate) fn run(args: &QueryArgs) -> Outcome {
    process::exit_on_sigterm()?;
    let zone = local_zone();
    let (mut query, matcher) = args.search.query()?;
    query.range = args.range.range(&zone)?;
    let client = args.server.client()?;
    process::run_single_threaded(async {
        let mut printer = Printer::new(&args.output, matcher, &query.fields);
        let summary = if args.count || args.stats {
            print_statistics(args, &client, &query, &zone).await?
        } else {
            print_records(args, &client, &query, &mut printer).await?
        };
        tell_of_search(&summary, args.verbose);
        let finished = Finished {
            client: &client,
            query: &query,
            summary: &summary,
            range: &args.range,
            zone: &zone,
        };
        finished.print_hints(printer.unseen_fields()).await;
        if summary.complete { Ok(()) } else { Err(Failure::Partial(summary.problems)) }
    })?
}

async fn print_records(
    args: &QueryArgs,
    client: &Client,
    query: &Query,
    printer: &mut Printer,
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
    if args.output.output == RowFormat::Text {
        breakdown.buckets = TEXT_BUCKETS;
    }
    let mut progress = SearchProgress::new();
    let show = |so_far: Statistics| progress.show(so_far.progress.unwrap_or(0.0));
    let statistics = client.statistics_with_progress(query, breakdown, show).await?;
    drop(progress);
    let mut text = Vec::new();
    match args.output.output {
        _ if args.count => writeln!(text, "{}", statistics.matches)?,
        RowFormat::Json => write_json_line(&statistics, &mut text),
        RowFormat::Text => write_statistics(&statistics, zone, &mut text)?,
        RowFormat::Csv => {
            let (csv, histogram) = (Csv::new(), &statistics.histogram);
            csv.write_row(["time", "count"], &mut text);
            for (index, count) in histogram.counts.iter().enumerate() {
                csv.write_row(
                    [histogram.span_of(index).from.to_string(), count.to_string()],
                    &mut text,
                );
            }
        }
    }
    std::io::stdout().write_all(&text)?;
    Ok(statistics.summary)
}
