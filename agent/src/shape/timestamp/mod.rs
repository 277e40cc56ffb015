//! Reads the time out of a line.
//!
//! `scan` finds the first timestamp of a line, in its text or its `fields`, and `place` classifies
//! the text before it. `habits` compares that with the log's earlier lines, and decides whether the
//! timestamp is the line's own. `resolve` supplies a missing year and zone. None of them allocates.

mod date;
mod ending;
mod epoch;
mod fields;
mod format;
mod habits;
mod half;
mod padding;
mod parser;
mod place;
mod resolve;
mod scan;
mod suggest;
#[cfg(test)]
mod tests;
mod word;
mod written;
mod zone;
mod zone_names;
mod zone_text;

use anyhow::Context as _;
use jiff::civil::Time;
use jiff::tz::{Offset, TimeZone};
use oklog_common::time::UnixMillis;

use self::date::{Orders, WrittenDay};
use self::format::Format;
pub(super) use self::habits::Habits;
pub(super) use self::padding::{PaddedNumber, starts_with_padded_level};
use self::parser::Parser;
use self::place::{LinePart, Place};
pub(super) use self::resolve::Context;
pub(super) use self::word::is_level;
use self::zone::Zone;

/// A line that starts a record has its time within this many bytes.
const HEADER_REACH: usize = 96;

#[derive(Debug)]
pub(super) struct Timestamps {
    /// The operator's format. If there is none, every known form is tried.
    format: Option<Format>,
    zone: TimeZone,
    is_zone_given: bool,
}

/// What a line says of its time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Finding {
    #[default]
    Nothing,
    Time(UnixMillis),
    /// The time's zone is unknown or ambiguous, and was assumed to have this offset.
    InGuessedZone(UnixMillis, Offset),
    /// The word after the clock may be a zone, a year or a `PM`, or may start the message.
    WithDoubtfulEnding(UnixMillis),
    /// The line seems to have a time, which could not be read.
    Unread,
    /// The line has a time that was taken for part of its message, although it would fit the order
    /// of lines.
    PassedOver,
}

impl Finding {
    pub(super) fn time(self) -> Option<UnixMillis> {
        match self {
            Self::Time(time) | Self::InGuessedZone(time, _) | Self::WithDoubtfulEnding(time) => {
                Some(time)
            }
            Self::Nothing | Self::Unread | Self::PassedOver => None,
        }
    }
}

/// A time as a line gives it.
#[derive(Clone, Debug)]
enum Stamp {
    Exact(UnixMillis),
    Written(Written),
}

#[derive(Clone, Debug)]
struct Written {
    day: WrittenDay,
    time: Time,
    zone: Option<Zone>,
    /// The timestamp has `AM`, `PM` or the like.
    has_half: bool,
}

/// Something in a line that may be its time.
#[derive(Clone, Debug)]
struct Candidate {
    /// The parsed time, or `None` if the text only looks like a time.
    found: Option<(Stamp, Form)>,
    place: Place,
    /// The index in the line at which the candidate ends. For a field, it is past the line's end.
    end: usize,
}

/// A family of timestamp formats. The discriminants are part of the saved state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Form {
    YearFirst = 1,
    Syslog = 2,
    MonthFirst = 3,
    DayFirst = 4,
    YearLast = 5,
    Numbers = 6,
    Compact = 7,
    Glog = 8,
    ClockFirst = 9,
    Epoch = 10,
    /// An epoch or a compact time that is nothing but digits, and so may be an ID.
    Number = 11,
    Tai64n = 12,
}

impl Form {
    /// Each form, and how the status names it.
    const ALL: [(Self, &str); 12] = [
        (Self::YearFirst, "YYYY-MM-DD hh:mm:ss"),
        (Self::Syslog, "Mon DD hh:mm:ss"),
        (Self::MonthFirst, "Mon DD YYYY hh:mm:ss"),
        (Self::DayFirst, "DD Mon YYYY hh:mm:ss"),
        (Self::YearLast, "Mon DD hh:mm:ss YYYY"),
        (Self::Numbers, "day and month as numbers"),
        (Self::Compact, "YYYYMMDD hhmmss"),
        (Self::Glog, "glog"),
        (Self::ClockFirst, "hh:mm:ss before the date"),
        (Self::Epoch, "epoch"),
        (Self::Number, "epoch or other digits"),
        (Self::Tai64n, "TAI64N"),
    ];

    fn from_byte(byte: u8) -> Option<Self> {
        Self::ALL.iter().map(|(form, _)| *form).find(|&form| form as u8 == byte)
    }

    fn example(self) -> &'static str {
        Self::ALL.iter().find(|(form, _)| *form == self).map_or("", |(_, example)| example)
    }
}

impl Timestamps {
    /// Parses `--timestamp` and `--timezone`. Returns `None` for `read`, which takes no time from
    /// the lines.
    pub(super) fn new(setting: &str, zone: Option<&str>) -> anyhow::Result<Option<Self>> {
        let zone = zone.map(parse_zone).transpose()?;
        let format = match setting {
            "read" => return Ok(None),
            "auto" => None,
            format => Some(Format::new(format)?),
        };
        let is_zone_given = zone.is_some();
        Ok(Some(Self { format, zone: zone.unwrap_or_else(TimeZone::system), is_zone_given }))
    }

    /// Finds the time of `line`. `plain` is the same line without colour codes and unusual spaces.
    #[inline]
    pub(super) fn find(
        &self,
        line: &[u8],
        plain: &[u8],
        habits: &mut Habits,
        now: Context,
    ) -> Finding {
        let Some(format) = &self.format else { return habits.date(self, plain, now) };
        let found = format.find(line).or_else(|| format.find(Some(plain).filter(|&p| p != line)?));
        match found.and_then(|(stamp, _)| self.resolve(&stamp, Orders::default(), false, now)) {
            Some(resolved) => resolved.finding(),
            None if !plain.first().is_some_and(u8::is_ascii_whitespace)
                && has_leading_time(plain) =>
            {
                Finding::Unread
            }
            None => Finding::Nothing,
        }
    }

    /// Returns the operator's format, if there is one.
    pub(super) fn format(&self) -> Option<&str> {
        self.format.as_ref().map(Format::as_str)
    }

    /// Describes the form of the log's timestamps, for the status.
    pub(super) fn describe(&self, habits: &Habits) -> Option<String> {
        self.format().map(str::to_owned).or_else(|| habits.describe())
    }
}

fn parse_zone(name: &str) -> anyhow::Result<TimeZone> {
    let parser = jiff::fmt::temporal::DateTimeParser::new();
    parser.parse_time_zone(name).ok().with_context(|| {
        format!("--timezone {name:?} is unknown; write one such as UTC, Europe/Berlin or +05:30")
    })
}

/// Returns whether a line has a time, readable or not, with no more than a header before it.
pub(super) fn has_leading_time(line: &[u8]) -> bool {
    let found = scan::in_text(line, 0..HEADER_REACH, None);
    found.is_some_and(|found| found.place.part <= LinePart::AfterHeader)
}

/// Returns whether a line starts as a logger's lines do: with a level, a field, or a time.
pub(super) fn has_header(line: &[u8]) -> bool {
    let mut text = Parser(line);
    let is_bracketed = text.one_of(b"[").is_some();
    let word = text.letters();
    let is_marked = is_bracketed
        || word.iter().all(u8::is_ascii_uppercase)
        || matches!(text.0, [b':' | b'\t', ..] | [b' ', b' ' | b'[', ..]);
    (is_marked && is_level(word))
        || line.starts_with(b"{\"")
        || scan::starts_with_field(line)
        || has_leading_time(line)
}

/// Returns the text after the timestamp that a line starts with.
pub(super) fn after_leading_time(line: &[u8]) -> Option<&[u8]> {
    let mut text = Parser(line);
    written::read(&mut text).map(|_| text.0)
}
