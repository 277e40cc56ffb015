//! Turns the bytes of a file or pipe into lines, whatever their encoding and line ends.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::lines::{MAX_RECORD_BYTES, first_line};

/// Given this many bytes, [`Decoder::split`] always consumes some of them.
pub(crate) const ENOUGH_FOR_A_LINE: usize = 2 * MAX_RECORD_BYTES + 8;
pub(crate) const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
const CR: u16 = b'\r' as u16;
const LF: u16 = b'\n' as u16;

/// A line, or a piece of one, in UTF-8 if its encoding is known.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Line<'a> {
    pub text: &'a [u8],
    /// An earlier piece of this line has already been emitted.
    pub continues: bool,
    /// The line was too long for one record, and another piece follows.
    pub is_cut: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum LineState {
    FileStart = 0,
    LineStart = 1,
    MidLine = 2,
    /// The last line ended at a CR that was the last byte so far. An LF that comes next is part of
    /// the same line ending.
    AfterCr = 3,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Decoder {
    encoding: &'static Encoding,
    state: LineState,
    /// Lines end in LF, so a lone CR is text.
    uses_lf: bool,
}

/// Where a line ends, in code units.
struct LineEnd {
    text: usize,
    consumed: usize,
    is_cut: bool,
    next: LineState,
}

impl Decoder {
    /// Creates a decoder for the text that begins with `start`. A byte-order mark there overrides
    /// the `declared` encoding.
    pub(crate) fn new(start: &[u8], declared: Option<&'static Encoding>) -> Self {
        let marked = Encoding::for_bom(start).map(|(encoding, _)| encoding);
        let encoding = marked.or(declared).or_else(|| unmarked_utf16(start)).unwrap_or(UTF_8);
        Self { encoding, state: LineState::FileStart, uses_lf: false }
    }

    /// Returns whether the encoding is UTF-8, whose bytes pass through unchanged, valid or not.
    pub(crate) fn is_utf8(&self) -> bool {
        self.encoding == UTF_8
    }

    /// Returns the number of bytes in a code unit.
    pub(crate) fn unit_len(&self) -> usize {
        if self.encoding == UTF_16LE || self.encoding == UTF_16BE { 2 } else { 1 }
    }

    fn unit(&self, bytes: &[u8], index: usize) -> Option<u16> {
        if self.unit_len() == 1 {
            return bytes.get(index).copied().map(u16::from);
        }
        let pair = *bytes.get(2 * index..)?.first_chunk()?;
        Some(if self.encoding == UTF_16LE {
            u16::from_le_bytes(pair)
        } else {
            u16::from_be_bytes(pair)
        })
    }

    fn units(&self, bytes: &[u8]) -> impl Iterator<Item = u16> {
        (0..).map_while(move |index| self.unit(bytes, index))
    }

    /// Puts the decoder at the start of a line, and returns the offset after the last whole line of
    /// `bytes`.
    pub(crate) fn skip_lines(&mut self, bytes: &[u8]) -> Option<usize> {
        self.state = LineState::LineStart;
        let last = |wanted| {
            (0..bytes.len() / self.unit_len())
                .rfind(|&index| self.unit(bytes, index) == Some(wanted))
        };
        Some((last(LF).or_else(|| last(CR))? + 1) * self.unit_len())
    }

    /// Passes each whole line to `emit`, and returns how many bytes were consumed. With `flush`, an
    /// unterminated last line is emitted too, and its rest later comes as a continuation.
    pub(crate) fn split(
        &mut self,
        bytes: &[u8],
        flush: bool,
        mut emit: impl FnMut(Line<'_>),
    ) -> usize {
        let ends_at_cr = !self.uses_lf && self.looks_cr_only(bytes);
        let mut consumed = self.preamble_len(bytes);
        while let Some(ending) = self.find_ending(&bytes[consumed..], flush, ends_at_cr) {
            let raw = &bytes[consumed..];
            let text = &raw[..raw.len().min(ending.text * self.unit_len())];
            let continues = self.state == LineState::MidLine;
            // If a line was flushed before its newline came, that newline is not an empty line.
            if !(continues && text.is_empty()) {
                emit(Line { text: &self.to_utf8(text), continues, is_cut: ending.is_cut });
            }
            consumed += raw.len().min(ending.consumed * self.unit_len());
            self.state = ending.next;
            self.uses_lf |= self.unit(raw, ending.consumed - 1) == Some(LF);
        }
        consumed
    }

    /// Returns the length of a leading byte-order mark, or of an LF that completes a CRLF.
    fn preamble_len(&mut self, bytes: &[u8]) -> usize {
        let len = match self.state {
            LineState::FileStart => Encoding::for_bom(bytes).map_or(0, |(_, len)| len),
            LineState::AfterCr if self.unit(bytes, 0) == Some(LF) => self.unit_len(),
            _ => 0,
        };
        if len > 0 {
            self.state = LineState::LineStart;
        }
        len
    }

    /// Returns whether lines seem to end in a lone CR: `bytes` has CRs and no LF, or, after the
    /// first line, its only LF is one that a tool added at the very end.
    fn looks_cr_only(&self, bytes: &[u8]) -> bool {
        match self.units(bytes).position(|unit| unit == LF) {
            None => self.units(bytes).any(|unit| unit == CR),
            Some(lf) => {
                self.state != LineState::FileStart && lf + 1 == bytes.len() / self.unit_len()
            }
        }
    }

    #[inline]
    fn find_ending(&self, bytes: &[u8], flush: bool, ends_at_cr: bool) -> Option<LineEnd> {
        if self.unit_len() > 1 || ends_at_cr {
            return self.find_ending_by_unit(bytes, flush, ends_at_cr);
        }
        let line = first_line(bytes, flush)?;
        let next = match bytes[line.consumed - 1] {
            b'\n' => LineState::LineStart,
            _ => LineState::MidLine,
        };
        Some(LineEnd { text: line.text.len(), consumed: line.consumed, is_cut: line.cut, next })
    }

    fn find_ending_by_unit(&self, bytes: &[u8], flush: bool, ends_at_cr: bool) -> Option<LineEnd> {
        let unit = |index| self.unit(bytes, index);
        let without_cr = |end: usize| end - usize::from(end > 0 && unit(end - 1) == Some(CR));
        let ending = |text, consumed, next| Some(LineEnd { text, consumed, is_cut: false, next });
        let mut window = self.units(bytes).take(MAX_RECORD_BYTES + 2);
        let units = bytes.len().div_ceil(self.unit_len());
        match window.position(|found| found == LF || (ends_at_cr && found == CR)) {
            Some(end) if unit(end) == Some(LF) => {
                ending(without_cr(end), end + 1, LineState::LineStart)
            }
            Some(end) => match unit(end + 1) {
                Some(next) => ending(end, end + 1 + usize::from(next == LF), LineState::LineStart),
                None => ending(end, end + 1, LineState::AfterCr),
            },
            None if units > MAX_RECORD_BYTES + 2 => {
                let starts_character = |&index: &usize| match (self.unit_len(), unit(index)) {
                    (1, Some(byte)) => byte & 0xc0 != 0x80,
                    (_, unit) => !matches!(unit, Some(0xdc00..=0xdfff)),
                };
                let end = (MAX_RECORD_BYTES - 3..=MAX_RECORD_BYTES).rfind(starts_character);
                let end = end.unwrap_or(MAX_RECORD_BYTES);
                Some(LineEnd { text: end, consumed: end, is_cut: true, next: LineState::MidLine })
            }
            None if flush && units > 0 => ending(without_cr(units), units, LineState::MidLine),
            None => None,
        }
    }

    /// Converts a line to UTF-8. A line that is invalid in its encoding keeps its bytes, unless the
    /// encoding is UTF-16.
    #[inline]
    fn to_utf8<'a>(&self, raw: &'a [u8]) -> Cow<'a, [u8]> {
        if self.is_utf8() {
            return Cow::Borrowed(raw);
        }
        match self.encoding.decode_without_bom_handling(raw) {
            (Cow::Owned(text), has_errors) if !has_errors || self.unit_len() > 1 => {
                Cow::Owned(text.into_bytes())
            }
            _ => Cow::Borrowed(raw),
        }
    }

    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        out.put_blob(self.encoding.name().as_bytes());
        out.put_u8(self.state as u8);
        out.put_u8(self.uses_lf.into());
    }

    pub(crate) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let encoding =
            Encoding::for_label(reader.blob()?).ok_or(Malformed("an encoding is unknown"))?;
        let states =
            [LineState::FileStart, LineState::LineStart, LineState::MidLine, LineState::AfterCr];
        let state =
            *states.get(usize::from(reader.u8()?)).ok_or(Malformed("a place is unknown"))?;
        Ok(Self { encoding, state, uses_lf: reader.u8()? != 0 })
    }

    /// Applies a changed `--encoding`, unless the file has a byte-order mark.
    pub(crate) fn declare(&mut self, start: &[u8], declared: Option<&'static Encoding>) {
        self.encoding = Self::new(start, declared).encoding;
    }
}

#[inline]
pub(crate) fn is_not_utf8(text: &[u8]) -> bool {
    !text.is_ascii() && str::from_utf8(text).is_err()
}

pub(crate) fn not_utf8_warning(input: &str) -> String {
    format!(
        "{input} has bytes that are not UTF-8, which are shipped as they are; if it is in \
         another encoding, name that with --encoding, as in --encoding latin1"
    )
}

/// Detects UTF-16 without a byte-order mark. Logs are largely ASCII, which in UTF-16 has a NUL in
/// every second byte.
fn unmarked_utf16(start: &[u8]) -> Option<&'static Encoding> {
    let pairs = start.as_chunks::<2>().0;
    let count =
        |side: usize| pairs.iter().filter(|pair| pair[side] == 0 && pair[1 - side] != 0).count();
    let (high_first, low_first) = (count(0), count(1));
    let has_newline = |pair: [u8; 2]| pairs.contains(&pair);
    let prevails = |own: usize, other: usize, newline| {
        own >= 2
            && own > 8 * other
            && (own * 2 > pairs.len() || (own * 8 > pairs.len() && has_newline(newline)))
    };
    if prevails(low_first, high_first, [b'\n', 0]) {
        Some(UTF_16LE)
    } else {
        prevails(high_first, low_first, [0, b'\n']).then_some(UTF_16BE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINES: [&str; 5] =
        ["2026-01-15 first line", "", "café ਊ Ċ 日本語 😀", "\tindented", "last"];

    /// Decodes the bytes in random pieces, saving and restoring the decoder after each piece.
    fn read_in_pieces(bytes: &[u8], declared: Option<&'static Encoding>, seed: u64) -> Vec<String> {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut decoder = Decoder::new(bytes, declared);
        let (mut start, mut end, mut lines) = (0, 4, Vec::new());
        while start < bytes.len() {
            end = bytes.len().min(end + rng.usize(1..40));
            start += decoder.split(&bytes[start..end], end == bytes.len(), |line| {
                lines.push(String::from_utf8(line.text.to_vec()).unwrap());
            });
            let mut saved = Vec::new();
            decoder.encode(&mut saved);
            decoder = Decoder::decode(&mut Reader::new(&saved)).unwrap();
        }
        lines
    }

    #[test]
    fn every_encoding_and_line_end_gives_the_same_lines() {
        for ending in ["\n", "\r\n", "\r"] {
            for (mark, last_ending) in [("", ""), ("\u{feff}", ending)] {
                let text = format!("{mark}{}{last_ending}", LINES.join(ending));
                let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
                let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
                for bytes in [text.as_bytes(), &little, &big] {
                    for seed in 0..50 {
                        assert_eq!(
                            read_in_pieces(bytes, None, seed),
                            LINES,
                            "{bytes:?}, seed {seed}"
                        );
                    }
                }
            }
        }
    }

    #[test]
    fn a_declared_code_page_is_decoded() {
        assert_eq!(
            read_in_pieces(b"caf\xe9\nna\xefve\n", Some(encoding_rs::WINDOWS_1252), 0),
            ["café", "naïve"]
        );
    }

    #[test]
    fn a_lone_cr_is_text_where_lines_end_in_lf() {
        let mut lines = Vec::new();
        let bytes = b"10%\r20%\rdone\nnext\0line\n";
        Decoder::new(bytes, None).split(bytes, false, |line| lines.push(line.text.to_vec()));
        assert_eq!(lines, [&b"10%\r20%\rdone"[..], b"next\0line"]);
    }

    #[test]
    fn the_rest_of_a_flushed_line_continues_it_and_its_newline_alone_is_nothing() {
        let mut decoder = Decoder::new(b"", None);
        let mut lines = Vec::new();
        for (bytes, flush) in [("ha", true), ("lf", true), ("\nnext\n", false)] {
            decoder.split(bytes.as_bytes(), flush, |line| {
                lines.push((line.text.to_vec(), line.continues))
            });
        }
        assert_eq!(
            lines,
            [(b"ha".to_vec(), false), (b"lf".to_vec(), true), (b"next".to_vec(), false)]
        );
    }
}
