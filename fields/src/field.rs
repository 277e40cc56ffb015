//! A field and its value, and the rules for where a value ends.

/// A key and its value.
#[derive(Clone, Copy, Debug)]
pub struct Field<'a> {
    /// The key, without its quotes.
    pub key: &'a [u8],
    pub value: Value<'a>,
    /// How many objects and arrays lie between the field and the outermost object. It is 0 for a
    /// top-level field, and for every logfmt field.
    pub depth: usize,
}

impl Field<'_> {
    /// Returns whether the field belongs to an inner JSON object.
    #[inline]
    pub fn is_nested(&self) -> bool {
        self.depth > 0
    }
}

/// The value of a field, or an element of a JSON array.
#[derive(Clone, Copy, Debug)]
pub struct Value<'a> {
    /// The content of a quoted string, or else the rest of the line from the value's first byte.
    bytes: &'a [u8],
    syntax: Syntax,
}

/// Decides where a value ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    /// A string in double quotes, in either format.
    Quoted,
    /// A JSON object, array, number, boolean or null.
    Json,
    /// An unquoted logfmt value, which ends at whitespace.
    Logfmt,
}

impl<'a> Value<'a> {
    /// Returns the value at the start of `text`. Advances `text` only past a quoted string.
    #[inline]
    pub(crate) fn start(text: &mut &'a [u8], unquoted: Syntax) -> Self {
        match *text {
            [b'"', rest @ ..] => {
                *text = rest;
                Self { bytes: take_string(text), syntax: Syntax::Quoted }
            }
            bytes => Self { bytes, syntax: unquoted },
        }
    }

    /// Advances `text`, as [`Self::start`] left it, to the end of the value.
    #[inline]
    pub(crate) fn skip(self, text: &mut &'a [u8]) {
        if !self.is_quoted() {
            *text = &self.bytes[self.text().len()..];
        }
    }

    /// Returns whether the value is a string in double quotes.
    #[inline]
    pub fn is_quoted(self) -> bool {
        self.syntax == Syntax::Quoted
    }

    /// Returns the value as it is written: a string without its quotes, or an object or array with
    /// its brackets. A value that is cut short runs to the end of the line.
    pub fn text(self) -> &'a [u8] {
        let until = |is_end: fn(&u8) -> bool| self.bytes.split(is_end).next().unwrap_or_default();
        match (self.syntax, self.bytes) {
            (Syntax::Quoted, string) => string,
            (Syntax::Json, [b'{' | b'[', ..]) => container(self.bytes),
            (Syntax::Json, _) => until(|byte| byte.is_ascii_whitespace() || b",}]".contains(byte)),
            (Syntax::Logfmt, _) => until(u8::is_ascii_whitespace),
        }
    }

    /// Returns the content of a quoted string, or else the rest of the line from the value's first
    /// byte. This does no scanning, and suits a parser that finds the end of its input by itself.
    #[inline]
    pub fn open_ended(self) -> &'a [u8] {
        self.bytes
    }
}

/// Returns the content of the string whose opening quote precedes `text`, and advances `text` past
/// the closing quote. A string that is never closed takes all of `text`.
#[inline]
pub fn take_string<'a>(text: &mut &'a [u8]) -> &'a [u8] {
    let (whole, mut at) = (*text, 0);
    while let Some(next) = whole.get(at..).and_then(|rest| memchr::memchr2(b'"', b'\\', rest)) {
        at += next;
        if whole[at] == b'"' {
            *text = &whole[at + 1..];
            return &whole[..at];
        }
        at += 2;
    }
    std::mem::take(text)
}

/// Returns the object or array that `text` starts with, or all of `text` if it is never closed.
fn container(text: &[u8]) -> &[u8] {
    let (mut rest, mut open) = (text, 0_usize);
    while let Some(&byte) = rest.split_off_first() {
        match byte {
            b'{' | b'[' => open += 1,
            b'}' | b']' if open <= 1 => break,
            b'}' | b']' => open -= 1,
            b'"' => _ = take_string(&mut rest),
            _ => {}
        }
    }
    &text[..text.len() - rest.len()]
}
