//! The commands that answer questions about many records: `top`, `fields`, `patterns` and `changes`.

pub(crate) mod changes;
pub(crate) mod fields;
pub(crate) mod patterns;
pub(crate) mod top;

use std::io::{self, Write};

use clap::Args;
use jiff::tz::TimeZone;
use oklog_common::query::{Parameters, Query};
use oklog_common::record::write_json_line;
use oklog_common::time::local_zone;
use oklog_query::api::Rows;
use oklog_query::{FieldName, fetch_rows};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::failure::{Failure, Outcome, tell};
use crate::flags::client::ClientArgs;
use crate::flags::search::RangeArgs;
use crate::hints::Finished;
use crate::output::{Csv, RowFormat, SearchProgress, Table, tell_of_search};
use crate::process;

/// The flags that all four commands have, beside those that say what to search for.
#[derive(Debug, Args)]
struct AnalysisArgs {
    #[command(flatten)]
    range: RangeArgs,
    /// The output format. JSON is one object a line
    #[arg(short, long, default_value = "text")]
    output: RowFormat,
    /// Say on stderr what was searched
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    server: ClientArgs,
}

/// What sets one of the commands apart.
trait Question {
    type Row: Serialize + DeserializeOwned;
    const ROUTE: &'static str;
    /// What the rows are, in the plural.
    const ROWS: &'static str;

    fn add_parameters(&self, parameters: &mut Parameters, zone: &TimeZone) -> Outcome;

    /// Returns a row of headings, and then the rows.
    fn csv(&self, rows: &[Self::Row]) -> Vec<Vec<String>>;

    fn write_text(
        &self,
        answer: &Rows<Self::Row>,
        zone: &TimeZone,
        out: &mut Vec<u8>,
    ) -> io::Result<()>;

    /// Returns the fields that were asked for, and that no match seems to have.
    fn unseen_fields(&self, _: &Rows<Self::Row>) -> Vec<FieldName> {
        Vec::new()
    }
}

fn ask<Q: Question>(question: &Q, mut query: Query, args: &AnalysisArgs) -> Outcome {
    process::exit_on_sigterm()?;
    let zone = local_zone();
    query.range = args.range.range(&zone)?;
    let mut parameters = query.to_parameters();
    question.add_parameters(&mut parameters, &zone)?;
    let client = args.server.client()?;
    process::run_single_threaded(async {
        let mut progress = SearchProgress::new();
        let answer =
            fetch_rows(&client, Q::ROUTE, parameters, |share| progress.show(share)).await?;
        drop(progress);

        let mut text = Vec::new();
        match args.output {
            RowFormat::Json => answer.rows.iter().for_each(|row| write_json_line(row, &mut text)),
            RowFormat::Csv => {
                let csv = Csv::new();
                question.csv(&answer.rows).iter().for_each(|row| csv.write_row(row, &mut text));
            }
            RowFormat::Text => question.write_text(&answer, &zone, &mut text)?,
        }
        io::stdout().write_all(&text)?;

        let summary = &answer.summary.search;
        tell_of_search(summary, args.verbose);
        if summary.limited && args.output == RowFormat::Text {
            let (shown, all) = (answer.rows.len(), answer.summary.rows);
            let or_more = if answer.summary.approximate { " or more" } else { "" };
            tell(format_args!("oklog: {shown} of {all}{or_more} {}; --limit shows more", Q::ROWS));
        }
        let finished =
            Finished { client: &client, query: &query, summary, range: &args.range, zone: &zone };
        finished.print_hints(question.unseen_fields(&answer)).await;
        if summary.complete { Ok(()) } else { Err(Failure::Partial(summary.problems.clone())) }
    })?
}

/// Formats a count that may be too low by up to `error`.
fn count_text(count: u64, error: u64) -> String {
    format!("{count}{}", if error > 0 { "+" } else { "" })
}

/// Writes a table, unless it has no rows.
fn write_rows(table: &Table, out: &mut Vec<u8>) -> io::Result<()> {
    if table.is_empty() { Ok(()) } else { table.write(out) }
}
