//! How severe a record is.

use std::fmt;
use std::str::FromStr;

/// A record's severity, from least to most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Level {
    Trace,
    Debug,
    Info,
    Warn,
    Error,
    Fatal,
}

/// The words that name a level wherever they stand.
const WORDS: [(&str, Level); 18] = [
    ("info", Level::Info),
    ("error", Level::Error),
    ("warn", Level::Warn),
    ("debug", Level::Debug),
    ("warning", Level::Warn),
    ("trace", Level::Trace),
    ("fatal", Level::Fatal),
    ("notice", Level::Info),
    ("err", Level::Error),
    ("severe", Level::Error),
    ("crit", Level::Fatal),
    ("critical", Level::Fatal),
    ("panic", Level::Fatal),
    ("emerg", Level::Fatal),
    ("alert", Level::Fatal),
    ("dbg", Level::Debug),
    ("inf", Level::Info),
    ("wrn", Level::Warn),
];

/// The words that name a level only as the value of a level field.
const VALUES: [(&str, Level); 10] = [
    ("information", Level::Info),
    ("informational", Level::Info),
    ("verbose", Level::Trace),
    ("fine", Level::Debug),
    ("finer", Level::Trace),
    ("finest", Level::Trace),
    ("eror", Level::Error),
    ("dbug", Level::Debug),
    ("dpanic", Level::Fatal),
    ("emergency", Level::Fatal),
];

fn find(table: &[(&str, Level)], text: &[u8]) -> Option<Level> {
    let found = table.iter().find(|(name, _)| name.as_bytes().eq_ignore_ascii_case(text));
    found.map(|&(_, level)| level)
}

impl Level {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Trace => "trace",
            Self::Debug => "debug",
            Self::Info => "info",
            Self::Warn => "warn",
            Self::Error => "error",
            Self::Fatal => "fatal",
        }
    }

    /// Reads a word of a line, in any case.
    pub(crate) fn of_word(word: &[u8]) -> Option<Self> {
        find(&WORDS, word)
    }

    /// Returns whether some level word can be spelt with the bytes for which `has` holds.
    pub(crate) fn can_be_spelt(has: impl Fn(u8) -> bool) -> bool {
        let has_letter = |letter: u8| has(letter) || has(letter.to_ascii_uppercase());
        WORDS.iter().any(|(word, _)| word.bytes().all(has_letter))
    }

    /// Reads the letter with which glog starts a line.
    pub(crate) fn of_glog_letter(letter: u8) -> Option<Self> {
        match letter {
            b'I' => Some(Self::Info),
            b'W' => Some(Self::Warn),
            b'E' => Some(Self::Error),
            b'F' => Some(Self::Fatal),
            _ => None,
        }
    }

    /// Reads the value of a level field. One digit is a syslog severity, and two are pino's scale.
    pub(crate) fn of_value(value: &[u8]) -> Option<Self> {
        Some(match value {
            [b'0'..=b'2'] | [b'6', b'0'..=b'9'] => Self::Fatal,
            [b'3'] | [b'5', b'0'..=b'9'] => Self::Error,
            [b'4'] | [b'4', b'0'..=b'9'] => Self::Warn,
            [b'5' | b'6'] | [b'3', b'0'..=b'9'] => Self::Info,
            [b'7'] | [b'2', b'0'..=b'9'] => Self::Debug,
            [b'1', b'0'..=b'9'] => Self::Trace,
            [letter] => return Self::of_glog_letter(*letter),
            // OTLP has four steps in each level, such as `WARN2`.
            [name @ .., step] if b"234".contains(step) => return Self::of_word(name),
            _ => return Self::of_word(value).or_else(|| find(&VALUES, value)),
        })
    }
}

impl FromStr for Level {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::of_word(text.as_bytes()).ok_or_else(|| {
            format!("{text:?} is not a level; write trace, debug, info, warn, error or fatal")
        })
    }
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}
