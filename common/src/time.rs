//! Wall-clock time, and the trait through which it is read.

use std::fmt;
use std::time::{Duration, SystemTime};

use jiff::tz::TimeZone;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Milliseconds since the Unix epoch, within the 48 bits that an ID holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UnixMillis(u64);

impl UnixMillis {
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self((1 << 48) - 1);

    /// Wraps a number of milliseconds. Values past [`Self::MAX`] are clamped to it.
    pub const fn new(millis: u64) -> Self {
        if millis > Self::MAX.0 { Self::MAX } else { Self(millis) }
    }

    pub const fn get(self) -> u64 {
        self.0
    }

    /// Converts from a timestamp. Times before 1970 are clamped to [`Self::MIN`].
    pub fn from_timestamp(timestamp: jiff::Timestamp) -> Self {
        Self::new(u64::try_from(timestamp.as_millisecond()).unwrap_or(0))
    }

    /// Converts to a timestamp. Times after the year 9999 are clamped.
    pub fn to_timestamp(self) -> jiff::Timestamp {
        jiff::Timestamp::from_millisecond(self.0 as i64).unwrap_or(jiff::Timestamp::MAX)
    }

    pub fn just_after(self) -> Self {
        self.saturating_add(Duration::from_millis(1))
    }

    pub fn saturating_add(self, duration: Duration) -> Self {
        Self::new(self.0.saturating_add(whole_millis(duration)))
    }

    pub fn saturating_sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(whole_millis(duration)))
    }

    /// Returns the time from `earlier` to `self`, or zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }

    /// Formats the time as local to `zone`: `2026-01-15 10:30:00.123`.
    pub fn in_zone(self, zone: &TimeZone) -> impl fmt::Display + use<> {
        zone.to_datetime(self.to_timestamp()).strftime("%Y-%m-%d %H:%M:%S%.3f")
    }
}

fn whole_millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

/// RFC 3339 in UTC, always with milliseconds, so that the text sorts by time.
impl fmt::Display for UnixMillis {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.to_timestamp())
    }
}

/// Text in JSON, and a number in binary formats.
impl Serialize for UnixMillis {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for UnixMillis {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return u64::deserialize(deserializer).map(Self::new);
        }
        let text = String::deserialize(deserializer)?;
        text.parse().map(Self::from_timestamp).map_err(serde::de::Error::custom)
    }
}

/// A span of time. Both ends belong to it.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct TimeSpan {
    pub from: UnixMillis,
    pub to: UnixMillis,
}

impl TimeSpan {
    pub const ALL: Self = Self { from: UnixMillis::MIN, to: UnixMillis::MAX };

    pub fn at(time: UnixMillis) -> Self {
        Self { from: time, to: time }
    }

    pub fn contains(self, time: UnixMillis) -> bool {
        self.from <= time && time <= self.to
    }

    pub fn overlaps(self, other: Self) -> bool {
        self.from <= other.to && other.from <= self.to
    }

    /// Returns the shortest span that holds both.
    pub fn union(self, other: Self) -> Self {
        Self { from: self.from.min(other.from), to: self.to.max(other.to) }
    }
}

/// Returns the host's time zone.
pub fn local_zone() -> TimeZone {
    // jiff would first list the whole zone database, which takes as long as a search.
    let direct = || TimeZone::tzif("local", &std::fs::read("/etc/localtime").ok()?).ok();
    std::env::var_os("TZ").is_none().then(direct).flatten().unwrap_or_else(TimeZone::system)
}

/// The wall clock. Tests substitute one that they can shift.
pub trait Clock: fmt::Debug + Send + Sync {
    fn now(&self) -> UnixMillis;

    /// Returns the time since some fixed moment. It never jumps, and it advances while the host
    /// sleeps.
    fn uptime(&self) -> Duration {
        let time = rustix::time::clock_gettime(rustix::time::ClockId::Boottime);
        Duration::try_from(time).unwrap_or_default()
    }
}

/// The host's wall clock.
#[derive(Clone, Copy, Debug)]
pub struct SystemClock;

impl Clock for SystemClock {
    fn now(&self) -> UnixMillis {
        UnixMillis::MIN.saturating_add(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }
}
