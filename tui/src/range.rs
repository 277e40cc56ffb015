//! The time range of a view. It is kept as it was chosen, so that "the last hour" moves with the
//! clock.

use std::time::Duration;

use jiff::tz::TimeZone;
use oklog_common::id::IdRange;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_common::time_text::{format_duration, parse_duration, parse_time};

/// A range of record time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum TimeRange {
    /// From this long ago, with no end.
    Last(Duration),
    /// An end at [`UnixMillis::MIN`] or [`UnixMillis::MAX`] is open.
    Between(TimeSpan),
}

impl TimeRange {
    pub const ALL: Self = Self::Between(TimeSpan { from: UnixMillis::MIN, to: UnixMillis::MAX });

    pub(crate) fn ids(self, now: UnixMillis) -> IdRange {
        IdRange::during(match self {
            Self::Last(duration) => {
                TimeSpan { from: now.saturating_sub(duration), to: UnixMillis::MAX }
            }
            Self::Between(span) => span,
        })
    }

    /// Returns whether the range has no end, so that newly arriving records fall in it.
    pub(crate) fn is_open(self) -> bool {
        !matches!(self, Self::Between(span) if span.to != UnixMillis::MAX)
    }

    /// Reads `2d`, `all`, a time, or `FROM..TO` with either side left out.
    pub(crate) fn parse(text: &str, now: UnixMillis, zone: &TimeZone) -> Result<Self, String> {
        let time = |text: &str| match text.trim() {
            "" | "all" => Ok(IdRange::ALL.times()),
            text => {
                parse_time(text, now, zone).map(IdRange::times).map_err(|error| error.to_string())
            }
        };
        let span = match text.split_once("..").or_else(|| text.split_once(" to ")) {
            Some((from, to)) => TimeSpan { from: time(from)?.from, to: time(to)?.to },
            None if let Ok(duration) = parse_duration(text) => return Ok(Self::Last(duration)),
            // A day means that whole day, and a moment means all time since then.
            None => match time(text)? {
                day if day.to.since(day.from) > Duration::from_secs(3600) => day,
                moment => TimeSpan { to: UnixMillis::MAX, ..moment },
            },
        };
        if span.from > span.to {
            return Err(
                "it ends before it starts; write one such as yesterday 22:00..06:00".to_owned()
            );
        }
        Ok(Self::Between(span))
    }

    pub(crate) fn describe(self, now: UnixMillis, zone: &TimeZone) -> String {
        match self {
            Self::Last(duration) => format!("last {}", format_duration(duration)),
            Self::ALL => "all time".to_owned(),
            Self::Between(TimeSpan { from, to: UnixMillis::MAX }) => {
                format!("since {}", moment(from, zone))
            }
            Self::Between(TimeSpan { from: UnixMillis::MIN, to }) => {
                format!("until {}", moment(to, zone))
            }
            Self::Between(span) => describe_span(span, now, zone),
        }
    }
}

pub(crate) fn format_time(time: UnixMillis, zone: &TimeZone, format: &str) -> String {
    zone.to_datetime(time.to_timestamp()).strftime(format).to_string()
}

pub(crate) fn moment(time: UnixMillis, zone: &TimeZone) -> String {
    format_time(time, zone, "%Y-%m-%d %H:%M:%S")
}

/// Describes a span with no more digits than its ends need: `Jan 15 10:30 – 10:45`.
pub(crate) fn describe_span(span: TimeSpan, now: UnixMillis, zone: &TimeZone) -> String {
    let end = span.to.saturating_add(Duration::from_millis(1));
    let is_whole =
        |unit: u64| span.from.get().is_multiple_of(unit) && end.get().is_multiple_of(unit);
    let length = end.since(span.from).as_secs();
    let clock = match () {
        () if is_whole(60_000) || length >= 3600 => "%H:%M",
        () if is_whole(1000) || length >= 60 => "%H:%M:%S",
        () => "%H:%M:%S%.3f",
    };
    let is_this_year = |time| format_time(time, zone, "%Y") == format_time(now, zone, "%Y");
    let day_format =
        if is_this_year(span.from) && is_this_year(end) { "%b %-d" } else { "%Y-%m-%d" };
    let [from_day, end_day] = [span.from, end].map(|time| format_time(time, zone, day_format));
    let [from, end] = [span.from, end].map(|time| format_time(time, zone, clock));
    if from_day == end_day {
        format!("{from_day} {from} – {end}")
    } else {
        format!("{from_day} {from} – {end_day} {end}")
    }
}
