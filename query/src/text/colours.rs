//! Removes a terminal's colour codes, which often stand between a key and its value.

use super::value::is_plain;

pub(crate) const ESCAPE: u8 = 0x1b;

/// Replaces the content of `out` with `text` less its colour codes. A code between two plain bytes
/// becomes a space, so that no word appears which the text lacks.
pub(crate) fn strip_colours(mut text: &[u8], out: &mut Vec<u8>) {
    out.clear();
    while let Some(escape) = memchr::memchr(ESCAPE, text) {
        out.extend_from_slice(&text[..escape]);
        text = &text[escape + 1..];
        let is_parameter = |byte: &&u8| byte.is_ascii_digit() || **byte == b';';
        let after_parameters = text
            .strip_prefix(b"[")
            .map(|rest| &rest[rest.iter().take_while(is_parameter).count()..]);
        let Some([b'm' | b'K', rest @ ..]) = after_parameters else {
            out.push(ESCAPE);
            continue;
        };
        text = rest;
        if [out.last(), text.first()].iter().all(|byte| byte.is_some_and(|&byte| is_plain(byte))) {
            out.push(b' ');
        }
    }
    out.extend_from_slice(text);
}
