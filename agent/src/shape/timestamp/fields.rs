//! Finds the time among the fields of a JSON object or a logfmt line.

use std::time::Duration;

use oklog_fields::{Field, json_fields, logfmt_fields};
use xxhash_rust::xxh3::xxh3_64;

use super::parser::{Parser, millis};
use super::place::{Confidence, KeyHash, LinePart, Place};
use super::word::Word;
use super::{Candidate, Form, Stamp, epoch, written, zone_text};

const MAX_VALUE_BYTES: usize = 80;

/// How surely a key names the time of its line, surest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum KeyRank {
    /// Loggers use the key for the line's time, and little else uses it.
    Usual,
    /// Loggers use the key for the line's time, but logged data uses it too.
    Shared,
    /// A `Usual` or `Shared` key whose value looks like a time but cannot be read.
    Unreadable,
    /// The key contains a word such as `time`.
    Likely,
    /// A `Usual`, `Shared` or `Likely` key in a nested object, which may describe something else.
    Nested,
    Other,
    NestedOther,
}

impl KeyRank {
    /// Ranks a key. Returns `None` for a key that names the time of something else.
    #[inline]
    fn of(key: &[u8]) -> Option<Self> {
        if matches!(key, b"ts" | b"time" | b"timestamp" | b"@timestamp" | b"@t") {
            return Some(Self::Usual);
        }
        let (mut letters, mut len) = ([0; 24], 0);
        for (letter, byte) in
            letters.iter_mut().zip(key.iter().filter(|b| b.is_ascii_alphanumeric()))
        {
            (*letter, len) = (byte.to_ascii_lowercase(), len + 1);
        }
        Self::by_name(&letters[..len]).or_else(|| Self::by_words(key))
    }

    /// Ranks a well-known key. `name` has only the key's letters and digits, in lower case.
    #[rustfmt::skip]
    fn by_name(name: &[u8]) -> Option<Self> {
        match name {
            b"time" | b"ts" | b"timestamp" | b"asctime" | b"timemillis" | b"instant" | b"logtime"
            | b"realtimetimestamp" | b"timeunixnano" | b"timelocal" | b"timeiso8601"
            | b"timestampms" | b"timestampns" | b"timegenerated" => Some(Self::Usual),
            b"t" | b"date" | b"datetime" | b"dt" | b"eventtime" | b"timeutc" | b"utctime"
            | b"timestampseconds" | b"epoch" | b"unixtime" | b"msec" | b"startutc" => {
                Some(Self::Shared)
            }
            _ => None,
        }
    }

    /// Ranks a key by the words of its `snake_case` or `camelCase`.
    fn by_words(key: &[u8]) -> Option<Self> {
        let is_in_word = |a: &u8, b: &u8| a.is_ascii_alphabetic() && b.is_ascii_lowercase();
        let mut rank = Self::Other;
        for word in key.chunk_by(is_in_word) {
            match Word::of(word) {
                Word::OtherTime => return None,
                Word::OwnTime | Word::At => rank = Self::Likely,
                _ if word == b"created" => rank = Self::Likely,
                _ => {}
            }
        }
        Some(rank)
    }
}

/// The field that is likeliest to hold the time of its line.
struct Choice {
    rank: KeyRank,
    key: KeyHash,
    found: Option<(Stamp, Form)>,
}

/// Finds the time in the JSON object that `text` starts with. `usual` is the key under which the
/// log's earlier lines had their time.
#[inline]
pub(super) fn in_json(text: &[u8], before: Place, usual: Option<KeyHash>) -> Option<Candidate> {
    choose(|| json_fields(text), before, usual)
}

#[inline]
pub(super) fn in_logfmt(text: &[u8], before: Place, usual: Option<KeyHash>) -> Option<Candidate> {
    choose(|| logfmt_fields(text).within_values(), before, usual)
}

#[inline]
fn choose<'a, Fields: Iterator<Item = Field<'a>>>(
    fields: impl Fn() -> Fields,
    before: Place,
    usual: Option<KeyHash>,
) -> Option<Candidate> {
    let mut best: Option<Choice> = None;
    for field in fields() {
        // An unquoted time may contain a space, so the parser decides where it ends.
        let value = field.value.open_ended();
        let found = scalar_time(value);
        if found.is_none() && !value.starts_with(b"{") && !seems_a_time(value) {
            continue;
        }
        let Some(rank) = KeyRank::of(field.key) else { continue };
        let (rank, found) = match (rank, found) {
            (KeyRank::Usual | KeyRank::Shared | KeyRank::Likely, found) if field.is_nested() => {
                match found {
                    Some(_) => (KeyRank::Nested, found),
                    None => continue,
                }
            }
            (KeyRank::Usual | KeyRank::Shared, None) if value.starts_with(b"{") => {
                let Some(found) = object_time(value) else { continue };
                (rank, Some(found))
            }
            (KeyRank::Usual | KeyRank::Shared, None) => match split_time(fields()) {
                Some(found) => (rank, Some(found)),
                None => (KeyRank::Unreadable, None),
            },
            // Under any other key, a long number is likelier an ID.
            (KeyRank::Other, Some((Stamp::Exact(_), _))) | (_, None) => continue,
            (KeyRank::Other, found) if field.is_nested() => (KeyRank::NestedOther, found),
            ranked => ranked,
        };
        let key = KeyHash(xxh3_64(field.key) as u32 ^ u32::from(field.is_nested()));
        let is_usual = usual == Some(key);
        if best.as_ref().is_none_or(|best| rank < best.rank || (rank == best.rank && is_usual)) {
            best = Some(Choice { rank, key, found });
            if (rank <= KeyRank::Shared && is_usual) || (rank == KeyRank::Usual && usual.is_none())
            {
                break;
            }
        }
    }
    let Choice { rank, key, found } = best?;
    let part = match (before.part, rank) {
        (LinePart::Leading | LinePart::AfterHeader, KeyRank::Usual | KeyRank::Unreadable) => {
            LinePart::Leading
        }
        (part, KeyRank::Usual | KeyRank::Shared) if part <= LinePart::AfterWord => {
            LinePart::AfterWord
        }
        (LinePart::InMessage, _) if rank >= KeyRank::Likely => LinePart::InMessage,
        _ => LinePart::InText,
    };
    let confidence =
        if rank >= KeyRank::Other { Confidence::Doubtful } else { Confidence::Unproven };
    let place = Place { part, words: 0, key: Some(key), confidence, is_quoted: false };
    Some(Candidate { found, place, end: usize::MAX })
}

/// Returns whether a value starts with three numbers separated by punctuation, or with many digits.
fn seems_a_time(value: &[u8]) -> bool {
    let mut value = Parser(value);
    let first = value.digits().len();
    let mut has_next = || value.one_of(b":/-.").is_some() && !value.digits().is_empty();
    first >= 12 || (first > 0 && has_next() && has_next())
}

#[inline]
fn scalar_time(value: &[u8]) -> Option<(Stamp, Form)> {
    let read = |value: &[u8]| {
        let mut value = Parser(value);
        value.one_of(b"[");
        let written = written::read(&mut value).map(|(time, form)| (Stamp::Written(time), form));
        written.or_else(|| Some((Stamp::Exact(epoch::read(&mut value)?.time), Form::Epoch)))
    };
    read(value).or_else(|| {
        // PHP and nginx write a slash as `\/`.
        value.get(..5)?.contains(&b'\\').then_some(())?;
        let mut buffer = [0; MAX_VALUE_BYTES];
        read(fill(&mut buffer, value.iter().filter(|&&byte| byte != b'\\')))
    })
}

fn fill<'b, 'a>(buffer: &'b mut [u8], bytes: impl Iterator<Item = &'a u8>) -> &'b [u8] {
    let len = buffer.iter_mut().zip(bytes).map(|(slot, byte)| *slot = *byte).count();
    &buffer[..len]
}

/// Reads a time that is written as an object, as MongoDB, Log4j, Monolog and Protocol Buffers do.
fn object_time(object: &[u8]) -> Option<(Stamp, Form)> {
    let (mut stamp, form) =
        json_fields(object).find_map(|field| scalar_time(field.value.open_ended()))?;
    for Field { key, value, .. } in json_fields(object) {
        let value = value.open_ended();
        match &mut stamp {
            Stamp::Exact(time) if key.starts_with(b"nano") => {
                let digits = Parser(value).digits();
                let mut nanos = [b'0'; 9];
                nanos[9usize.checked_sub(digits.len())?..].copy_from_slice(digits);
                *time = time.saturating_add(Duration::from_millis(millis(&nanos) as u64));
            }
            Stamp::Written(written) if key == b"timezone" && written.zone.is_none() => {
                let mut buffer = [0; MAX_VALUE_BYTES];
                let name = fill(&mut buffer, value.iter().filter(|&&byte| byte != b'\\'));
                written.zone = zone_text::read(&mut Parser(name));
            }
            _ => {}
        }
    }
    Some((stamp, form))
}

/// Reads a time that is split over two or three fields: `date=2026-01-15 time=09:30:05 tz=+0100`.
fn split_time<'a>(fields: impl Iterator<Item = Field<'a>>) -> Option<(Stamp, Form)> {
    let mut parts = [None; 3];
    for field in fields.filter(|field| !field.is_nested()) {
        let names = [&b"date"[..], b"time", b"tz"];
        if let Some(index) = names.iter().position(|name| name.eq_ignore_ascii_case(field.key)) {
            parts[index] = field.value.open_ended().split(|&byte| byte == b' ').next();
        }
    }
    let parts = [parts[0]?, b" ", parts[1]?, b" ", parts[2].unwrap_or_default()];
    scalar_time(fill(&mut [0; MAX_VALUE_BYTES], parts.into_iter().flatten()))
}
