//! Reads the time out of a line.

mod fields;
mod written;

use std::time::Duration;

use anyhow::{Context, bail};
use jiff::civil::{Date, Time};
use jiff::fmt::strtime::BrokenDownTime;
use jiff::tz::{Offset, TimeZone};
use oklog_common::time::UnixMillis;

/// A time without a year may be this far ahead, for a wrong zone or clock, before it is last year's.
const MOST_AHEAD: Duration = Duration::from_secs(2 * 24 * 3600);
/// An explicit format is tried at each word that starts within this many bytes.
const FORMAT_REACH: usize = 128;

#[derive(Debug)]
pub(super) struct Timestamps {
    /// Without one, every known form is tried.
    format: Option<String>,
    zone: TimeZone,
}

/// A time as a line gives it.
#[derive(Clone, Copy, Debug)]
enum Stamp {
    Exact(UnixMillis),
    Written(Written),
}

#[derive(Clone, Copy, Debug)]
struct Written {
    year: Option<i16>,
    month: i8,
    day: i8,
    time: Time,
    offset: Option<Offset>,
}

impl Timestamps {
    /// `None` for `read`, which takes no time from the lines.
    pub(super) fn new(setting: &str, zone: Option<&str>) -> anyhow::Result<Option<Self>> {
        let zone = zone.map(parse_zone).transpose()?;
        let format = match setting {
            "read" => return Ok(None),
            "auto" => None,
            format => {
                let sample = jiff::Timestamp::UNIX_EPOCH.to_zoned_datetime(TimeZone::UTC);
                let sample = jiff::fmt::strtime::format(format, &sample).unwrap_or_default();
                if by_format(format, sample.as_bytes()).is_none() {
                    bail!(
                        "--timestamp {format:?} is not read, auto, or a format with a month, day \
                         and hour; write one such as \"%d/%m/%Y %H:%M:%S%.f\""
                    );
                }
                Some(format.to_owned())
            }
        };
        Ok(Some(Self { format, zone: zone.unwrap_or_else(TimeZone::system) }))
    }

    /// `written_by` settles a missing year, and `previous` an hour that daylight saving repeats.
    pub(super) fn find(
        &self,
        line: &[u8],
        written_by: UnixMillis,
        previous: Option<UnixMillis>,
    ) -> Option<UnixMillis> {
        let stamp = match &self.format {
            Some(format) => {
                let starts_word = |&at: &usize| at == 0 || !line[at - 1].is_ascii_alphanumeric();
                let mut starts = (0..line.len().min(FORMAT_REACH)).filter(starts_word);
                starts.find_map(|at| by_format(format, &line[at..]))
            }
            // An indented line continues another, and a time in it is only quoted.
            None if matches!(line.first(), Some(b' ' | b'\t'))
                && !line.trim_ascii_start().starts_with(b"{") =>
            {
                None
            }
            None => fields::find(line),
        };
        match stamp? {
            Stamp::Exact(time) => Some(time),
            Stamp::Written(written @ Written { year: Some(year), .. }) => {
                self.place(written, year, previous)
            }
            Stamp::Written(written) => {
                let latest = written_by.saturating_add(MOST_AHEAD);
                let last_year = Offset::UTC.to_datetime(latest.to_timestamp()).year();
                // February 29 may lie eight years back.
                let mut times =
                    (0..=8).filter_map(|back| self.place(written, last_year - back, previous));
                times.find(|&time| time <= latest)
            }
        }
    }

    fn place(
        &self,
        written: Written,
        year: i16,
        previous: Option<UnixMillis>,
    ) -> Option<UnixMillis> {
        let civil = Date::new(year, written.month, written.day).ok()?.to_datetime(written.time);
        if year < 1970 {
            return None;
        }
        if let Some(offset) = written.offset {
            return offset.to_timestamp(civil).ok().map(UnixMillis::from_timestamp);
        }
        let ambiguous = self.zone.to_ambiguous_timestamp(civil);
        let usual = UnixMillis::from_timestamp(ambiguous.compatible().ok()?);
        let Some(previous) = previous.filter(|_| ambiguous.is_ambiguous()) else {
            return Some(usual);
        };
        let later = UnixMillis::from_timestamp(ambiguous.later().ok()?);
        [usual, later].into_iter().min_by_key(|time| time.get().abs_diff(previous.get()))
    }
}

fn by_format(format: &str, text: &[u8]) -> Option<Stamp> {
    let (parsed, _) = BrokenDownTime::parse_prefix(format, text).ok()?;
    if let Some(timestamp) = parsed.timestamp() {
        return Some(Stamp::Exact(UnixMillis::from_timestamp(timestamp)));
    }
    parsed.hour()?;
    Some(Stamp::Written(Written {
        year: parsed.year(),
        month: parsed.month()?,
        day: parsed.day()?,
        time: parsed.to_time().ok()?,
        offset: parsed.offset(),
    }))
}

fn parse_zone(name: &str) -> anyhow::Result<TimeZone> {
    let parser = jiff::fmt::temporal::DateTimeParser::new();
    parser.parse_time_zone(name).ok().with_context(|| {
        format!("--timezone {name:?} is unknown; write one such as UTC, Europe/Berlin or +05:30")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(text: &str) -> UnixMillis {
        UnixMillis::from_timestamp(text.parse().unwrap())
    }

    fn find(setting: &str, line: &str) -> Option<String> {
        let timestamps = Timestamps::new(setting, Some("+01:00")).unwrap().unwrap();
        let time = timestamps.find(line.as_bytes(), at("2026-03-01T00:00:00Z"), None);
        time.map(|time| time.to_string())
    }

    #[test]
    fn auto_reads_the_common_forms() {
        for line in [
            "2026-01-15T09:30:05.250Z up",
            "2026-01-15T11:30:05.250123456+02:00 up",
            "2026-01-15 10:30:05,250 - INFO",
            "[2026-01-15 04:30:05.250 -0500] up",
            "2026-01-15 09:30:05.250 UTC [1] LOG",
            "2026/01/15 10:30:05.25 [error]",
            "2026-01-15 01:30:05.250 PST [1] LOG",
            "Jan 15, 2026 06:30:05.250 PM JST up",
            "2026-01-15 10:30:05,250 -1234 rows",
            "INFO [main] 2026-01-15 10:30:05.250 up",
            "<34>1 2026-01-15T09:30:05.25Z host app",
            "Jan 15 10:30:05.250 host sshd[1]: last login 2020-01-01 00:00:00",
            "<13>Jan 15 10:30:05.250 host app: time=1500000000",
            "[Thu Jan 15 10:30:05.250000 2026] [core:notice]",
            "2001:db8::10:20:30 - - [15/Jan/2026:09:30:05.250 +0000] \"GET /\"",
            "1:M 15 Jan 2026 10:30:05.250 * Ready",
            "15-Jan-2026 10:30:05.250 INFO [main]",
            "I0115 10:30:05.250000    1 main.go:7] up",
            r#"{"msg":"since 2020-01-01 00:00:00","time":"2026-01-15T09:30:05.25Z"}"#,
            r#"{"level":30,"time":1768469405250}"#,
            r#"{ "ts": 1768469405.25, "msg": "up" }"#,
            r#"{"@timestamp":"1768469405250000000"}"#,
            r#"{"t":{"$date":"2026-01-15T09:30:05.250+00:00"}}"#,
            "level=info due=\"2020-01-01 00:00:00\" ts=2026-01-15T09:30:05.25Z",
            "time=\"2026-01-15 10:30:05.25\" level=info",
            "level=info ts=1768469405250000",
            "1768469405.250    12 10.0.0.1 TCP_MISS/200",
        ] {
            assert_eq!(find("auto", line).as_deref(), Some("2026-01-15T09:30:05.250Z"), "{line}");
        }
    }

    #[test]
    fn auto_never_guesses() {
        for line in [
            "01/02/2026 10:30:05 day or month",
            "15.01.2026 10:30:05 even where it could",
            "26-01-15 10:30:05",
            "10:30:05 no date",
            "2026-02-30 10:30:05",
            "\tat 2026-01-15 10:30:05",
            r#"{"time":12}"#,
            "",
        ] {
            assert_eq!(find("auto", line), None, "{line}");
        }
    }

    #[test]
    fn a_missing_year_is_the_latest_that_is_not_in_the_future() {
        assert_eq!(find("auto", "Dec 31 23:00:00 h").unwrap(), "2025-12-31T22:00:00.000Z");
        assert_eq!(find("auto", "Mar  1 12:00:00 h").unwrap(), "2026-03-01T11:00:00.000Z");
        assert_eq!(find("auto", "Feb 29 12:00:00 h").unwrap(), "2024-02-29T11:00:00.000Z");
    }

    #[test]
    fn an_explicit_format_settles_day_and_month() {
        let found = find("%d/%m/%Y %H:%M:%S", "[app] 01/02/2026 10:30:05 up");
        assert_eq!(found.unwrap(), "2026-02-01T09:30:05.000Z");
        for format in ["Auto", "%H:%M:%S", "%Q%"] {
            assert!(Timestamps::new(format, None).is_err(), "{format}");
        }
    }

    #[test]
    fn an_hour_that_daylight_saving_repeats_follows_the_previous_line() {
        let zone = TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap();
        let timestamps = Timestamps { format: None, zone };
        let find =
            |previous| timestamps.find(b"2025-10-26 02:01:00", UnixMillis::MAX, Some(at(previous)));
        assert_eq!(find("2025-10-26T00:00:30Z"), Some(at("2025-10-26T00:01:00Z")));
        assert_eq!(find("2025-10-26T00:59:30Z"), Some(at("2025-10-26T01:01:00Z")));
    }

    #[test]
    fn no_line_causes_a_panic() {
        let pieces = [
            "2026",
            "-01",
            "/",
            "Jan",
            " ",
            "10:30:05",
            ":",
            ".",
            "+",
            "I0115",
            "ts=",
            "{\"time\":",
            "\"",
            "9",
            "é",
        ];
        let mut rng = fastrand::Rng::with_seed(1);
        let lines = (0..50_000)
            .map(|_| (0..rng.u8(..9)).map(|_| rng.choice(pieces).unwrap()).collect::<String>());
        assert!(lines.filter_map(|line| find("auto", &line)).count() > 0);
    }
}
