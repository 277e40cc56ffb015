//! Tells a zone or a `PM` after a clock from the first word of a message, as in `WEST gate open`.
//!
//! The question arises only when the log's previous time had no such ending. The order of
//! lines then decides, and where it cannot, the operator is told.

use std::time::Duration;

use oklog_common::time::UnixMillis;
use xxhash_rust::xxh3::xxh3_64;

use super::parser::Parser;
use super::resolve::MOST_DISORDER;
use super::word::is_level;
use super::{Candidate, Stamp};

/// Zones differ by at least a quarter of an hour, so only one reading can be this close to the
/// previous line's time.
const NEAR: Duration = Duration::from_secs(600);
/// After a longer pause, the log's earlier lines say little of this one.
const LONG_PAUSE: Duration = Duration::from_secs(24 * 3600);
/// A word that follows this many consecutive clocks is taken as part of the timestamps.
const REPEATS_OF_A_ZONE: u8 = 3;

/// Which suffixes a timestamp lacks after its clock: bit 0 for a zone, and bit 1 for `AM` or `PM`.
/// The bits are part of the saved state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct MissingSuffixes(pub u8);

impl MissingSuffixes {
    #[inline]
    pub(super) fn of(stamp: &Stamp) -> Self {
        match stamp {
            Stamp::Written(time) => {
                Self(u8::from(time.zone.is_none()) | u8::from(!time.has_half) << 1)
            }
            Stamp::Exact(_) => Self(0),
        }
    }

    /// Returns whether this timestamp has a suffix that `earlier` lacked.
    #[inline]
    pub(super) fn has_more_than(self, earlier: Self) -> bool {
        earlier.0 & !self.0 != 0
    }
}

/// How many consecutive lines had the same word after their clocks, taken as message text.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Repeats {
    /// A hash of the word, because the saved state must hold no log text.
    pub hash: u8,
    pub count: u8,
}

impl Repeats {
    pub(super) fn and(self, word: &[u8]) -> Self {
        let hash = xxh3_64(word) as u8;
        Self { hash, count: if hash == self.hash { self.count.saturating_add(1) } else { 1 } }
    }
}

/// Returns the last word of a timestamp, if that word could also be the start of a message.
pub(super) fn loose_word<'a>(line: &'a [u8], candidate: &Candidate) -> Option<&'a [u8]> {
    let (stamp, rest) = line.split_at_checked(candidate.end)?;
    let word = &stamp[memchr::memrchr(b' ', stamp)? + 1..];
    let may_be_text = match word {
        [b'+' | b'-', b'1'..=b'9', digits @ ..] => digits.iter().all(u8::is_ascii_digit),
        b"UTC" | b"GMT" => false,
        _ => word.iter().all(u8::is_ascii_alphabetic),
    };
    let mut rest = Parser(rest);
    if rest.0.is_empty() {
        // A signed number may be the whole message.
        return (may_be_text && !word.first()?.is_ascii_alphabetic()).then_some(word);
    }
    rest.literal(" -").or_else(|| rest.one_of(b":,").map(drop));
    let is_text_next = rest.spaces() && rest.0.first().is_some_and(|byte| !b"[|-".contains(byte));
    let next = rest.letters();
    let is_level_next = next.iter().all(u8::is_ascii_uppercase)
        && (is_level(next) || (next.len() > 2 && rest.0.starts_with(b":")));
    (may_be_text && is_text_next && !is_level_next).then_some(word)
}

#[derive(Clone, Copy, Debug)]
pub(super) struct EndingDecision {
    pub is_part_of_time: bool,
    pub is_sure: bool,
}

/// Decides whether the word belongs to the timestamp, by comparing the line's time `with` and
/// `without` the word to the `previous` line's time.
pub(super) fn judge(
    with: UnixMillis,
    without: UnixMillis,
    previous: UnixMillis,
    repeats: Repeats,
) -> EndingDecision {
    let pause =
        |time: UnixMillis| (previous.since(time) <= MOST_DISORDER).then(|| time.since(previous));
    let (is_part_of_time, is_sure) = match (pause(with), pause(without)) {
        _ if with == without => (false, true),
        (Some(pause), _) if pause <= NEAR => (true, true),
        _ if repeats.count >= REPEATS_OF_A_ZONE => (true, false),
        (_, Some(pause)) if pause <= NEAR => (false, true),
        (Some(_), None) => (true, true),
        (None, None) => (true, false),
        (_, Some(pause)) => (pause > LONG_PAUSE, false),
    };
    EndingDecision { is_part_of_time, is_sure }
}
