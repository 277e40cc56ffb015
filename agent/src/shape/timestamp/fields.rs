//! Chooses where in a line its time is: at the start, in a time field, or wherever one is first written.

use oklog_common::time::UnixMillis;

use super::{Stamp, written};

const KEYS: [&[u8]; 10] = [
    b"time",
    b"ts",
    b"timestamp",
    b"@timestamp",
    b"@t",
    b"t",
    b"date",
    b"datetime",
    b"asctime",
    b"timeMillis",
];
/// A written time further in than this is part of the message.
const REACH: usize = 160;
const MAX_VALUE_BYTES: usize = 64;

pub(super) fn find(line: &[u8]) -> Option<Stamp> {
    let start = &line[..line.len().min(REACH)];
    let first_word = start.split(|&byte| byte == b' ').next().unwrap_or_default();
    let field = if line.trim_ascii_start().starts_with(b"{") {
        json_field(line)
    } else if first_word.contains(&b'=') {
        logfmt_field(line)
    } else {
        // Without a fraction, a long number is likelier an ID.
        epoch(line).filter(|_| first_word.get(10) == Some(&b'.'))
    };
    field.or_else(|| written::find(start).map(Stamp::Written)).or_else(|| logfmt_field(line))
}

fn is_key(name: &[u8]) -> bool {
    KEYS.iter().any(|key| key.eq_ignore_ascii_case(name))
}

/// The first time field of the outermost object.
fn json_field(line: &[u8]) -> Option<Stamp> {
    let (mut at, mut depth) = (0, 0);
    while let Some(&byte) = line.get(at) {
        at += 1;
        match byte {
            b'{' | b'[' => depth += 1,
            b'}' | b']' => depth -= 1,
            b'"' => {
                let string = quoted(&line[at..])?;
                at += string.len() + 1;
                if depth == 1
                    && is_key(string)
                    && let Some(rest) = line[at..].trim_ascii_start().strip_prefix(b":")
                    && let Some(stamp) = value(rest.trim_ascii_start())
                {
                    return Some(stamp);
                }
            }
            _ => {}
        }
    }
    None
}

/// What precedes the closing quote.
fn quoted(text: &[u8]) -> Option<&[u8]> {
    let mut at = 0;
    loop {
        at += memchr::memchr2(b'"', b'\\', text.get(at..)?)?;
        if text[at] == b'"' {
            return Some(&text[..at]);
        }
        at += 2;
    }
}

fn logfmt_field(line: &[u8]) -> Option<Stamp> {
    let mut at = 0;
    loop {
        let equals = at + memchr::memchr(b'=', line.get(at..)?)?;
        let key = line[at..equals].rsplit(|&byte| byte == b' ').next()?;
        at = equals + 1;
        if is_key(key)
            && let Some(stamp) = value(&line[at..])
        {
            return Some(stamp);
        }
        if let Some(string) = line[at..].strip_prefix(b"\"").and_then(quoted) {
            at += string.len() + 2;
        }
    }
}

/// The time in the value at the start of `text`.
fn value(text: &[u8]) -> Option<Stamp> {
    let text = match text {
        [b'"', rest @ ..] => quoted(rest)?,
        // MongoDB wraps it in an object.
        [b'{', ..] => text.split(|&byte| byte == b'}').next()?,
        _ => text.split(|byte| b" ,}".contains(byte)).next()?,
    };
    epoch(text)
        .or_else(|| written::find(&text[..text.len().min(MAX_VALUE_BYTES)]).map(Stamp::Written))
}

/// Seconds, milliseconds, microseconds or nanoseconds, told apart by their digits.
fn epoch(text: &[u8]) -> Option<Stamp> {
    let digits = |text: &[u8]| text.iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (whole, rest) = text.split_at(digits(text));
    let fraction = rest.strip_prefix(b".").map_or(&[][..], |rest| &rest[..digits(rest)]);
    if !matches!(whole.len(), 10 | 13 | 16 | 19) || !matches!(whole[0], b'1'..=b'3') {
        return None;
    }
    // In each unit, the first 13 digits are the milliseconds.
    let millis = whole.iter().chain(fraction).chain(b"000").take(13);
    Some(Stamp::Exact(UnixMillis::new(
        millis.fold(0, |sum, digit| sum * 10 + u64::from(digit - b'0')),
    )))
}
