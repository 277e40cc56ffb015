//! Masks the parts of a line that vary, which leaves its pattern.
//!
//! The mask looks at one line alone, so every node gives a record the same pattern. It masks a word
//! that has a digit without looking past that digit. A block's wordings, with `0` for each value,
//! therefore have the same pattern as the lines that they stand for.

use crate::text::Request;

/// What stands for a masked part.
pub(crate) const PLACEHOLDER: &str = "<_>";
/// A pattern ends with the word that passes this length.
const MAX_PATTERN_BYTES: usize = 400;

const DATE_WORDS: &[u8] = b"JanFebMarAprMayJunJulAugSepOctNovDecMonTueWedThuFriSatSun";
/// These words are masked with the number that they follow.
const UNITS: [&str; 16] = [
    "B", "KB", "kB", "MB", "GB", "KiB", "MiB", "GiB", "ms", "sec", "UTC", "GMT", "CET", "CEST",
    "AM", "PM",
];

/// The top-level domains that are longer than two letters.
const DOMAINS: [&str; 9] = ["com", "net", "org", "edu", "gov", "dev", "lan", "local", "internal"];

fn is_delimiter(byte: u8) -> bool {
    byte <= b' '
        || matches!(byte, b'(' | b')' | b'[' | b']' | b'{' | b'}' | b'<' | b'>')
        || matches!(byte, b'"' | b'\'' | b'=' | b';' | b'|')
}

fn has_digit(word: &[u8]) -> bool {
    word.iter().any(u8::is_ascii_digit)
}

fn is_hex(word: &[u8]) -> bool {
    word.iter().all(u8::is_ascii_hexdigit)
}

fn trim_end<'a>(text: &'a [u8], bytes: &[u8]) -> &'a [u8] {
    &text[..text.len() - text.iter().rev().take_while(|byte| bytes.contains(byte)).count()]
}

/// Appends a placeholder, unless one precedes it with only `joiners` between.
fn push_placeholder(out: &mut Vec<u8>, joiners: &[u8]) {
    match trim_end(out, joiners) {
        before if before.ends_with(PLACEHOLDER.as_bytes()) => out.truncate(before.len()),
        _ => out.extend_from_slice(PLACEHOLDER.as_bytes()),
    }
}

/// Replaces the content of `out` with the pattern of the first line of `text`. It is valid UTF-8,
/// and its words are separated by single spaces.
pub(crate) fn mask_line(text: &[u8], out: &mut Vec<u8>) {
    out.clear();
    let text = text.trim_ascii_start();
    let text = &text[..memchr::memchr(b'\n', text).unwrap_or(text.len())];
    let mut at = 0;
    while let Some(&byte) = text.get(at).filter(|_| out.len() < MAX_PATTERN_BYTES) {
        let previous = text[..at].last().copied().unwrap_or(b' ');
        let follows_key = match byte {
            b'=' => previous.is_ascii_alphanumeric(),
            _ => byte == b':' && previous == b'"',
        };
        if follows_key {
            out.push(byte);
            at += 1 + usize::from(byte == b':' && text.get(at + 1) == Some(&b' '));
            if text.get(at) != Some(&b'{') {
                at += value_len(&text[at..]);
                out.extend_from_slice(PLACEHOLDER.as_bytes());
            }
        } else if previous == b' ' && text[at..].starts_with(b"()") {
            // Brackets that stand alone and are empty hold a value on other lines.
            out.extend(["(", PLACEHOLDER, ")"].concat().bytes());
            at += 2;
        } else if is_delimiter(byte) {
            if byte > b' ' || out.last().is_some_and(|&last| last != b' ') {
                out.push(byte.max(b' '));
            }
            at += 1;
        } else {
            let len = text[at..].iter().take_while(|&&byte| !is_delimiter(byte)).count();
            push_word(&text[at..at + len], out);
            at += len;
        }
    }
    finish(out);
}

fn finish(pattern: &mut Vec<u8>) {
    pattern.truncate(2 * MAX_PATTERN_BYTES);
    pattern.truncate(pattern.trim_ascii_end().len());
    if str::from_utf8(pattern).is_err() {
        *pattern = String::from_utf8_lossy(pattern).into_owned().into_bytes();
    }
}

/// Returns the length of the value that `text` starts with.
fn value_len(text: &[u8]) -> usize {
    let closer = match text.first() {
        Some(&quote @ (b'"' | b'\'')) => quote,
        Some(b'[') => b']',
        _ => {
            let is_end = |byte: &u8| *byte <= b' ' || b";)]}\"".contains(byte);
            return trim_end(text.split(is_end).next().unwrap_or_default(), b",").len();
        }
    };
    let mut at = 1;
    while let Some(&byte) = text.get(at) {
        at += 1 + usize::from(byte == b'\\');
        if byte == closer {
            break;
        }
    }
    at.min(text.len())
}

fn push_word(whole: &[u8], out: &mut Vec<u8>) {
    let word = trim_end(whole, b".:,!?");
    let count = |wanted: u8| word.iter().filter(|&&byte| byte == wanted).count();
    let first_digit = word.iter().position(u8::is_ascii_digit);
    if word.starts_with(b"/") && count(b'/') <= 2 {
        for segment in word[1..].split(|&byte| byte == b'/') {
            out.push(b'/');
            out.extend_from_slice(if has_digit(segment) {
                PLACEHOLDER.as_bytes()
            } else {
                segment
            });
        }
    } else if count(b'/') >= 2 || first_digit.is_some() || is_variable(word, out) {
        // The name in `attempt:3` is kept, but not a host, nor the start of a URL or a MAC address.
        let is_name_byte = |byte: &&u8| !byte.is_ascii_digit() && !matches!(byte, b'/' | b'@');
        let start = &word[..word.iter().take_while(is_name_byte).count()];
        let name = start.iter().rposition(|byte| b":,#".contains(byte)).map(|end| &word[..=end]);
        let is_name = |name: &&[u8]| {
            !word[name.len()..].starts_with(b"//")
                && !is_variable(&name[..name.len() - 1], b"")
                && !name.split(|&byte| byte == b':').all(|part| part.len() <= 4 && is_hex(part))
        };
        out.extend_from_slice(name.filter(is_name).unwrap_or_default());
        push_placeholder(out, b" ,:");
    } else {
        out.extend_from_slice(word);
    }
    out.extend_from_slice(&whole[word.len()..]);
}

/// Whether a word without a digit is a date, a unit, a hash, a host or a mail address.
fn is_variable(word: &[u8], before: &[u8]) -> bool {
    let is_host_byte = |byte: &u8| byte.is_ascii_lowercase() || matches!(byte, b'.' | b'-' | b'@');
    match word.len() {
        3 if DATE_WORDS.chunks(3).any(|known| known == word) => true,
        ..=4 => before.ends_with(b"<_> ") && UNITS.iter().any(|unit| unit.as_bytes() == word),
        len => {
            let mut parts = word.split(|byte| matches!(byte, b'.' | b'@'));
            let is_domain =
                |part: &[u8]| part.len() == 2 || DOMAINS.iter().any(|own| own.as_bytes() == part);
            // A host ends in its domain, and a Java package starts with it.
            let has_domain = parts.next_back().is_some_and(is_domain) || word.starts_with(b"com.");
            (len >= 8 && is_hex(word))
                || (has_domain && parts.count() >= 2 && word.iter().all(is_host_byte))
        }
    }
}

/// Replaces the content of `out` with the pattern of an access log's line.
pub(crate) fn mask_request(request: &Request<'_>, out: &mut Vec<u8>) {
    let path = request.path.split(|&byte| byte == b'?' || byte <= b' ').next().unwrap_or_default();
    out.clear();
    if !request.method.is_empty() {
        out.extend(request.method.iter().chain(b" "));
        push_shape(&path[..path.len().min(MAX_PATTERN_BYTES)], out);
        out.push(b' ');
    }
    out.extend_from_slice(request.status);
    finish(out);
}

/// Appends `value` with its IDs and numbers masked. An API's version, such as `v2`, is kept.
pub(crate) fn push_shape(value: &[u8], out: &mut Vec<u8>) {
    let mut shape = Vec::with_capacity(value.len());
    for run in value.chunk_by(|a, b| a.is_ascii_alphanumeric() == b.is_ascii_alphanumeric()) {
        let is_version = matches!(run, [b'v', b'0'..=b'9']) && shape.ends_with(b"/");
        // A part of a UUID can have letters only.
        let least_hex = if shape.ends_with(b"<_>-") { 4 } else { 8 };
        if !is_version && (has_digit(run) || (run.len() >= least_hex && is_hex(run))) {
            push_placeholder(&mut shape, b".:-");
        } else {
            shape.extend_from_slice(run);
        }
    }
    out.append(&mut shape);
}
