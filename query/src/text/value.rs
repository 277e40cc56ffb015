//! Turns a value as it is written into the value that it means.
//!
//! Decoding never joins two [plain](is_plain) bytes that were apart, and makes one only from a `\u`
//! escape. The filters rely on that to skip blocks whose text lacks a value.

/// How a value is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Syntax {
    /// Between quotes, with escapes.
    Quoted,
    /// After `=` and without quotes, so that punctuation of the prose may follow it.
    Bare,
    /// A JSON number, boolean, null, array or object.
    Verbatim,
}

/// Whether the byte is a letter, a digit or one of `.:-_`, which encoders have no reason to escape.
pub(crate) fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'.' | b':' | b'-' | b'_')
}

impl Syntax {
    /// Whether `written` surely stands for itself.
    #[inline]
    pub(crate) fn is_literal(self, written: &[u8]) -> bool {
        match self {
            Self::Quoted => !written.contains(&b'\\'),
            Self::Bare => written.last().is_none_or(u8::is_ascii_alphanumeric),
            Self::Verbatim => true,
        }
    }

    /// Appends the value that `written` stands for.
    #[inline]
    pub(crate) fn decode(self, written: &[u8], out: &mut Vec<u8>) {
        match self {
            Self::Quoted => unescape(written, out),
            Self::Bare => out.extend_from_slice(without_punctuation(written)),
            Self::Verbatim => out.extend_from_slice(written),
        }
    }
}

/// Removes what belongs to the sentence, as in `(uid=0),` or `took=5ms.`.
fn without_punctuation(mut value: &[u8]) -> &[u8] {
    // The bound keeps a value of many brackets from taking quadratic time.
    for _ in 0..4 {
        let Some((&last, rest)) = value.split_last() else { break };
        let lacks = |opener: u8| !rest.contains(&opener);
        let is_punctuation = match last {
            b',' | b';' => true,
            b'.' | b':' => value[0].is_ascii_digit(),
            b')' => lacks(b'('),
            b']' => lacks(b'['),
            b'}' => lacks(b'{'),
            b'"' | b'\'' => lacks(last),
            _ => false,
        };
        if !is_punctuation {
            break;
        }
        value = rest;
    }
    value
}

/// Appends `text` with the escapes of JSON, Go and nginx decoded. Any other backslash is kept.
pub(crate) fn unescape(mut text: &[u8], out: &mut Vec<u8>) {
    while let Some(backslash) = memchr::memchr(b'\\', text) {
        out.extend_from_slice(&text[..backslash]);
        text = &text[backslash..];
        let len = decode_escape(text, out).unwrap_or_else(|| {
            out.push(b'\\');
            1
        });
        text = &text[len..];
    }
    out.extend_from_slice(text);
}

fn hex(digits: Option<&[u8]>) -> Option<u32> {
    digits?.iter().try_fold(0, |sum, &digit| Some(sum << 4 | char::from(digit).to_digit(16)?))
}

/// Appends what the escape at the start of `text` stands for, and returns its length.
fn decode_escape(text: &[u8], out: &mut Vec<u8>) -> Option<usize> {
    let byte = match *text.get(1)? {
        same @ (b'"' | b'\'' | b'\\' | b'/') => same,
        b'n' => b'\n',
        b't' => b'\t',
        b'r' => b'\r',
        b'b' => 0x08,
        b'f' => 0x0c,
        b'x' => {
            out.push(Some(hex(text.get(2..4))? as u8).filter(|&byte| !is_plain(byte))?);
            return Some(4);
        }
        b'u' => {
            let first = hex(text.get(2..6))? as u16;
            let second = hex(text.get(8..12)).filter(|_| text[6..].starts_with(br"\u"));
            let units = [first, second.unwrap_or(0) as u16];
            let decoded = char::decode_utf16(units).next()?.unwrap_or(char::REPLACEMENT_CHARACTER);
            out.extend_from_slice(decoded.encode_utf8(&mut [0; 4]).as_bytes());
            return Some(6 * decoded.len_utf16());
        }
        _ => return None,
    };
    out.push(byte);
    Some(2)
}
