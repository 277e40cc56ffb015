//! `oklog fields`.

use std::io;

use clap::Args;
use jiff::tz::TimeZone;
use oklog_common::query::Parameters;
use oklog_query::api::{FieldRow, Rows};

use super::{AnalysisArgs, Question, ask, write_rows};
use crate::failure::Outcome;
use crate::flags::search::SearchArgs;
use crate::flags::values;
use crate::output::figures::percent;
use crate::output::{Align, Table};

/// List the fields of the matching records, with their commonest values
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog fields                        in the last hour
  oklog fields --stream 'prod/*' --level error
  oklog fields --where 'status>=500'  what the failures have in common

Exit status: 0 also with no match, 1 failure, 2 usage, 3 partial answer.")]
pub(crate) struct FieldsArgs {
    #[command(flatten)]
    search: SearchArgs,
    /// Show this many fields
    #[arg(long, value_name = "N", default_value = "200", value_parser = values::number)]
    limit: u64,
    /// Show this many values of each field. With 0, values are not read, which is faster
    #[arg(long, value_name = "N", default_value = "5", value_parser = values::number)]
    values: u64,
    #[command(flatten)]
    common: AnalysisArgs,
}

pub(crate) fn run(args: &FieldsArgs) -> Outcome {
    ask(args, args.search.query()?.0, &args.common)
}

fn kind_and_distinct(row: &FieldRow) -> [String; 2] {
    let kind = row.kind.map(|kind| kind.as_str().to_owned());
    [kind, row.distinct.map(|count| count.to_string())].map(Option::unwrap_or_default)
}

impl Question for FieldsArgs {
    type Row = FieldRow;
    const ROUTE: &'static str = "/v1/fields";
    const ROWS: &'static str = "fields";

    fn add_parameters(&self, parameters: &mut Parameters, _: &TimeZone) -> Outcome {
        parameters.push("limit", self.limit);
        parameters.push("values", self.values);
        Ok(())
    }

    fn csv(&self, rows: &[FieldRow]) -> Vec<Vec<String>> {
        let headings = ["field", "count", "share", "kind", "distinct", "values"];
        let line = |row: &FieldRow| {
            let values = row.values.iter().map(|own| format!("{} ({})", own.value, own.count));
            let [kind, distinct] = kind_and_distinct(row);
            let values = Vec::from_iter(values).join(", ");
            vec![
                row.field.clone(),
                row.count.to_string(),
                row.share.to_string(),
                kind,
                distinct,
                values,
            ]
        };
        [headings.map(str::to_owned).into()].into_iter().chain(rows.iter().map(line)).collect()
    }

    fn write_text(
        &self,
        answer: &Rows<FieldRow>,
        _: &TimeZone,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        use Align::{Left, Right};
        let headings = [
            ("field", Left),
            ("share", Right),
            ("kind", Left),
            ("distinct", Right),
            ("commonest values", Left),
        ];
        let mut table = Table::new(headings.into_iter().take(if self.values == 0 { 2 } else { 5 }));
        for row in &answer.rows {
            let values = row
                .values
                .iter()
                .map(|own| format!("{} {}", own.value, percent(own.count, row.count)));
            let (share, [kind, distinct]) =
                (percent(row.count, answer.summary.search.matches), kind_and_distinct(row));
            table.push([
                row.field.clone(),
                share,
                kind,
                distinct,
                Vec::from_iter(values).join(", "),
            ]);
        }
        write_rows(&table, out)
    }
}
