//! Tells from the first bytes on an ingest port what is at the other end.

use crate::accept::TLS_HANDSHAKE_BYTE;

/// The agent's request line is always the same.
const BATCHES_LINE: &[u8] = b"POST /v1/batches HTTP/1.1\r\n";
const TOKEN_PREFIX: &[u8] = b"authorization: bearer ";
/// A proxy may pass the request line on as it got it, with the whole URL.
const PROXIED_START: &[u8] = b"POST http://";
const PROXIED_BATCHES_END: &[u8] = b"/v1/batches HTTP/1.1\r";
const METHODS: [&[u8]; 6] = [b"GET /", b"HEAD /", b"POST /", b"PUT /", b"OPTIONS /", PROXIED_START];
/// A first line that could be a request or a token, and is longer than this, is taken for one.
const MAX_OPENING_BYTES: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Opening {
    Batches,
    Lines,
    /// Lines, after a first one that holds a token.
    Token {
        token: Vec<u8>,
        line_len: usize,
    },
    /// Any web page can have a browser send one, and its body must not be stored.
    OtherRequest,
    Tls,
    /// Nothing had come when the server stopped. What comes later could be any of these.
    Silent,
}

/// Whether `bytes` start with `prefix`, or `None` if they are too few to tell.
fn starts_with(bytes: &[u8], prefix: &[u8]) -> Option<bool> {
    let len = bytes.len().min(prefix.len());
    if bytes[..len].eq_ignore_ascii_case(&prefix[..len]) {
        (len == prefix.len()).then_some(true)
    } else {
        Some(false)
    }
}

/// `None` if it takes more bytes to tell.
pub(super) fn classify(bytes: &[u8]) -> Option<Opening> {
    if starts_with(bytes, BATCHES_LINE)? && bytes.starts_with(BATCHES_LINE) {
        return Some(Opening::Batches);
    }
    if starts_with(bytes, &[TLS_HANDSHAKE_BYTE, 3])? {
        return Some(Opening::Tls);
    }
    let is_token = starts_with(bytes, TOKEN_PREFIX)?;
    let is_request = METHODS
        .iter()
        .try_fold(false, |found, method| Some(found || starts_with(bytes, method)?))?;
    if !is_token && !is_request {
        return Some(Opening::Lines);
    }
    let Some(end) = memchr::memchr(b'\n', bytes) else {
        return (bytes.len() > MAX_OPENING_BYTES).then_some(Opening::OtherRequest);
    };
    if is_token {
        return Some(Opening::Token {
            token: bytes[TOKEN_PREFIX.len()..end].trim_ascii().to_vec(),
            line_len: end + 1,
        });
    }
    // An access log can have such a line, but no header after it.
    let is_header = || {
        let name_len =
            bytes[end + 1..].iter().position(|byte| !byte.is_ascii_alphabetic() && *byte != b'-');
        name_len
            .map(|len| len > 0 && bytes[end + 1 + len] == b':')
            .or((bytes.len() > MAX_OPENING_BYTES).then_some(false))
    };
    let line = &bytes[..end];
    Some(match line.ends_with(b" HTTP/1.1\r") && is_header()? {
        true if line.starts_with(PROXIED_START) && line.ends_with(PROXIED_BATCHES_END) => {
            Opening::Batches
        }
        true => Opening::OtherRequest,
        false => Opening::Lines,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_opening_means_the_same_however_little_of_it_has_arrived() {
        let cases: [(&[u8], _); 11] = [
            (b"POST http://a:1/v1/batches HTTP/1.1\r\nhost: a\r\n", Opening::Batches),
            (b"POST http://a:1/ HTTP/1.1\r\nproxy-authorization: a\r\n", Opening::OtherRequest),
            (b"POST http://a/v1/batches 200\n", Opening::Lines),
            (b"POST /v1/batches HTTP/1.1\r\nhost: a\r\n", Opening::Batches),
            (b"POST /v1/batches HTTP/1.0\nline\n", Opening::Lines),
            (b"POST / HTTP/1.1\r\nHost: localhost:7651\r\n", Opening::OtherRequest),
            (b"GET /a HTTP/1.1\r\nGET /b HTTP/1.1\r\n", Opening::Lines),
            (b"GET /a 200 12ms\n", Opening::Lines),
            (
                b"Authorization: Bearer abc\r\nline\n",
                Opening::Token { token: b"abc".to_vec(), line_len: 27 },
            ),
            (b"\x16\x03\x01\x02\x00", Opening::Tls),
            (b"plain\n", Opening::Lines),
        ];
        for (bytes, expected) in cases {
            assert_eq!(
                (0..=bytes.len()).find_map(|len| classify(&bytes[..len])).as_ref(),
                Some(&expected)
            );
            assert_eq!(classify(bytes), Some(expected));
        }
    }
}
