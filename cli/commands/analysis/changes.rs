//! `oklog changes`.

use std::io;
use std::time::Duration;

use clap::Args;
use jiff::tz::TimeZone;
use oklog_common::query::Parameters;
use oklog_common::time::{Clock, SystemClock, TimeSpan};
use oklog_query::api::{Change, ChangeRow, Rows, parse_baseline};

use super::{AnalysisArgs, Question, ask, write_rows};
use crate::failure::{Failure, Outcome, tell};
use crate::flags::search::SearchArgs;
use crate::flags::values;
use crate::output::figures::{rounded, time_in_steps};
use crate::output::{Align, Table};

/// Show what sets a time range apart from the time before it
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog changes --from 10m                      beside the ten minutes before
  oklog changes --from 03:00 --to 03:15 --stream 'prod/*'
  oklog changes --from 1h --baseline 25h..24h   beside the same hour yesterday

Exit status: 0 also with no change, 1 failure, 2 usage, 3 partial answer.")]
pub(crate) struct ChangesArgs {
    #[command(flatten)]
    search: SearchArgs,
    /// Compare with this time, whose ends are written as for --from [default: as long a time, just
    /// before the range]
    #[arg(long, value_name = "FROM..TO")]
    baseline: Option<String>,
    /// Show this many changes
    #[arg(long, value_name = "N", default_value = "20", value_parser = values::number)]
    limit: u64,
    #[command(flatten)]
    common: AnalysisArgs,
}

pub(crate) fn run(args: &ChangesArgs) -> Outcome {
    ask(args, args.search.query()?.0, &args.common)
}

fn describe(row: &ChangeRow) -> String {
    match row.change {
        Change::More => format!("{}× more", rounded(row.count as f64 / row.expected.max(0.1))),
        Change::Less => format!("{}× less", rounded(row.expected / row.count.max(1) as f64)),
        Change::Common => "mostly".to_owned(),
        Change::New | Change::Gone => row.change.as_str().to_owned(),
    }
}

impl Question for ChangesArgs {
    type Row = ChangeRow;
    const ROUTE: &'static str = "/v1/changes";
    const ROWS: &'static str = "changes";

    fn add_parameters(&self, parameters: &mut Parameters, zone: &TimeZone) -> Outcome {
        parameters.push("limit", self.limit);
        if let Some(text) = &self.baseline {
            let baseline = parse_baseline(text, SystemClock.now(), zone)
                .map_err(|error| Failure::Usage(format!("--baseline: {error}")))?;
            parameters.push("baseline", format!("{}..{}", baseline.first, baseline.last));
        } else if self.common.range.all {
            return Err(Failure::usage("--all: no time lies before all time; give --from"));
        }
        Ok(())
    }

    fn csv(&self, rows: &[ChangeRow]) -> Vec<Vec<String>> {
        let headings = [
            "change", "pattern", "field", "value", "count", "baseline", "expected", "score",
            "where", "example",
        ];
        let line = |row: &ChangeRow| {
            let text = |cell: &Option<String>| cell.clone().unwrap_or_default();
            let mut cells = vec![row.change.as_str().to_owned()];
            cells.extend([&row.pattern, &row.field, &row.value].map(text));
            cells.extend([row.count, row.baseline].map(|count| count.to_string()));
            cells.extend([row.expected, row.score].map(|figure| figure.to_string()));
            cells.extend([&row.condition, &row.example].map(text));
            cells
        };
        [headings.map(str::to_owned).into()].into_iter().chain(rows.iter().map(line)).collect()
    }

    fn write_text(
        &self,
        answer: &Rows<ChangeRow>,
        zone: &TimeZone,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        use Align::{Left, Right};
        let mut table =
            Table::new([("change", Left), ("now", Right), ("before", Right), ("what", Left)]);
        for row in &answer.rows {
            let value = row.field.as_ref().zip(row.value.as_ref());
            let what =
                value.map(|(field, value)| format!("{field}={value}")).or(row.pattern.clone());
            let before =
                if row.change == Change::Common { String::new() } else { row.baseline.to_string() };
            table.push([
                describe(row),
                row.count.to_string(),
                before,
                what.unwrap_or("(all records)".into()),
            ]);
            let lines = row.example.iter().flat_map(|example| example.lines().take(2));
            lines.filter(|_| row.example != row.pattern).for_each(|line| table.push_note(line));
        }
        let times = |span: TimeSpan| {
            let [from, to] =
                [span.from, span.to].map(|time| time_in_steps(time, Duration::from_secs(1), zone));
            format!("{from} to {to}")
        };
        if let Some((span, baseline)) = answer.summary.span.zip(answer.summary.baseline) {
            let finding =
                if answer.summary.rows == 0 { "nothing stands out in" } else { "comparing" };
            tell(format_args!("oklog: {finding} {}, beside {}", times(span), times(baseline)));
        }
        write_rows(&table, out)
    }
}
