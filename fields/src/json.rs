//! Scans JSON objects and arrays.

use std::iter::from_fn;

use crate::field::{Field, Syntax, Value, take_string};

/// Returns the fields, at every depth, of the JSON object that `text` starts with.
///
/// A field is any string that a colon follows. Fields come in the order of the text, so an inner
/// object's fields follow the field that holds it. The scan ends where the outermost object closes.
#[inline]
pub fn json_fields(mut text: &[u8]) -> impl Iterator<Item = Field<'_>> {
    let mut open = 0_usize;
    from_fn(move || {
        loop {
            match text.split_off_first()? {
                b'{' | b'[' => open += 1,
                b'}' | b']' if open <= 1 => text = &[],
                b'}' | b']' => open -= 1,
                b'"' => {
                    let key = take_string(&mut text);
                    if let [b':', rest @ ..] = text.trim_ascii_start() {
                        text = rest.trim_ascii_start();
                        let value = Value::start(&mut text, Syntax::Json);
                        return Some(Field { key, value, depth: open.saturating_sub(1) });
                    }
                }
                _ => {}
            }
        }
    })
}

/// Returns the elements of the JSON array that `text` starts with, without descending into them.
/// Returns nothing if `text` does not start with `[`.
pub fn json_elements(text: &[u8]) -> impl Iterator<Item = Value<'_>> {
    let mut text = text.strip_prefix(b"[").unwrap_or_default();
    from_fn(move || {
        let start = text.iter().position(|&byte| byte != b',' && !byte.is_ascii_whitespace())?;
        text = &text[start..];
        if let [b']' | b'}', ..] = text {
            return None;
        }
        let element = Value::start(&mut text, Syntax::Json);
        element.skip(&mut text);
        Some(element)
    })
}
