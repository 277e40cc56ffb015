//! `oklog patterns`.

use std::io;

use clap::Args;
use jiff::tz::TimeZone;
use oklog_common::query::Parameters;
use oklog_query::api::{PatternRow, Rows};

use super::{AnalysisArgs, Question, ask, count_text, write_rows};
use crate::failure::Outcome;
use crate::flags::search::SearchArgs;
use crate::flags::values;
use crate::output::figures::{percent, sparkline};
use crate::output::{Align, Table};

/// Show the kinds of line among the matching records, commonest first
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog patterns                    in the last hour
  oklog patterns --level warn --from 1d
  oklog patterns timeout -o json    with the --where for each pattern's records

Exit status: 0 also with no match, 1 failure, 2 usage, 3 partial answer.")]
pub(crate) struct PatternsArgs {
    #[command(flatten)]
    search: SearchArgs,
    /// Show this many patterns
    #[arg(long, value_name = "N", default_value = "50", value_parser = values::number)]
    limit: u64,
    #[command(flatten)]
    common: AnalysisArgs,
}

pub(crate) fn run(args: &PatternsArgs) -> Outcome {
    ask(args, args.search.query()?.0, &args.common)
}

impl Question for PatternsArgs {
    type Row = PatternRow;
    const ROUTE: &'static str = "/v1/patterns";
    const ROWS: &'static str = "patterns";

    fn add_parameters(&self, parameters: &mut Parameters, _: &TimeZone) -> Outcome {
        parameters.push("limit", self.limit);
        Ok(())
    }

    fn csv(&self, rows: &[PatternRow]) -> Vec<Vec<String>> {
        let headings = ["pattern", "count", "where", "example"];
        let line = |row: &PatternRow| {
            vec![
                row.pattern.clone(),
                row.count.to_string(),
                row.condition.clone(),
                row.example.clone(),
            ]
        };
        [headings.map(str::to_owned).into()].into_iter().chain(rows.iter().map(line)).collect()
    }

    fn write_text(
        &self,
        answer: &Rows<PatternRow>,
        _: &TimeZone,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        use Align::{Left, Right};
        let mut table = Table::new([
            ("count", Right),
            ("share", Right),
            ("over time", Left),
            ("pattern, and an example", Left),
        ]);
        for row in &answer.rows {
            let counts =
                row.histogram.counts.iter().map(|&count| (count > 0).then_some(count as f64));
            table.push([
                count_text(row.count, row.count_error),
                percent(row.count, answer.summary.search.matches),
                sparkline(&Vec::from_iter(counts)),
                row.pattern.clone(),
            ]);
            if row.example != row.pattern {
                table.push_note(row.example.lines().next().unwrap_or_default());
            }
        }
        write_rows(&table, out)
    }
}
