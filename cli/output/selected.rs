//! Prints some fields of each record, for `--select` and for CSV.

use std::collections::BTreeMap;
use std::sync::Arc;

use oklog_common::query::FieldFilter;
use oklog_common::record::{Record, write_json_line};
use oklog_common::visible::Visible;
use oklog_query::{FieldName, FieldPlan, RecordReader};
use unicode_width::UnicodeWidthStr;

use super::RowFormat;
use super::csv::Csv;

/// A wider value does not widen its column on a terminal.
const MAX_PADDED_CELLS: usize = 40;

/// A column that does not come from a field, such as the record's time.
pub(super) struct Column {
    pub heading: &'static str,
    pub cell: Box<dyn Fn(&Record) -> String>,
}

pub(super) struct ColumnPrinter {
    format: RowFormat,
    csv: Csv,
    leading: Vec<Column>,
    selected: Vec<FieldName>,
    headings: Vec<String>,
    is_seen: Vec<bool>,
    reader: RecordReader,
    /// On a terminal, the width of each column so far.
    widths: Option<Vec<usize>>,
}

impl ColumnPrinter {
    /// Creates a printer, and appends its line of headings if the output has one.
    pub(super) fn new(
        format: RowFormat,
        leading: Vec<Column>,
        selected: &[FieldName],
        extractions: &[String],
        is_for_terminal: bool,
        out: &mut Vec<u8>,
    ) -> Self {
        let mut filter = FieldFilter::default();
        filter.extractions = extractions.to_vec();
        let plan = Arc::new(FieldPlan::new(&filter).unwrap_or_default());
        let names = leading.iter().map(|column| column.heading.to_owned());
        let headings = Vec::from_iter(names.chain(selected.iter().map(ToString::to_string)));
        let mut printer = Self {
            format,
            csv: Csv::new(),
            leading,
            selected: selected.to_vec(),
            is_seen: vec![false; selected.len()],
            reader: RecordReader::new(plan, selected),
            widths: is_for_terminal.then(|| vec![0; headings.len()]),
            headings,
        };
        if format == RowFormat::Csv || (format == RowFormat::Text && is_for_terminal) {
            printer.write(printer.headings.iter().cloned().map(Some).collect(), out);
        }
        printer
    }

    pub(super) fn print(&mut self, record: &Record, out: &mut Vec<u8>) {
        let mut cells =
            Vec::from_iter(self.leading.iter().map(|column| Some((column.cell)(record))));
        let row = (!self.selected.is_empty()).then(|| self.reader.read_record(record)).flatten();
        for (index, is_seen) in self.is_seen.iter_mut().enumerate() {
            let value = row.as_ref().and_then(|row| row.get(index));
            *is_seen |= value.is_some();
            cells.push(value.map(|value| String::from_utf8_lossy(value).into()));
        }
        self.write(cells, out);
    }

    /// Returns the selected fields that no record has had.
    pub(super) fn unseen(&self) -> Vec<FieldName> {
        let unseen = self.selected.iter().zip(&self.is_seen).filter(|(_, is_seen)| !**is_seen);
        unseen.map(|(name, _)| name.clone()).collect()
    }

    fn write(&mut self, cells: Vec<Option<String>>, out: &mut Vec<u8>) {
        let line = match (self.format, &mut self.widths) {
            (RowFormat::Json, _) => {
                return write_json_line(&BTreeMap::from_iter(self.headings.iter().zip(cells)), out);
            }
            (RowFormat::Csv, _) => {
                return self.csv.write_row(cells.into_iter().map(Option::unwrap_or_default), out);
            }
            (RowFormat::Text, None) => {
                let escape = |cell: Option<String>| {
                    cell.unwrap_or_default()
                        .replace('\t', r"\t")
                        .replace('\n', r"\n")
                        .replace('\r', r"\r")
                };
                Vec::from_iter(cells.into_iter().map(escape)).join("\t")
            }
            (RowFormat::Text, Some(widths)) => {
                let pad = |(cell, width): (Option<String>, &mut usize)| {
                    let cell = Visible::line(cell.as_deref().unwrap_or("-")).to_string();
                    *width = cell.width().min(MAX_PADDED_CELLS).max(*width);
                    format!("{cell}{}", " ".repeat(width.saturating_sub(cell.width())))
                };
                Vec::from_iter(cells.into_iter().zip(widths).map(pad))
                    .join("  ")
                    .trim_end()
                    .to_owned()
            }
        };
        out.extend(line.bytes().chain(*b"\n"));
    }
}
