//! Reads times by the strftime format that an operator gave.

use anyhow::ensure;
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::TimeZone;
use oklog_common::time::UnixMillis;

use super::cursor::Cursor;
use super::date::{Day, WrittenDay};
use super::zones::{self, Zone};
use super::{Stamp, Written};

/// A format is tried at each word that starts within this many bytes.
pub(super) const REACH: usize = 128;

#[derive(Debug)]
pub(super) struct Format(String);

impl Format {
    pub(super) fn new(format: &str) -> anyhow::Result<Self> {
        let sample = jiff::Timestamp::UNIX_EPOCH.to_zoned_datetime(TimeZone::UTC);
        let sample = jiff::fmt::strtime::format(format, &sample).unwrap_or_default();
        let checked = Self(format.to_owned());
        ensure!(
            checked.read(sample.as_bytes()).is_some(),
            "--timestamp {format:?} is not read, auto, or a format with a month, day and hour; \
             write one such as \"%d/%m/%Y %H:%M:%S%.f\""
        );
        Ok(checked)
    }

    pub(super) fn as_str(&self) -> &str {
        &self.0
    }

    /// The first time of this format in a line, and where it starts.
    pub(super) fn find(&self, line: &[u8]) -> Option<(Stamp, usize)> {
        let starts_word = |&at: &usize| at == 0 || !line[at - 1].is_ascii_alphanumeric();
        let mut starts = (0..line.len().min(REACH)).filter(starts_word);
        starts.find_map(|at| Some((self.read(&line[at..])?, at)))
    }

    fn read(&self, text: &[u8]) -> Option<Stamp> {
        // jiff parses no `%Z`, so one at the end is read here.
        let before_zone = self.0.strip_suffix("%Z").filter(|format| !format.ends_with('%'));
        let (parsed, len) =
            BrokenDownTime::parse_prefix(before_zone.unwrap_or(&self.0), text).ok()?;
        if let Some(timestamp) = parsed.timestamp() {
            return Some(Stamp::Exact(UnixMillis::from_timestamp(timestamp)));
        }
        parsed.hour()?;
        let zone = match (parsed.offset(), parsed.iana_time_zone()) {
            (Some(offset), _) => Some(Zone::Offset(offset)),
            (None, Some(name)) => Some(TimeZone::get(name).map_or(Zone::Unknown, Zone::Region)),
            (None, None) if before_zone.is_some() => {
                Some(zones::read(&mut Cursor(text.get(len..)?)).unwrap_or(Zone::Unknown))
            }
            (None, None) => None,
        };
        let day =
            Day { year: parsed.year(), month: parsed.month()?.into(), day: parsed.day()?.into() };
        Some(Stamp::Written(Written {
            day: WrittenDay::Known(day),
            time: parsed.to_time().ok()?,
            zone,
        }))
    }
}
