//! Prints lines as grep does. A pipe gets the records' bytes, and a terminal gets control codes in
//! a visible form.

use std::borrow::Cow;
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use oklog_common::record::Record;
use oklog_common::source::Source;
use oklog_common::visible::Visible;

use super::args::{GrepArgs, When};
use super::longest::LongestMatcher;
use super::patterns::Search;
use crate::failure::Failure;

const BUFFER_BYTES: usize = 64 << 10;

/// Returns what stands in the place of grep's file name.
pub(super) fn name_of(source: &Source) -> Cow<'_, str> {
    source.label("file").map_or_else(|| source.short_name().into(), Cow::Borrowed)
}

pub(super) struct Printer {
    out: Output,
    /// `None` if the output does not depend on where the matches are.
    matcher: Option<LongestMatcher>,
    is_inverted: bool,
    only_matching: bool,
    has_names: bool,
    group_separator: Option<String>,
}

impl Printer {
    pub(super) fn new(args: &GrepArgs, search: &Search) -> Result<Self, Failure> {
        let (out, only_matching) = (Output::new(args.report.color), args.report.only_matching);
        let matcher = (only_matching || out.has_colour)
            .then(|| LongestMatcher::new(&search.regex, args.patterns.ignore_case))
            .transpose()?;
        let context = &args.context;
        Ok(Self {
            out,
            matcher,
            is_inverted: search.is_inverted,
            only_matching,
            has_names: args.report.with_filename,
            group_separator: (!context.no_group_separator).then(|| context.group_separator.clone()),
        })
    }

    pub(super) fn print_record(&mut self, record: &Record) -> io::Result<()> {
        let name = self.has_names.then(|| name_of(&record.source));
        let (name, mark) = (name.as_deref(), if record.is_context { b"-" } else { b":" });
        // With `-v`, the matches are in the context.
        let matcher = self.matcher.as_ref().filter(|_| record.is_context == self.is_inverted);
        let out = &mut self.out;
        for line in record.text.split(|&byte| byte == b'\n') {
            let matches = matcher.into_iter().flat_map(|matcher| matcher.find_all(line));
            if self.only_matching {
                for span in matches {
                    out.write_prefix(name, mark)?;
                    out.write(Part::Match, &line[span])?;
                    out.end_line()?;
                }
                continue;
            }
            out.write_prefix(name, mark)?;
            let mut printed = 0;
            for span in matches {
                out.write(Part::Text, &line[printed..span.start])?;
                printed = span.end;
                out.write(Part::Match, &line[span])?;
            }
            out.write(Part::Text, &line[printed..])?;
            out.end_line()?;
        }
        Ok(())
    }

    pub(super) fn print_separator(&mut self) -> io::Result<()> {
        let Some(separator) = &self.group_separator else { return Ok(()) };
        self.out.write(Part::Separator, separator.as_bytes())?;
        self.out.end_line()
    }

    pub(super) fn print_name(&mut self, name: &str) -> io::Result<()> {
        self.out.write(Part::Name, name.as_bytes())?;
        self.out.end_line()
    }

    pub(super) fn print_count(&mut self, name: Option<&str>, count: u64) -> io::Result<()> {
        self.out.write_prefix(name, b":")?;
        writeln!(self.out.stdout, "{count}")
    }

    pub(super) fn flush(&mut self) -> io::Result<()> {
        self.out.stdout.flush()
    }
}

#[derive(Clone, Copy)]
enum Part {
    Text,
    Match,
    Name,
    Separator,
}

impl Part {
    /// Returns the parameters of the escape code for grep's default colour.
    fn colour(self) -> Option<&'static str> {
        match self {
            Self::Text => None,
            Self::Match => Some("01;31"),
            Self::Name => Some("35"),
            Self::Separator => Some("36"),
        }
    }
}

struct Output {
    stdout: BufWriter<StdoutLock<'static>>,
    is_terminal: bool,
    has_colour: bool,
}

impl Output {
    fn new(colour: When) -> Self {
        let is_terminal = io::stdout().is_terminal();
        let wants_no_colour = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty())
            || std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        let has_colour = match colour {
            When::Auto => is_terminal && !wants_no_colour,
            When::Always => true,
            When::Never => false,
        };
        let stdout = BufWriter::with_capacity(BUFFER_BYTES, io::stdout().lock());
        Self { stdout, is_terminal, has_colour }
    }

    fn write(&mut self, part: Part, bytes: &[u8]) -> io::Result<()> {
        let colour = part.colour().filter(|_| self.has_colour);
        if let Some(colour) = colour {
            write!(self.stdout, "\x1b[{colour}m\x1b[K")?;
        }
        match part {
            _ if !self.is_terminal => self.stdout.write_all(bytes)?,
            Part::Name => write!(self.stdout, "{}", Visible::line(bytes))?,
            _ => write!(self.stdout, "{}", Visible::text(bytes))?,
        }
        if colour.is_some() {
            self.stdout.write_all(b"\x1b[m\x1b[K")?;
        }
        Ok(())
    }

    fn write_prefix(&mut self, name: Option<&str>, mark: &[u8]) -> io::Result<()> {
        let Some(name) = name else { return Ok(()) };
        self.write(Part::Name, name.as_bytes())?;
        self.write(Part::Separator, mark)
    }

    fn end_line(&mut self) -> io::Result<()> {
        self.stdout.write_all(b"\n")
    }
}
