//! Prints records: as they are for a pipe, and safely and readably for a terminal.

use std::io::{self, IsTerminal, Write};

use jiff::tz::TimeZone;
use oklog_common::pattern::Matcher;
use oklog_common::query::FieldFilter;
use oklog_common::record::Record;
use oklog_common::time::local_zone;
use oklog_common::visible::Visible;
use oklog_query::FieldName;

use super::selected::{Column, ColumnPrinter};
use super::{OutputArgs, RowFormat, When};

const BUFFER_BYTES: usize = 64 << 10;

/// The escape codes for each part of a line.
struct Palette {
    time: &'static str,
    source: &'static str,
    found: &'static str,
    reset: &'static str,
}

const COLOURED: Palette =
    Palette { time: "\x1b[2m", source: "\x1b[36m", found: "\x1b[1;31m", reset: "\x1b[0m" };
const PLAIN: Palette = Palette { time: "", source: "", found: "", reset: "" };

pub(crate) struct Printer {
    args: OutputArgs,
    /// `None` if the output is for a pipe rather than for a person.
    palette: Option<Palette>,
    /// Set if the output is columns, and not whole records.
    columns: Option<ColumnPrinter>,
    matcher: Matcher,
    zone: TimeZone,
    buffer: Vec<u8>,
    has_printed: bool,
}

fn time_of(record: &Record, zone: &TimeZone) -> String {
    let time = record.id.time().to_timestamp();
    format!("{:.3}", time.display_with_offset(zone.to_offset(time)))
}

/// Returns the columns that come before the selected fields. If none are selected, these are the
/// whole record.
fn leading_columns(args: &OutputArgs, zone: &TimeZone) -> Vec<Column> {
    let (is_whole, zone) = (args.select.is_empty(), zone.clone());
    let column = |heading, cell: Box<dyn Fn(&Record) -> String>| Column { heading, cell };
    let columns = [
        args.ulid.then(|| column("id", Box::new(|record| record.id.to_string()))),
        (args.time || is_whole)
            .then(|| column("time", Box::new(move |record| time_of(record, &zone)))),
        (args.source || is_whole)
            .then(|| column("source", Box::new(|record| record.source.to_string()))),
        is_whole.then(|| {
            column("text", Box::new(|record| String::from_utf8_lossy(&record.text).into()))
        }),
    ];
    columns.into_iter().flatten().collect()
}

impl Printer {
    pub(crate) fn new(args: &OutputArgs, matcher: Matcher, fields: &FieldFilter) -> Self {
        let palette = match args.color {
            When::Always => Some(COLOURED),
            _ if !io::stdout().is_terminal() => None,
            When::Auto if super::wants_colour() => Some(COLOURED),
            When::Auto | When::Never => Some(PLAIN),
        };
        let (zone, mut buffer) = (local_zone(), Vec::new());
        let columns = (args.output == RowFormat::Csv || !args.select.is_empty()).then(|| {
            let (leading, is_for_terminal) = (leading_columns(args, &zone), palette.is_some());
            ColumnPrinter::new(
                args.output,
                leading,
                &args.select,
                &fields.extractions,
                is_for_terminal,
                &mut buffer,
            )
        });
        Self { args: args.clone(), palette, columns, matcher, zone, buffer, has_printed: false }
    }

    /// Returns the selected fields that no record has had.
    pub(crate) fn unseen_fields(&self) -> Vec<FieldName> {
        self.columns.iter().flat_map(ColumnPrinter::unseen).collect()
    }

    pub(crate) fn print(&mut self, record: &Record) -> io::Result<()> {
        match (&mut self.columns, &self.palette) {
            (Some(columns), _) => columns.print(record, &mut self.buffer),
            _ if self.args.output == RowFormat::Json => record.write_json(&mut self.buffer),
            (None, None) => self.write_piped(record)?,
            (None, Some(_)) => self.write_for_terminal(record)?,
        }
        self.has_printed = true;
        if self.buffer.len() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        let written = io::stdout().write_all(&self.buffer);
        self.buffer.clear();
        written
    }

    fn write_piped(&mut self, record: &Record) -> io::Result<()> {
        let out = &mut self.buffer;
        if self.args.ulid {
            write!(out, "{} ", record.id)?;
        }
        if self.args.time {
            write!(out, "{} ", time_of(record, &self.zone))?;
        }
        if self.args.source {
            write!(out, "{}: ", Visible::line(&record.source.short_name()))?;
        }
        out.extend_from_slice(&record.text);
        out.push(b'\n');
        Ok(())
    }

    fn write_for_terminal(&mut self, record: &Record) -> io::Result<()> {
        let (out, Palette { time, source, found, reset }) =
            (&mut self.buffer, self.palette.as_ref().unwrap_or(&PLAIN));
        if record.starts_group && self.has_printed {
            writeln!(out, "{time}--{reset}")?;
        }
        if self.args.ulid {
            write!(out, "{time}{}{reset} ", record.id)?;
        }
        let name = record.source.short_name();
        write!(
            out,
            "{time}{}{reset} {source}{}{reset} ",
            record.id.time().in_zone(&self.zone),
            Visible::line(&name)
        )?;

        let mut printed = 0;
        for span in self.matcher.highlights(&record.text).into_iter().filter(|_| !record.is_context)
        {
            let [before, inside] =
                [printed..span.start, span.clone()].map(|part| Visible::text(&record.text[part]));
            write!(out, "{before}{found}{inside}{reset}")?;
            printed = span.end;
        }
        write!(out, "{}", Visible::text(&record.text[printed..]))?;
        for attribute in &record.attributes {
            write!(
                out,
                " {source}{}={reset}{}",
                Visible::line(&attribute.key),
                Visible::line(&attribute.value)
            )?;
        }
        writeln!(out)
    }
}
