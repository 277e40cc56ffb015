//! Turns a timestamp into an instant, by supplying the year and the zone that it leaves out.

use std::time::Duration;

use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, Offset, TimeZone};
use oklog_common::time::UnixMillis;

use super::date::{Day, Orders};
use super::zone::{self, Meaning, Zone};
use super::{Finding, Stamp, Timestamps, Written};

/// A time may be this far ahead of its file's last change, for a wrong zone or clock.
pub(super) const MOST_AHEAD: Duration = Duration::from_secs(2 * 24 * 3600);
/// Threads write their lines this much out of order. A longer step back, in the hour
/// that daylight saving repeats, means that the clocks have changed.
pub(super) const MOST_DISORDER: Duration = Duration::from_secs(60);
/// A line without a year may be this much earlier than the previous line, and still be in the same
/// year.
const MOST_BACK_IN_YEAR: Duration = Duration::from_secs(31 * 24 * 3600);

/// What is known of a line's time before it is read.
#[derive(Clone, Copy, Debug)]
pub(in crate::shape) struct Context {
    pub written_by: UnixMillis,
    /// The time of the line before.
    pub previous: Option<UnixMillis>,
}

impl Context {
    /// Returns whether `time` is at most `back` before and `ahead` after the previous line's time.
    /// True if there is no previous time.
    pub(super) fn is_within(self, time: UnixMillis, back: Duration, ahead: Duration) -> bool {
        self.previous.is_none_or(|previous| {
            (previous.saturating_sub(back)..=previous.saturating_add(ahead)).contains(&time)
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Resolved {
    pub time: UnixMillis,
    pub has_year: bool,
    /// The orders of day and month that the log may still have.
    pub orders: Orders,
    /// The offset that was assumed for a zone that is unknown, or has several meanings.
    guessed: Option<Offset>,
}

impl Resolved {
    pub(super) fn finding(self) -> Finding {
        match self.guessed {
            Some(offset) => Finding::InGuessedZone(self.time, offset),
            None => Finding::Time(self.time),
        }
    }
}

impl Timestamps {
    /// Resolves a timestamp. Returns `None` if the date does not exist, or the order of day and
    /// month is ambiguous. `knows_year` says that the previous line's year was written, or was
    /// derived from a written year.
    #[inline]
    pub(super) fn resolve(
        &self,
        stamp: &Stamp,
        orders: Orders,
        knows_year: bool,
        now: Context,
    ) -> Option<Resolved> {
        let written = match stamp {
            &Stamp::Exact(time) => {
                return Some(Resolved { time, has_year: true, orders, guessed: None });
            }
            Stamp::Written(written) => written,
        };
        let (day, orders) = written.day.settle(orders)?;
        let in_year = |year| self.in_year(written, day, year, orders, now);
        if let Some(year) = day.year {
            return in_year(year);
        }
        let year_of = |time: UnixMillis| Offset::UTC.to_datetime(time.to_timestamp()).year();
        let latest = now.written_by.saturating_add(MOST_AHEAD);
        // February 29 may lie eight years back.
        let last_year = year_of(latest);
        let mut times = (0..=8).filter_map(|back| in_year(last_year - back));
        let recent = times.find(|found| found.time <= latest)?;
        let is_fresh = recent.time.saturating_add(MOST_AHEAD) >= now.written_by;
        match now.previous {
            Some(previous)
                if knows_year && !is_fresh && recent.time.since(previous) > MOST_BACK_IN_YEAR =>
            {
                let earliest = previous.saturating_sub(MOST_BACK_IN_YEAR);
                (year_of(earliest)..=last_year)
                    .filter_map(in_year)
                    .find(|found| found.time >= earliest)
            }
            _ => Some(recent),
        }
    }

    #[inline]
    fn in_year(
        &self,
        written: &Written,
        day: Day,
        year: i16,
        orders: Orders,
        now: Context,
    ) -> Option<Resolved> {
        let local = day.in_year(year).filter(|_| year >= 1970)?.to_datetime(written.time);
        let meaning = match &written.zone {
            Some(Zone::Offset(offset)) => Meaning::Sure(*offset),
            Some(Zone::EitherSign(offset)) => zone::signed(*offset, local, &self.zone),
            Some(Zone::Abbreviation(name)) => name.meaning(local, &self.zone)?,
            Some(Zone::Region(zone)) => Meaning::Sure(offset_in(zone, local, now)),
            Some(Zone::Unknown) if !self.is_zone_given => {
                Meaning::Guessed(offset_in(&self.zone, local, now))
            }
            Some(Zone::Unknown) | None => Meaning::Sure(offset_in(&self.zone, local, now)),
        };
        let (offset, guessed) = match meaning {
            Meaning::Sure(offset) => (offset, None),
            Meaning::Guessed(offset) => (offset, Some(offset)),
        };
        let time = UnixMillis::from_timestamp(offset.to_timestamp(local).ok()?);
        Some(Resolved { time, has_year: day.year.is_some(), orders, guessed })
    }
}

/// Returns the offset of `zone` at a local time. In an hour that the zone repeats, the order of
/// lines decides which of the two offsets is meant.
#[inline]
fn offset_in(zone: &TimeZone, local: DateTime, now: Context) -> Offset {
    match zone.to_ambiguous_timestamp(local).offset() {
        AmbiguousOffset::Unambiguous { offset } | AmbiguousOffset::Gap { before: offset, .. } => {
            offset
        }
        AmbiguousOffset::Fold { before, after } => {
            let first =
                before.to_timestamp(local).map_or(UnixMillis::MIN, UnixMillis::from_timestamp);
            let steps_back =
                now.previous.is_some_and(|previous| previous.since(first) > MOST_DISORDER);
            if steps_back { after } else { before }
        }
    }
}
