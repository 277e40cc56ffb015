//! Prints records: as they are for a pipe, and safely and readably for a terminal.

use std::io::{self, IsTerminal, Write};

use jiff::tz::TimeZone;
use oklog_common::pattern::Matcher;
use oklog_common::record::Record;
use oklog_common::time::local_zone;
use oklog_common::visible::Visible;

use super::{Format, OutputArgs, When};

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
    matcher: Matcher,
    zone: TimeZone,
    buffer: Vec<u8>,
    has_printed: bool,
}

impl Printer {
    pub(crate) fn new(args: &OutputArgs, matcher: Matcher) -> Self {
        let wants_no_colour = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        let palette = match args.color {
            When::Always => Some(COLOURED),
            _ if !io::stdout().is_terminal() => None,
            When::Auto if !wants_no_colour => Some(COLOURED),
            When::Auto | When::Never => Some(PLAIN),
        };
        let zone = local_zone();
        Self { args: args.clone(), palette, matcher, zone, buffer: Vec::new(), has_printed: false }
    }

    pub(crate) fn print(&mut self, record: &Record) -> io::Result<()> {
        match (self.args.output, &self.palette) {
            (Format::Json, _) => record.write_json(&mut self.buffer),
            (Format::Text, None) => self.write_piped(record)?,
            (Format::Text, Some(_)) => self.write_for_terminal(record)?,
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
            let time = record.id.time().to_timestamp();
            write!(out, "{:.3} ", time.display_with_offset(self.zone.to_offset(time)))?;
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
