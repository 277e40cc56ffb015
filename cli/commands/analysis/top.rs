//! `oklog top`.

use std::io;
use std::time::Duration;

use clap::Args;
use jiff::tz::TimeZone;
use oklog_common::query::Parameters;
use oklog_common::time_text::format_duration;
use oklog_query::answer::Order;
use oklog_query::api::{Figure, Figures, GroupRow, Rows, RowsSummary};
use oklog_query::{Calc, FieldName, Grouping, Unit};

use super::{AnalysisArgs, Question, ask, count_text, write_rows};
use crate::failure::{Failure, Outcome};
use crate::flags::search::PatternArgs;
use crate::flags::values;
use crate::output::figures::{bar, percent, rounded, sparkline, time_in_steps, with_unit};
use crate::output::{Align, Table};

/// A longer series gets no sparkline.
const MAX_SPARKLINE_CELLS: u64 = 120;

/// Group the matching records by fields, and show the largest groups
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog top service --level error               who has the errors
  oklog top 'shape(path)' --where 'status>=500' which endpoints fail
  oklog top service --calc 'p99(took)' --sort 'p99(took)'
  oklog top status --from 3h --every 10m
  oklog top --calc 'distinct(user_id)' -q timeout

Exit status: 0 also with no match, 1 failure, 2 usage, 3 partial answer.")]
pub(crate) struct TopArgs {
    /// The fields to group by. Without any, all matches are one group
    #[arg(value_name = "FIELD", value_delimiter = ',')]
    by: Vec<FieldName>,
    /// Compute this for each group: sum, avg, min, max, distinct, or a percentile such as p99, of a
    /// field, as in 'p99(took)' (repeatable)
    #[arg(long, value_name = "FUNC(FIELD)")]
    calc: Vec<Calc>,
    /// Show this many groups
    #[arg(long, value_name = "N", default_value = "20", value_parser = values::number)]
    limit: u64,
    /// Sort by count or a --calc, largest first, or by a field. A leading - turns the order around
    #[arg(long, value_name = "COLUMN", default_value = "count")]
    sort: String,
    /// Give each group a series, with intervals of this length
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    every: Option<Duration>,
    #[command(flatten)]
    search: PatternArgs,
    #[command(flatten)]
    common: AnalysisArgs,
}

pub(crate) fn run(args: &TopArgs) -> Outcome {
    ask(args, args.search.query()?, &args.common)
}

impl TopArgs {
    fn values<'a>(&'a self, row: &'a GroupRow) -> impl Iterator<Item = Option<&'a str>> {
        self.by.iter().map(|field| row.by.get(&field.to_string())?.as_deref())
    }

    fn figures<'a>(&'a self, figures: &'a Figures) -> impl Iterator<Item = Option<Figure>> {
        self.calc.iter().map(|calc| *figures.get(&calc.to_string())?)
    }

    fn figure_texts(&self, figures: &Figures, summary: &RowsSummary) -> Vec<String> {
        let text = |(calc, figure): (&Calc, Option<Figure>)| {
            let report = summary.calc.get(&calc.to_string()).filter(|_| calc.keeps_unit());
            match (figure, report.map_or(Unit::None, |report| report.unit)) {
                (None, _) => "-".to_owned(),
                (Some(Figure::Whole(whole)), Unit::None) => whole.to_string(),
                (Some(figure), Unit::None) => rounded(figure.get()),
                (Some(figure), unit) => with_unit(figure.get(), unit),
            }
        };
        self.calc.iter().zip(self.figures(figures)).map(text).collect()
    }

    /// Returns what bars and sparklines show: the calculation that is sorted by, or else the count.
    fn drawn(&self, count: u64, figures: &Figures) -> Option<f64> {
        match figures.get(self.sort.trim_prefix('-')) {
            Some(figure) => figure.map(Figure::get),
            None => Some(count as f64),
        }
    }

    fn sparkline(&self, row: &GroupRow, summary: &RowsSummary) -> Option<String> {
        let (span, step) = (summary.span?, self.every?.as_millis() as u64);
        let first = span.from.get() / step;
        let cells = (span.to.get() / step).checked_sub(first)? + 1;
        let mut values = vec![None; Some(cells).filter(|&n| n <= MAX_SPARKLINE_CELLS)? as usize];
        for point in &row.series {
            let cell = (point.time.get() / step).saturating_sub(first).min(cells - 1);
            values[cell as usize] = self.drawn(point.count, &point.calc);
        }
        Some(sparkline(&values))
    }

    /// Returns a table whose rows start with each group's values.
    fn table(&self, further: impl IntoIterator<Item = (String, Align)>) -> Table {
        let by = self.by.iter().map(|field| (field.to_string(), Align::Left));
        Table::new(by.chain(further))
    }

    fn value_texts(&self, row: &GroupRow) -> Vec<String> {
        let text = |value| match value {
            None => "(none)".to_owned(),
            Some("") => "\"\"".to_owned(),
            Some(value) => str::to_owned(value),
        };
        self.values(row).map(text).collect()
    }

    fn calc_headings(&self) -> impl Iterator<Item = (String, Align)> {
        self.calc.iter().map(|calc| (calc.to_string(), Align::Right))
    }

    fn series_table(&self, answer: &Rows<GroupRow>, step: Duration, zone: &TimeZone) -> Table {
        let headings = [("time".to_owned(), Align::Left), ("count".to_owned(), Align::Right)];
        let mut table = self
            .table(headings.into_iter().chain(self.calc_headings()).chain([Default::default()]));
        let points =
            || answer.rows.iter().flat_map(|row| row.series.iter().map(move |point| (row, point)));
        let most = points()
            .filter_map(|(_, point)| self.drawn(point.count, &point.calc))
            .fold(0.0, f64::max);
        for (row, point) in points() {
            let mut cells = self.value_texts(row);
            cells.extend([time_in_steps(point.time, step, zone), point.count.to_string()]);
            cells.extend(self.figure_texts(&point.calc, &answer.summary));
            cells.push(bar(self.drawn(point.count, &point.calc).unwrap_or(0.0), most));
            table.push(cells);
        }
        table
    }
}

impl Question for TopArgs {
    type Row = GroupRow;
    const ROUTE: &'static str = "/v1/top";
    const ROWS: &'static str = "groups";

    fn add_parameters(&self, parameters: &mut Parameters, _: &TimeZone) -> Outcome {
        let grouping =
            Grouping { by: self.by.clone(), calcs: self.calc.clone(), ..Grouping::default() };
        Order::parse(&self.sort, &grouping)
            .map_err(|error| Failure::Usage(format!("--sort: {error}")))?;
        self.by.iter().for_each(|field| parameters.push("by", field));
        self.calc.iter().for_each(|calc| parameters.push("calc", calc));
        self.every.iter().for_each(|&every| parameters.push("every", format_duration(every)));
        parameters.push("sort", &self.sort);
        parameters.push("limit", self.limit);
        Ok(())
    }

    fn csv(&self, rows: &[GroupRow]) -> Vec<Vec<String>> {
        let by = self.by.iter().map(ToString::to_string);
        let headings =
            self.every.map(|_| "time".to_owned()).into_iter().chain(by).chain(["count".into()]);
        let mut lines = vec![Vec::from_iter(headings.chain(self.calc.iter().map(Calc::to_string)))];
        for row in rows {
            let line = |time: Option<String>, count: u64, figures: &Figures| {
                let values = self.values(row).map(|value| value.unwrap_or_default().to_owned());
                let figures = self
                    .figures(figures)
                    .map(|own| own.map(|own| own.to_string()).unwrap_or_default());
                Vec::from_iter(
                    time.into_iter().chain(values).chain([count.to_string()]).chain(figures),
                )
            };
            lines.extend(self.every.is_none().then(|| line(None, row.count, &row.calc)));
            let points = row.series.iter();
            lines.extend(
                points.map(|point| line(Some(point.time.to_string()), point.count, &point.calc)),
            );
        }
        lines
    }

    fn write_text(
        &self,
        answer: &Rows<GroupRow>,
        zone: &TimeZone,
        out: &mut Vec<u8>,
    ) -> io::Result<()> {
        let Rows { rows, summary } = answer;
        let sparklines: Option<Vec<_>> =
            rows.iter().map(|row| self.sparkline(row, summary)).collect();
        // One group's series, and any that is too long to draw, is listed in full.
        if let Some(step) = self.every.filter(|_| self.by.is_empty() || sparklines.is_none()) {
            return write_rows(&self.series_table(answer, step, zone), out);
        }
        let drawing = self.every.zip(summary.span).map(|(step, span)| {
            format!("every {} from {}", format_duration(step), time_in_steps(span.from, step, zone))
        });
        let is_grouped = !self.by.is_empty();
        let counts = ["count"].into_iter().chain(is_grouped.then_some("share"));
        let headings =
            counts.map(|heading| (heading.to_owned(), Align::Right)).chain(self.calc_headings());
        let mut table = self.table(headings.chain([(drawing.unwrap_or_default(), Align::Left)]));
        let most =
            rows.iter().filter_map(|row| self.drawn(row.count, &row.calc)).fold(0.0, f64::max);
        for (index, row) in rows.iter().enumerate() {
            let mut cells = self.value_texts(row);
            cells.push(count_text(row.count, row.count_error));
            cells.extend(is_grouped.then(|| percent(row.count, summary.search.matches)));
            cells.extend(self.figure_texts(&row.calc, summary));
            cells.push(match &sparklines {
                Some(sparklines) => sparklines[index].clone(),
                None if is_grouped => bar(self.drawn(row.count, &row.calc).unwrap_or(0.0), most),
                None => String::new(),
            });
            table.push(cells);
        }
        write_rows(&table, out)
    }

    fn unseen_fields(&self, Rows { rows, summary }: &Rows<GroupRow>) -> Vec<FieldName> {
        let lacks =
            |index: usize| rows.iter().all(|row| self.values(row).nth(index).flatten().is_none());
        let by =
            self.by.iter().enumerate().filter(|&(index, _)| lacks(index)).map(|(_, field)| field);
        let has_none =
            |calc: &&Calc| summary.calc.get(&calc.to_string()).is_none_or(|own| own.values == 0);
        by.chain(self.calc.iter().filter(has_none).map(|calc| &calc.field)).cloned().collect()
    }
}
