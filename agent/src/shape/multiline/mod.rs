//! Decides whether a line belongs to the record before it.

mod header;
mod lines;
mod origin;
#[cfg(test)]
mod tests;
mod traces;

use regex::bytes::Regex;

pub(super) use self::traces::Trace;
use super::pattern::compile;

#[derive(Debug)]
pub(super) enum Multiline {
    Auto,
    /// Each record starts with a line that matches.
    StartsWith(Regex),
}

/// What to do with a line. Each variant carries the record's trace state after the line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    /// The line belongs to the open record, and so do the held lines before it.
    Join(Trace),
    /// The line belongs to the open record only if a later line joins that record.
    Hold(Trace),
    Start(Trace),
}

/// The record that a line may join.
#[derive(Clone, Copy, Debug)]
pub(super) struct OpenRecord<'a> {
    /// The record's lines so far, without the held lines.
    pub text: &'a [u8],
    /// The trace state after the last line, whether or not that line is held.
    pub trace: Trace,
    /// Some of the held lines are not blank.
    pub holds_text: bool,
}

impl Multiline {
    /// Parses `--multiline`. Returns `None` if lines are not joined. A config file's booleans
    /// arrive as the words `true` and `false`.
    pub(super) fn new(setting: &str) -> anyhow::Result<Option<Self>> {
        Ok(match setting {
            "false" => None,
            "auto" | "true" => Some(Self::Auto),
            pattern => Some(Self::StartsWith(compile("--multiline", pattern)?)),
        })
    }

    /// Returns a warning about a setting that works, but is not written as it should be.
    pub(super) fn warning(setting: &str) -> Option<String> {
        let advice = match setting {
            "true" => "auto, which joins stack traces; write auto",
            "false" => "off; leave the setting out",
            _ => return None,
        };
        Some(format!("--multiline takes auto or a regex, so {setting} is taken to mean {advice}"))
    }

    /// Decides what to do with `line`. `plain` is the same line without colour codes and unusual
    /// spaces.
    #[inline]
    pub(super) fn step(&self, line: &[u8], plain: &[u8], open: Option<OpenRecord<'_>>) -> Step {
        match self {
            Self::Auto => match origin::split(plain) {
                Some((origin, rest)) => origin::step(origin, rest, open),
                None => traces::step(plain, open),
            },
            Self::StartsWith(start)
                if start.is_match(line) || (plain != line && start.is_match(plain)) =>
            {
                Step::Start(Trace::None)
            }
            Self::StartsWith(_) => Step::Join(Trace::None),
        }
    }
}

pub(super) fn is_blank(line: &[u8]) -> bool {
    lines::LineKind::of(origin::split(line).map_or(line, |(_, rest)| rest))
        == lines::LineKind::Blank
}

pub(super) fn first_line(record: &[u8]) -> &[u8] {
    &record[..memchr::memchr(b'\n', record).unwrap_or(record.len())]
}
