//! Classifies the words that stand around a timestamp, or in the key of a field.

/// What a word suggests about a timestamp that follows it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Word {
    Level,
    /// A word such as `until`, which announces the time of something else.
    OtherTime,
    /// A word such as `time`, which announces the line's own time.
    OwnTime,
    /// `at` or `on`.
    At,
    /// Another small word that only sentences have.
    Small,
    Other,
}

impl Word {
    #[rustfmt::skip]
    pub(super) fn of(word: &[u8]) -> Self {
        match lower_case(word, &mut [0; 12]) {
            b"trace" | b"debug" | b"info" | b"notice" | b"warn" | b"warning" | b"error"
            | b"fatal" | b"critical" | b"severe" | b"fine" | b"finer" | b"finest" | b"verbose"
            | b"trc" | b"dbg" | b"inf" | b"wrn" | b"err" | b"ftl" | b"crit" | b"emerg"
            | b"trce" | b"dbug" | b"fail" | b"erro" | b"debu" | b"fata" | b"information" => {
                Self::Level
            }
            b"until" | b"till" | b"since" | b"before" | b"after" | b"between" | b"due"
            | b"expire" | b"expires" | b"expired" | b"expiry" | b"expiration" | b"exp"
            | b"valid" | b"deadline" | b"next" | b"last" | b"previous" | b"scheduled"
            | b"modified" | b"built" | b"build" | b"compiled" | b"born" | b"birth" | b"expected" => {
                Self::OtherTime
            }
            b"time" | b"date" | b"timestamp" | b"datetime" | b"when" | b"logged" | b"ts"
            | b"started" | b"ended" | b"opened" | b"closed" | b"log" => Self::OwnTime,
            b"at" | b"on" => Self::At,
            b"of" | b"for" | b"to" | b"from" | b"by" | b"in" | b"with" | b"than" | b"the"
            | b"is" | b"was" | b"are" | b"were" | b"be" | b"and" | b"or" | b"not" | b"as" => {
                Self::Small
            }
            _ => Self::Other,
        }
    }
}

pub(in crate::shape) fn is_level(word: &[u8]) -> bool {
    Word::of(word) == Word::Level
}

/// Copies `word` to `buffer` in lower case, and returns the copy. Returns an empty slice if the
/// word does not fit.
#[inline]
pub(super) fn lower_case<'b>(word: &[u8], buffer: &'b mut [u8]) -> &'b [u8] {
    let Some(buffer) = buffer.get_mut(..word.len()) else { return &[] };
    buffer.iter_mut().zip(word).for_each(|(lower, byte)| *lower = byte.to_ascii_lowercase());
    buffer
}
