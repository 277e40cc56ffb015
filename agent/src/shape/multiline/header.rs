//! Recognises from the start of a record what wrote it, and so which lines may follow.

use super::first_line;
use super::lines::{LineKind, split_name, starts_with_any};
use crate::shape::ansi;
use crate::shape::timestamp::{
    PaddedNumber, after_leading_time, has_header, has_leading_time, starts_with_padded_level,
};

/// A record shows within this many bytes whether it reports an error.
pub(super) const HEAD_BYTES: usize = 256;
/// No language has a longer name for a level of `java.util.logging`.
const MAX_LEVEL_BYTES: usize = 32;

/// Returns the start of a record, without colour codes and unusual spaces.
pub(super) fn head(record: &[u8]) -> std::borrow::Cow<'_, [u8]> {
    ansi::plain(&record[..record.len().min(HEAD_BYTES)])
}

/// Returns whether a logger, and not a language runtime, wrote the record's first line.
pub(super) fn is_logged(record: &[u8]) -> bool {
    let head = head(record);
    let first = first_line(&head);
    first.starts_with(b"PHP ")
        || (LineKind::of(first) != LineKind::BareError && has_header(first.trim_ascii_start()))
}

/// Returns whether a logger wrote the record to report something that may come with a trace.
pub(super) fn reports_error(record: &[u8]) -> bool {
    let words = [
        "err",
        "fatal",
        "severe",
        "warn",
        "crit",
        "exception",
        "panic",
        "fail",
        "emerg",
        "ftl",
        "wrn",
    ];
    let starts_error = |word: &[u8]| {
        let starts = |start: &&str| {
            word.get(..start.len())
                .is_some_and(|found| found.eq_ignore_ascii_case(start.as_bytes()))
        };
        words.iter().any(starts)
    };
    is_logged(record) && head(record).split(|byte| !byte.is_ascii_alphabetic()).any(starts_error)
}

/// Returns whether an indented line starts a new record. Some loggers right-align their level or
/// PID, or indent every record.
pub(super) fn starts_indented_record(line: &[u8], record: &[u8]) -> bool {
    let indent = |text: &[u8]| text.len() - text.trim_ascii_start().len();
    let may_be_indented = record.first().is_some_and(|byte| !byte.is_ascii_alphanumeric());
    let is_aligned = |number: PaddedNumber| {
        PaddedNumber::of(&head(record)).is_some_and(|first| first.end == number.end)
    };
    starts_with_padded_level(line)
        || PaddedNumber::of(line).is_some_and(|number| number.is_attached || is_aligned(number))
        || (may_be_indented
            && indent(line) <= indent(&head(record))
            && has_leading_time(line.trim_ascii_start()))
}

/// Returns whether `line` is the second line of a `java.util.logging` record. That logger puts the
/// time, class and method on one line, and `LEVEL: message` on the next. The level is in the host's
/// language.
pub(super) fn is_second_line_of_jul(line: &[u8], record: &[u8]) -> bool {
    let is_in_level = |byte: &&u8| byte.is_ascii_uppercase() || !byte.is_ascii() || **byte == b' ';
    let (level, rest) =
        line.split_at(line.iter().take(MAX_LEVEL_BYTES).take_while(is_in_level).count());
    let is_origin = |rest: &[u8]| {
        let mut words = rest.trim_ascii().split(|&byte| byte == b' ');
        words.next().is_some_and(|class| split_name(class).1.is_empty()) && words.count() <= 1
    };
    // After a time in digits alone, only an English level shows that this logger wrote it.
    let is_level = || {
        let english = ["SEVERE:", "WARNING:", "INFO:", "CONFIG:", "FINE:", "FINER:", "FINEST:"];
        starts_with_any(line, &english) || !head(record).iter().take(3).all(u8::is_ascii_digit)
    };
    level.len() > 2
        && rest.starts_with(b": ")
        && is_level()
        && !record.contains(&b'\n')
        && record.contains(&b',')
        && after_leading_time(&head(record)).is_some_and(is_origin)
}
