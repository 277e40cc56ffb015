//! `oklog grep`: a search with GNU grep's flags, patterns, output and exit status.
//!
//! The server selects the records, by a regex that is translated from grep's dialects. The client
//! only trims their context and formats them. All records count as one file, unless a flag asks for
//! names; then each source counts as a file.

mod args;
mod bracket;
mod context;
mod counts;
mod dialect;
mod longest;
mod patterns;
mod printer;
mod records;

use std::io::{self, IsTerminal};

use oklog_common::api::Summary;
use oklog_common::client::Client;
use oklog_common::query::Query;
use oklog_common::time::local_zone;
use oklog_common::visible::Visible;

pub(crate) use self::args::GrepArgs;
use self::context::ContextSizes;
use self::counts::Counts;
use self::patterns::Search;
use self::printer::Printer;
use crate::failure::{Failure, Outcome, tell};
use crate::hints::Finished;
use crate::process;

/// SIGTERM is not made a clean exit, as it is for `query`, because status 0 would claim a match.
pub(crate) fn run(args: &GrepArgs) -> Outcome {
    search(args).map_err(|failure| match failure {
        // Status 1 means that nothing matched, so every error takes status 2.
        Failure::Error(_) if !failure.is_closed_pipe() => Failure::Usage(failure.message()),
        other => other,
    })
}

fn search(args: &GrepArgs) -> Outcome {
    let mut query = Query::default();
    args.filter.add_to(&mut query, "--stream")?;
    query.range = args.range.range(&local_zone())?;
    let search = Search::new(&args.patterns, query)?;
    let client = args.server.client()?;
    let limit = if search.selects_nothing { Some(0) } else { args.report.max_count };
    // In this case grep reads nothing, and does not even print a count.
    if limit == Some(0) && !args.report.files_without_match {
        return Err(Failure::NoMatch);
    }

    let mut printer = Printer::new(args, &search)?;
    let report = report(args, &client, &search.query, limit, &mut printer);
    let summary = process::run_single_threaded(report)?;
    printer.flush()?;
    let (query, summary) = (&search.query, summary?);
    // Scripts expect grep to be silent when nothing matches. A field that no record has is a mistake
    // all the same, as a missing file is to grep.
    let finished = Finished {
        client: &client,
        query,
        summary: &summary,
        range: &args.range,
        zone: &local_zone(),
    };
    if !args.report.quiet {
        process::run_single_threaded(finished.print_hints_on_names())?;
    }
    conclude(args, query, summary)
}

/// Prints what the flags ask for. Where they disagree, they rank as they do in grep.
async fn report(
    args: &GrepArgs,
    client: &Client,
    query: &Query,
    limit: Option<u64>,
    printer: &mut Printer,
) -> Result<Summary, Failure> {
    let flags = &args.report;
    if flags.quiet {
        counts::total(client, query, Some(limit.unwrap_or(1).min(1))).await
    } else if flags.files_with_matches || flags.files_without_match {
        let mut counts = Counts::by_name(client, query, limit).await?;
        if flags.files_without_match {
            counts.add_unmatched(client, query).await?;
        }
        for (name, &count) in &counts.by_name {
            if (count > 0) == flags.files_with_matches {
                printer.print_name(name)?;
            }
        }
        Ok(counts.summary)
    } else if flags.count && flags.with_filename {
        let mut counts = Counts::by_name(client, query, limit).await?;
        counts.add_unmatched(client, query).await?;
        for (name, &count) in &counts.by_name {
            printer.print_count(Some(name), count)?;
        }
        Ok(counts.summary)
    } else if flags.count {
        let summary = counts::total(client, query, limit).await?;
        printer.print_count(None, summary.matches)?;
        Ok(summary)
    } else {
        let limit = records::Limit::new(limit, flags.with_filename);
        records::print(client, query, limit, ContextSizes::of(&args.context), printer).await
    }
}

fn conclude(args: &GrepArgs, query: &Query, summary: Summary) -> Outcome {
    let has_match = summary.matches > 0;
    // One match settles the question that `-q` asks, whatever else could not be read.
    if has_match && args.report.quiet {
        return Ok(());
    }
    summary.notices.iter().for_each(|note| tell(format_args!("oklog: {}", Visible::line(note))));
    if !summary.complete {
        return Err(Failure::Partial(summary.problems));
    }
    if has_match {
        return Ok(());
    }
    // Scripts expect grep to be silent when nothing matches, so the hint is for a person only.
    let has_older = summary.stored.is_some_and(|stored| stored.from < query.range.times().from);
    if has_older && args.range.from.is_none() && !args.report.quiet && io::stderr().is_terminal() {
        tell("oklog: no match in the last hour; older records are stored; use --from or --all");
    }
    Err(Failure::NoMatch)
}
