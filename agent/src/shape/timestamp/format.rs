//! Reads times by the strftime format that an operator gave.

use anyhow::ensure;
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::TimeZone;
use oklog_common::time::UnixMillis;

use super::date::{Day, WrittenDay};
use super::parser::Parser;
use super::zone::Zone;
use super::{Stamp, Written, zone_text};

/// A format is tried at each word that starts within this many bytes.
pub(super) const REACH: usize = 128;

#[derive(Debug)]
pub(super) struct Format {
    text: String,
    /// The index of the format's `%Z`. jiff does not parse `%Z`, so this module does. Only a year
    /// may follow it.
    zone_at: Option<usize>,
}

impl Format {
    pub(super) fn new(format: &str) -> anyhow::Result<Self> {
        let sample = jiff::Timestamp::UNIX_EPOCH.to_zoned_datetime(TimeZone::UTC);
        let sample = jiff::fmt::strtime::format(format, &sample).unwrap_or_default();
        let checked =
            Self { text: format.to_owned(), zone_at: format.replace("%%", "  ").find("%Z") };
        ensure!(
            checked.read(sample.as_bytes()).is_some(),
            "--timestamp {format:?} is not read, auto, or a format with a month, day and hour; \
             write one such as \"%d/%m/%Y %H:%M:%S%.f\""
        );
        Ok(checked)
    }

    pub(super) fn as_str(&self) -> &str {
        &self.text
    }

    /// Returns the first time of this format in a line, and the index at which it starts.
    pub(super) fn find(&self, line: &[u8]) -> Option<(Stamp, usize)> {
        let starts_word = |&at: &usize| at == 0 || !line[at - 1].is_ascii_alphanumeric();
        let mut starts = (0..line.len().min(REACH)).filter(starts_word);
        starts.find_map(|at| Some((self.read(&line[at..])?, at)))
    }

    fn read(&self, text: &[u8]) -> Option<Stamp> {
        let (parsed, len) = BrokenDownTime::parse_prefix(
            &self.text[..self.zone_at.unwrap_or(self.text.len())],
            text,
        )
        .ok()?;
        if let Some(timestamp) = parsed.timestamp() {
            return Some(Stamp::Exact(UnixMillis::from_timestamp(timestamp)));
        }
        parsed.hour()?;
        let mut day =
            Day { year: parsed.year(), month: parsed.month()?.into(), day: parsed.day()?.into() };
        let mut zone = parsed.offset().map(Zone::Offset).or_else(|| {
            Some(TimeZone::get(parsed.iana_time_zone()?).map_or(Zone::Unknown, Zone::Region))
        });
        if let Some(at) = self.zone_at {
            let mut rest = Parser(text.get(len..)?);
            let named = zone_text::read(&mut rest).unwrap_or_else(|| {
                rest.letters();
                Zone::Unknown
            });
            let (ending, _) = BrokenDownTime::parse_prefix(&self.text[at + 2..], rest.0).ok()?;
            (zone, day.year) = (zone.or(Some(named)), day.year.or(ending.year()));
        }
        Some(Stamp::Written(Written {
            day: WrittenDay::Known(day),
            time: parsed.to_time().ok()?,
            zone,
            has_half: false,
        }))
    }
}
