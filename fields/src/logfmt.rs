//! Scans the `key=value` pairs of a logfmt line.

use crate::field::{Field, Syntax, Value};

/// Returns the `key=value` pairs in `text`, and skips any other text between them.
///
/// A key runs back from its `=` to a space, a tab, a comma, a `|` or the previous pair. It may be
/// empty or hold any other byte, so a caller that wants only identifiers must filter the keys.
/// A value is a string in double quotes, or else runs to the next whitespace.
#[inline]
pub fn logfmt_fields(text: &[u8]) -> LogfmtFields<'_> {
    LogfmtFields { rest: text, scans_values: false }
}

/// The iterator that [`logfmt_fields`] returns.
#[derive(Clone, Debug)]
pub struct LogfmtFields<'a> {
    rest: &'a [u8],
    scans_values: bool,
}

impl LogfmtFields<'_> {
    /// Also finds the pairs inside unquoted values, such as `b=2` in `a=1,b=2`.
    #[inline]
    pub fn within_values(self) -> Self {
        Self { scans_values: true, ..self }
    }
}

impl<'a> Iterator for LogfmtFields<'a> {
    type Item = Field<'a>;

    #[inline]
    fn next(&mut self) -> Option<Field<'a>> {
        let equals = memchr::memchr(b'=', self.rest)?;
        let is_separator = |byte: &u8| matches!(byte, b' ' | b'\t' | b',' | b'|');
        let key = self.rest[..equals].rsplit(is_separator).next()?;
        self.rest = &self.rest[equals + 1..];
        let value = Value::start(&mut self.rest, Syntax::Logfmt);
        if !self.scans_values {
            value.skip(&mut self.rest);
        }
        Some(Field { key, value, depth: 0 })
    }
}
