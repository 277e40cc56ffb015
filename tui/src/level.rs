//! Finds a record's severity in its text.

use std::ops::Range;
use std::sync::LazyLock;

use oklog_common::record::Record;
use regex::bytes::Regex;

/// How many bytes of a record are searched for its level. Further on, such a word is part of the
/// message.
const REACH: usize = 400;

/// The regex for an error, which is also sent to the server to find the next error. It matches the
/// same text whether or not the search ignores case.
pub(crate) const ERROR_PATTERN: &str = r#"(?-iu:\b(?:ERROR|FATAL|PANIC|CRITICAL|SEVERE|EMERG)\b|^[EF]\d{4} |^panic: |(?i:(?:level|severity|lvl)"?[=:] ?"?(?:err|fatal|crit|panic)\w*|[\[:](?:error|crit|emerg|alert)\]))"#;
const WARNING_PATTERN: &str = r#"(?-u:\bWARN(?:ING)?\b|^W\d{4} |(?i:(?:level|severity|lvl)"?[=:] ?"?warn\w*|[\[:]warn(?:ing)?\]))"#;
const DEBUG_PATTERN: &str = r#"(?-u:\b(?:DEBUG|TRACE)\b|(?i:(?:level|severity|lvl)"?[=:] ?"?(?:debug|trace)|[\[:]debug\]))"#;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Level {
    Error,
    Warning,
    Debug,
}

static PATTERNS: LazyLock<[(Level, Regex); 3]> = LazyLock::new(|| {
    [
        (Level::Error, ERROR_PATTERN),
        (Level::Warning, WARNING_PATTERN),
        (Level::Debug, DEBUG_PATTERN),
    ]
    .map(|(level, pattern)| (level, Regex::new(pattern).expect("the pattern is valid")))
});

/// Returns the record's level, and the range of its text that names the level.
pub(crate) fn level_of(record: &Record) -> Option<(Level, Range<usize>)> {
    let start = &record.text[..record.text.len().min(REACH)];
    let found =
        PATTERNS.iter().filter_map(|(level, pattern)| Some((*level, pattern.find(start)?.range())));
    found.min_by_key(|(_, range)| range.start).or_else(|| {
        match record.source.label("priority")? {
            "emerg" | "alert" | "crit" | "err" => Some((Level::Error, 0..0)),
            "warning" => Some((Level::Warning, 0..0)),
            _ => None,
        }
    })
}

pub(crate) fn is_error(record: &Record) -> bool {
    level_of(record).is_some_and(|(level, _)| level == Level::Error)
}
