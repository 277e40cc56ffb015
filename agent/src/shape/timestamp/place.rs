//! Judges by the text before a timestamp whether it is the line's own, or part of a message.

use super::parser::Parser;
use super::word::{Word, is_level};

/// A logger writes the level within this many bytes of the time.
const LEVEL_REACH: usize = 48;

/// The part of a line in which a timestamp is. An earlier variant is likelier to be the line's own
/// time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum LinePart {
    /// At the start, beside a level, in brackets after a header, or in a time field.
    Leading,
    /// After a header without words, such as `1:M` or `web-1 |`.
    AfterHeader,
    /// After a header with one word, which may be a program's name.
    AfterWord,
    /// After several words, or a label such as `Start-Date:`.
    InText,
    /// After words that make it the time of something else, such as `valid until`.
    InMessage,
}

/// Names a field by a hash of its key, since the saved state holds no log text unredacted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct KeyHash(pub u32);

/// Where in its line a timestamp is.
#[derive(Clone, Copy, Debug)]
pub(super) struct Place {
    pub part: LinePart,
    /// The number of words before the timestamp. A group in brackets counts as one.
    pub words: u8,
    /// The key of the field whose value the timestamp is.
    pub key: Option<KeyHash>,
    pub confidence: Confidence,
    /// The timestamp is in quotes, as a value in SQL is.
    pub is_quoted: bool,
}

/// How far a single time in text can be trusted to date the log's other lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Confidence {
    /// The time heads an entry, as after `Start-Date:` or `=== Dump at`, and dates the lines below
    /// it.
    Trusted,
    /// The time dates no other line until a second line has a time in the same place.
    Unproven,
    /// Like `Unproven`, and the text before the time reads like a sentence.
    Doubtful,
}

/// What the text before a timestamp is made of.
#[derive(Default)]
struct Prefix {
    words: u8,
    /// The number of words that consist of letters alone, other than levels.
    plain_words: u8,
    last: Option<Word>,
    has_level: bool,
    is_sentence: bool,
    names_own_time: bool,
    names_other_time: bool,
    /// The first word is one such as `Time`, `Start-Date` or `Log`.
    starts_with_own_time: bool,
    /// The text has a clock without a date. `has_uptime` is for the seconds since boot that `dmesg`
    /// writes.
    has_clock: bool,
    has_uptime: bool,
}

impl Prefix {
    fn of(text: &[u8]) -> Self {
        let (mut prefix, mut text) = (Self::default(), Parser(text));
        loop {
            text.take_while(|byte| byte == b' ' || byte == b'\t');
            let Some(&first) = text.0.first() else { return prefix };
            if let Some(group) = bracketed(&mut text) {
                prefix.has_uptime |= prefix.words == 0 && is_uptime(group);
                prefix.has_clock |= is_clock(group);
                prefix.words = prefix.words.saturating_add(1);
                prefix.has_level |= is_level(group.trim_ascii());
                prefix.last = None;
                continue;
            }
            let token = text.take_while(|byte| byte != b' ' && byte != b'\t');
            // The words of a path such as `"/next"` say nothing of the time.
            if first.is_ascii_digit() || matches!(token, [b'/', ..] | [b'"' | b'\'', b'/', ..]) {
                prefix.has_clock |= is_clock(token);
                (prefix.words, prefix.last) = (prefix.words.saturating_add(1), None);
            } else {
                prefix.add(token, text.0.trim_ascii_start().starts_with(b"|"));
            }
        }
    }

    /// Adds a token. `is_column` says that a `|` follows, which makes the token the name of a
    /// column or a container, whatever it says.
    fn add(&mut self, token: &[u8], is_column: bool) {
        let is_word_byte = |byte: &u8| byte.is_ascii_alphanumeric() || !byte.is_ascii();
        let Some(start) = token.iter().position(is_word_byte) else { return };
        let word = &token[start..=token.iter().rposition(is_word_byte).unwrap_or(start)];
        (self.words, self.last) = (self.words.saturating_add(1), None);
        let is_plain =
            |byte: &u8| !byte.is_ascii_digit() && (is_word_byte(byte) || b"-_'".contains(byte));
        if is_level(word) {
            self.has_level = true;
        } else if word.len() > 1 && word.iter().all(is_plain) && !is_column {
            self.plain_words = self.plain_words.saturating_add(1);
            for part in word.split(|byte| b"-_".contains(byte)).map(Word::of) {
                self.names_own_time |= part == Word::OwnTime;
                self.names_other_time |= part == Word::OtherTime;
            }
            self.starts_with_own_time |= self.words == 1 && self.names_own_time;
            self.last = Some(Word::of(word));
            self.is_sentence |= matches!(self.last, Some(Word::At | Word::Small));
        }
    }
}

fn is_clock(text: &[u8]) -> bool {
    matches!(text, [_, _, b':', _, _, b':', ..] | [_, b':', _, _, b':', ..])
        && text[0].is_ascii_digit()
}

/// Recognises an uptime such as `  12.345678`. A number with more digits would be an epoch.
fn is_uptime(group: &[u8]) -> bool {
    let mut text = Parser(group.trim_ascii_start());
    matches!(text.digits().len(), 1..=9)
        && text.one_of(b".").is_some()
        && text.digits().len() >= 3
        && text.0.is_empty()
}

/// Returns whether a timestamp after `text` is surely not the line's own, so that no format should
/// be suggested for it.
pub(super) fn is_other_time_after(text: &[u8]) -> bool {
    let prefix = Prefix::of(text);
    let is_labelled = prefix.has_level && text.trim_ascii_end().ends_with(b":");
    prefix.names_other_time
        || (prefix.plain_words > 0 && (prefix.has_clock || prefix.has_uptime || is_labelled))
}

/// Takes a group in brackets, and returns its content.
fn bracketed<'a>(text: &mut Parser<'a>) -> Option<&'a [u8]> {
    let open = *text.0.first()?;
    let close = match open {
        b'[' => b']',
        b'(' => b')',
        b'{' => b'}',
        b'<' => b'>',
        _ => return None,
    };
    let mut depth = 0;
    let end = text.0.iter().position(|&byte| {
        depth += i32::from(byte == open) - i32::from(byte == close);
        depth == 0
    })?;
    text.take(end + 1).map(|group| &group[1..end])
}

/// Returns whether a level, in capitals or brackets, is among the first words after a timestamp.
pub(super) fn starts_with_level(rest: &[u8]) -> bool {
    let rest = &rest[..rest.len().min(LEVEL_REACH)];
    let mut words = rest.split(|byte| !byte.is_ascii_alphabetic() && *byte != b'[');
    words.any(|word| match word {
        [b'[', word @ ..] => is_level(word),
        _ => word.iter().all(u8::is_ascii_uppercase) && is_level(word),
    })
}

impl Place {
    pub(super) const START: Self = Self {
        part: LinePart::Leading,
        words: 0,
        key: None,
        confidence: Confidence::Trusted,
        is_quoted: false,
    };

    /// Returns the place of a timestamp that has `text` before it.
    #[inline]
    pub(super) fn after(text: &[u8]) -> Self {
        Self::between(text, &[])
    }

    /// Returns the place of a timestamp that has `text` before it and `rest` after it.
    #[inline]
    pub(super) fn between(text: &[u8], rest: &[u8]) -> Self {
        if matches!(text, [] | [b'[']) { Self::START } else { Self::after_words(text, rest) }
    }

    fn after_words(text: &[u8], rest: &[u8]) -> Self {
        // A fast path for access logs, which mostly start with an address and two dashes. The steps
        // below give the same result.
        if let [b'0'..=b'9', address @ .., b' ', b'-', b' ', b'-', b' ', b'['] = text
            && address.iter().all(|byte| matches!(byte, b'0'..=b'9' | b'.'))
        {
            return Self { words: 1, ..Self::START };
        }
        let prefix = Prefix::of(text);
        let unquoted = text.strip_suffix(b"\"").or(text.strip_suffix(b"'")).unwrap_or(text);
        let is_labelled = prefix.last != Some(Word::Level)
            && match unquoted {
                [.., last, b':', b' ' | b'\t'] | [.., last, b':', b' ', b' '] => {
                    last.is_ascii_alphabetic() && (prefix.plain_words > 0 || !prefix.has_level)
                }
                [.., b'=', b'=', b' '] => false,
                [.., b'=' | b'>' | b'<', b' '] => prefix.plain_words > 0,
                [.., b' '] => unquoted.len() < text.len() && prefix.plain_words > 0,
                _ => false,
            };
        let is_bracketed = text.ends_with(b"[");
        // An access log has `host ident user [`, and the user may be any word.
        let is_access_log = is_bracketed && text.windows(3).any(|three| three == b" - ");
        let is_quoted = unquoted.len() == text.len()
            && text.iter().filter(|&&byte| byte == b'"').count() % 2 == 1;
        let is_table_row = text.starts_with(b"|");
        let is_syslog = matches!(text, [b'<', b'0'..=b'9', ..]);
        let has_message = || rest.iter().any(u8::is_ascii_lowercase);
        let part = match prefix.plain_words {
            1.. if prefix.has_uptime && !starts_with_level(rest) => LinePart::InMessage,
            _ if text.ends_with(b"audit(") => LinePart::Leading,
            0..=2 if is_access_log && !prefix.is_sentence => LinePart::Leading,
            // A program may be called `next-app`.
            _ if prefix.words == 1
                && prefix.last == Some(Word::Other)
                && !is_quoted
                && starts_with_level(rest) =>
            {
                LinePart::Leading
            }
            _ if prefix.names_other_time
                || prefix.last == Some(Word::Small)
                || (prefix.has_level && prefix.is_sentence) =>
            {
                LinePart::InMessage
            }
            _ if prefix.is_sentence || is_quoted || is_table_row => LinePart::InText,
            _ if starts_with_level(rest) && (!is_labelled || prefix.words == 1) => {
                LinePart::Leading
            }
            // After a program's name, a message follows the time. After a label, nothing does.
            0 | 1 if is_labelled && text[0].is_ascii_lowercase() && has_message() => {
                LinePart::AfterWord
            }
            // After a logger's header, a label of several words is part of the message.
            words if words > 1 && is_labelled && prefix.has_level && !has_message() => {
                LinePart::InMessage
            }
            _ if is_labelled => LinePart::InText,
            0 if prefix.words == 0 || prefix.has_level || is_bracketed || is_syslog => {
                LinePart::Leading
            }
            0 => LinePart::AfterHeader,
            1 => LinePart::AfterWord,
            _ => LinePart::InText,
        };
        let is_prose = is_labelled || prefix.is_sentence || is_quoted;
        let is_heading = matches!(text.get(..3), Some(b"===" | b"---" | b"***" | b"###"))
            && (prefix.last == Some(Word::At) || prefix.names_own_time);
        let confidence = match is_prose {
            // `Date: ` is likelier an HTTP or mail header than the heading of an entry.
            _ if text.starts_with(b"Date: ") => Confidence::Unproven,
            _ if prefix.starts_with_own_time || is_heading => Confidence::Trusted,
            true if !prefix.names_own_time => Confidence::Doubtful,
            false if part < LinePart::InText => Confidence::Trusted,
            false if prefix.plain_words <= 2 && has_message() => Confidence::Trusted,
            _ => Confidence::Unproven,
        };
        // The first column of CSV is the line's own time, with or without quotes.
        let is_column = text == b"\""
            && matches!(rest, [b'"', b',' | b';' | b' ' | b'\t' | b'|', b'!'..=0xff, ..]);
        let is_quoted = unquoted.len() < text.len() && !is_column;
        Self { part, words: prefix.words, key: None, confidence, is_quoted }
    }
}
