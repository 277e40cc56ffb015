//! Lays log text out in terminal cells. Control codes are spelled out, never passed on.
//!
//! Everything here is lazy, so the cost of a line is what is shown of it.

use std::borrow::Cow;
use std::ops::Range;

use oklog_common::visible::Visible;
use unicode_segmentation::UnicodeSegmentation;
use unicode_width::UnicodeWidthStr;

const TAB_WIDTH: usize = 4;
/// Decoding looks ahead this far; a longer pile of combining marks is cut.
const MAX_GRAPHEME_BYTES: usize = 64;

/// How one grapheme, or one invalid byte, is drawn.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Glyph<'a> {
    pub symbol: Cow<'a, str>,
    pub width: usize,
    /// The glyph's range in the text.
    pub bytes: Range<usize>,
    /// The symbol is an ASCII stand-in for the bytes, such as an escape or a tab's spaces.
    pub is_spelled: bool,
}

/// Returns the glyphs of `text` from `start` to the end of that line.
pub(crate) fn glyphs(text: &[u8], mut start: usize) -> impl Iterator<Item = Glyph<'_>> {
    let mut column = 0;
    std::iter::from_fn(move || {
        let glyph = glyph_at(text, start, column)?;
        (start, column) = (glyph.bytes.end, column + glyph.width);
        Some(glyph)
    })
}

fn glyph_at(text: &[u8], start: usize, column: usize) -> Option<Glyph<'_>> {
    let rest = text.get(start..)?;
    let spelled = |symbol: String, len| Glyph {
        width: symbol.len(),
        symbol: symbol.into(),
        bytes: start..start + len,
        is_spelled: true,
    };
    let grapheme = match *rest {
        [] | [b'\n', ..] => return None,
        [b'\t', ..] => return Some(spelled(" ".repeat(TAB_WIDTH - column % TAB_WIDTH), 1)),
        [b' '..=b'~'] | [b' '..=b'~', 0..0x80, ..] => {
            let symbol = str::from_utf8(&rest[..1]).ok()?.into();
            return Some(Glyph { symbol, width: 1, bytes: start..start + 1, is_spelled: false });
        }
        [0..0x80, 0..0x80, ..] => None,
        _ => rest[..rest.len().min(MAX_GRAPHEME_BYTES)]
            .utf8_chunks()
            .next()?
            .valid()
            .graphemes(true)
            .next(),
    };
    let len = grapheme.map_or(1, str::len);
    let visible = Visible::line(&rest[..len]).to_string();
    Some(match grapheme {
        Some(symbol) if symbol == visible && symbol.width() > 0 => Glyph {
            symbol: symbol.into(),
            width: symbol.width(),
            bytes: start..start + len,
            is_spelled: false,
        },
        // A grapheme of zero width is escaped, because it would hide a difference between two
        // lines.
        Some(symbol) if symbol == visible || !visible.is_ascii() => {
            spelled(symbol.escape_unicode().to_string(), len)
        }
        _ => spelled(visible, len),
    })
}

/// Wraps `text` to `width`, and returns the byte range of each row. A newline ends a row.
pub(crate) fn wrap(text: &[u8], width: usize) -> impl Iterator<Item = Range<usize>> {
    let mut next = Some(0);
    std::iter::from_fn(move || {
        let start = next?;
        let (mut end, mut used) = (start, 0);
        for glyph in glyphs(text, start) {
            used += glyph.width;
            if used > width && end > start {
                next = Some(end);
                return Some(start..end);
            }
            end = glyph.bytes.end;
        }
        next = (end < text.len()).then_some(end + 1);
        Some(start..end)
    })
}

pub(crate) fn width_of(text: &str) -> usize {
    glyphs(text.as_bytes(), 0).map(|glyph| glyph.width).sum()
}

/// Formats a number as `1,234,567`.
pub(crate) fn grouped(number: u64) -> String {
    let digits = number.to_string();
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Formats a count with its noun: `1 match`, `2 matches`.
pub(crate) fn counted(number: u64, one: &str, many: &str) -> String {
    format!("{} {}", grouped(number), if number == 1 { one } else { many })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(text: &[u8]) -> String {
        glyphs(text, 0).map(|glyph| glyph.symbol).collect()
    }

    #[test]
    fn what_a_terminal_would_obey_or_hide_is_spelled_out() {
        assert_eq!(shown(b"a\x1b[2J\r\x07\xff\xc2\x9b\x7f"), r"a\x1b[2J\r\x07\xff\u{9b}\x7f");
        assert_eq!(shown("\u{202e}\u{200b}a\tb".as_bytes()), r"\u{202e}\u{200b}a   b");
    }

    #[test]
    fn rows_break_between_graphemes_by_their_width() {
        let text = "µe\u{301}日本語👩‍🔬x\n\nend";
        let rows: Vec<_> = wrap(text.as_bytes(), 5).map(|row| &text[row]).collect();
        assert_eq!(rows, ["µe\u{301}日", "本語", "👩‍🔬x", "", "end"]);
    }

    #[test]
    fn any_bytes_wrap_at_any_width_with_nothing_lost_and_no_control_code() {
        let mut rng = fastrand::Rng::with_seed(1);
        let pieces: [&[u8]; 10] = [
            b"a",
            b"\t",
            b"\r",
            b"\n",
            b"\x1b",
            b"\xe6",
            "日".as_bytes(),
            "\u{301}".as_bytes(),
            "\u{200d}".as_bytes(),
            b"\xc2\x9b",
        ];
        for _ in 0..3000 {
            let text =
                (0..rng.u8(..30)).map(|_| rng.choice(pieces).unwrap()).collect::<Vec<_>>().concat();
            let rows: Vec<_> = wrap(&text, rng.usize(..9)).map(|row| &text[row]).collect();
            assert_eq!(
                rows.concat(),
                text.iter().copied().filter(|&byte| byte != b'\n').collect::<Vec<_>>()
            );
            assert!(rows.iter().all(|row| !shown(row).contains(char::is_control)), "{text:?}");
        }
    }
}
