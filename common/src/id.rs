//! Record and node IDs.
//!
//! A record's ID is a ULID: 48 bits of time, then an 80-bit counter that its
//! writer advances by one for each record. Lines of one millisecond therefore
//! keep their order, and consecutive IDs compress to almost nothing.

use std::fmt;
use std::hash::{BuildHasher, RandomState};
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use ulid::Ulid;

use crate::time::{TimeSpan, UnixMillis};

const COUNTER_BITS: u32 = 80;
const COUNTER_MASK: u128 = (1 << COUNTER_BITS) - 1;

/// The low 80 bits of an ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Counter(u128);

impl Counter {
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self(COUNTER_MASK);

    /// Bits above the 80th are dropped.
    pub const fn new(value: u128) -> Self {
        Self(value & COUNTER_MASK)
    }

    pub const fn get(self) -> u128 {
        self.0
    }

    pub const fn wrapping_add(self, steps: u32) -> Self {
        Self::new(self.0 + steps as u128)
    }
}

/// Identifies one record, and orders it among all others.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RecordId(u128);

impl RecordId {
    pub const MIN: Self = Self(0);
    pub const MAX: Self = Self(u128::MAX);

    pub const fn new(time: UnixMillis, counter: Counter) -> Self {
        Self((time.get() as u128) << COUNTER_BITS | counter.0)
    }

    /// Returns a unique ID with this time, for naming files in order of creation.
    pub fn unique_at(time: UnixMillis) -> Self {
        Self::new(time, Counter::new(random_bits()))
    }

    pub const fn from_bits(bits: u128) -> Self {
        Self(bits)
    }

    pub const fn to_bits(self) -> u128 {
        self.0
    }

    pub const fn time(self) -> UnixMillis {
        UnixMillis::new((self.0 >> COUNTER_BITS) as u64)
    }

    pub const fn counter(self) -> Counter {
        Counter::new(self.0)
    }

    pub const fn saturating_add(self, steps: u32) -> Self {
        Self(self.0.saturating_add(steps as u128))
    }

    pub fn next(self) -> Option<Self> {
        self.0.checked_add(1).map(Self)
    }

    pub fn previous(self) -> Option<Self> {
        self.0.checked_sub(1).map(Self)
    }
}

impl fmt::Display for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Ulid(self.0).array_to_str(&mut [0; ulid::ULID_LEN]))
    }
}

impl fmt::Debug for RecordId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// The text is not a ULID.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a record ID; write a ULID such as 01KF0Q3V2GS8W6T4N9ZC5XJ7RB")]
pub struct BadRecordId(String);

impl FromStr for RecordId {
    type Err = BadRecordId;

    fn from_str(text: &str) -> Result<Self, BadRecordId> {
        // 26 characters hold 130 bits, and the crate drops the top two silently.
        let fits = text.starts_with(|first| ('0'..='7').contains(&first));
        match Ulid::from_string(text) {
            Ok(ulid) if fits => Ok(Self(ulid.0)),
            _ => Err(BadRecordId(text.to_owned())),
        }
    }
}

impl Serialize for RecordId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for RecordId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// A range of IDs. Both ends belong to it; it is empty if `first > last`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct IdRange {
    pub first: RecordId,
    pub last: RecordId,
}

impl IdRange {
    pub const ALL: Self = Self { first: RecordId::MIN, last: RecordId::MAX };
    pub const EMPTY: Self = Self { first: RecordId::MAX, last: RecordId::MIN };

    pub fn only(id: RecordId) -> Self {
        Self { first: id, last: id }
    }

    /// Returns the range of all IDs whose time lies in `span`.
    pub fn during(span: TimeSpan) -> Self {
        Self {
            first: RecordId::new(span.from, Counter::MIN),
            last: RecordId::new(span.to, Counter::MAX),
        }
    }

    /// Returns the range of all IDs greater than `id`.
    pub fn after(id: RecordId) -> Self {
        id.next().map_or(Self::EMPTY, |first| Self { first, ..Self::ALL })
    }

    /// Returns the range of all IDs less than `id`.
    pub fn before(id: RecordId) -> Self {
        id.previous().map_or(Self::EMPTY, |last| Self { last, ..Self::ALL })
    }

    pub fn is_empty(self) -> bool {
        self.first > self.last
    }

    pub fn contains(self, id: RecordId) -> bool {
        self.first <= id && id <= self.last
    }

    pub fn intersection(self, other: Self) -> Self {
        Self { first: self.first.max(other.first), last: self.last.min(other.last) }
    }

    pub fn overlaps(self, other: Self) -> bool {
        !self.intersection(other).is_empty()
    }

    /// Returns the shortest range that holds both. [`Self::EMPTY`] adds nothing.
    pub fn union(self, other: Self) -> Self {
        Self { first: self.first.min(other.first), last: self.last.max(other.last) }
    }

    pub fn times(self) -> TimeSpan {
        TimeSpan { from: self.first.time(), to: self.last.time() }
    }
}

/// Hands out the IDs of one writer.
#[derive(Debug)]
pub struct IdWriter {
    next: Counter,
    latest_read_time: UnixMillis,
}

impl IdWriter {
    /// If the clock steps back by up to this much, the writer hides the step by holding its time
    /// still. A larger step is a correction, and hiding it would misdate lines for a long time.
    const LARGEST_HIDDEN_STEP: Duration = Duration::from_secs(60);

    /// Returns a writer whose counter starts at a random value, low enough never to wrap.
    pub fn random() -> Self {
        Self { next: Counter::new(random_bits() >> 50), latest_read_time: UnixMillis::MIN }
    }

    /// Returns a writer for use after a restart, whose counters lie above all that were used
    /// before.
    ///
    /// The counter jumps by a random amount, because `saved` may come from a
    /// cloned host or a restored backup, and a reused ID would hide a record.
    pub fn resume(saved: Counter, latest_read_time: UnixMillis) -> Self {
        let next = saved.0 + (1 << 40) + (random_bits() >> 70);
        if next >= 1 << (COUNTER_BITS - 1) {
            return Self { latest_read_time, ..Self::random() };
        }
        Self { next: Counter(next), latest_read_time }
    }

    /// Returns the time to give a line that is read when the clock shows `now`.
    pub fn read_time(&mut self, now: UnixMillis) -> UnixMillis {
        if now > self.latest_read_time
            || self.latest_read_time.since(now) > Self::LARGEST_HIDDEN_STEP
        {
            // Counters never repeat, so a time that is used twice is harmless.
            self.latest_read_time = now;
        }
        self.latest_read_time
    }

    /// Takes `count` consecutive counters, and returns the first.
    pub fn reserve(&mut self, count: u32) -> Counter {
        let first = self.next;
        self.next = first.wrapping_add(count);
        first
    }

    pub fn next_counter(&self) -> Counter {
        self.next
    }

    pub fn latest_read_time(&self) -> UnixMillis {
        self.latest_read_time
    }
}

/// Identifies a node by its data folder. A node whose folder is wiped becomes a new node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u64);

impl NodeId {
    pub fn random() -> Self {
        Self(random_bits() as u64)
    }

    pub const fn from_bits(bits: u64) -> Self {
        Self(bits)
    }

    pub const fn to_bits(self) -> u64 {
        self.0
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl FromStr for NodeId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

/// Text in JSON, and a number in binary formats.
impl Serialize for NodeId {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        if serializer.is_human_readable() {
            serializer.collect_str(self)
        } else {
            serializer.serialize_u64(self.0)
        }
    }
}

impl<'de> Deserialize<'de> for NodeId {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return u64::deserialize(deserializer).map(Self);
        }
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

fn random_bits() -> u128 {
    let mut bytes = [0; 16];
    if getrandom::fill(&mut bytes).is_ok() {
        return u128::from_le_bytes(bytes);
    }
    let half = || u128::from(RandomState::new().hash_one(std::time::SystemTime::now()));
    half() << 64 | half()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_survive_their_text_form() {
        for id in [RecordId::MIN, RecordId::MAX, RecordId::unique_at(UnixMillis::new(1 << 40))] {
            assert_eq!(id.to_string().parse::<RecordId>().unwrap(), id);
        }
    }

    #[test]
    fn text_that_only_looks_like_a_ulid_is_refused() {
        for text in ["2018-01-01T00:00:00.12345Z", "8ZZZZZZZZZZZZZZZZZZZZZZZZZ", ""] {
            assert!(text.parse::<RecordId>().is_err(), "{text}");
        }
    }

    #[test]
    fn read_time_hides_small_steps_back_and_follows_corrections() {
        let mut writer = IdWriter::random();
        let noon = UnixMillis::new(1_800_000_000_000);
        assert_eq!(writer.read_time(noon), noon);
        assert_eq!(writer.read_time(noon.saturating_sub(Duration::from_secs(5))), noon);
        let corrected = noon.saturating_sub(Duration::from_secs(3600));
        assert_eq!(writer.read_time(corrected), corrected);
    }

    #[test]
    fn clones_of_one_state_get_far_apart_counters_above_the_saved_one() {
        let saved = IdWriter::random().next_counter();
        let [a, b] = [(); 2].map(|()| IdWriter::resume(saved, UnixMillis::MIN).next_counter());
        assert!(a > saved && b > saved);
        assert!(a.get().abs_diff(b.get()) > 1 << 24);
    }
}
