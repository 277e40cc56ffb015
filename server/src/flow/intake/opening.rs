//! Detects the protocol of a connection to an ingest port from its first bytes.

use crate::base::listen::TLS_HANDSHAKE_BYTE;

/// The agent's request line is always the same.
const BATCHES_LINE: &[u8] = b"POST /v1/batches HTTP/1.1\r\n";
const TOKEN_PREFIX: &[u8] = b"authorization: bearer ";
/// A proxy may pass the request line on as it got it, with the whole URL.
const PROXIED_START: &[u8] = b"POST http://";
const PROXIED_BATCHES_END: &[u8] = b"/v1/batches HTTP/1.1\r";
const METHODS: [&[u8]; 6] = [b"GET /", b"HEAD /", b"POST /", b"PUT /", b"OPTIONS /", PROXIED_START];
/// A first line that starts like a request or a token, and has not ended after this many bytes, is
/// refused as [`DetectedProtocol::OtherRequest`].
const MAX_OPENING_BYTES: usize = 64 << 10;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum DetectedProtocol {
    Batches,
    Lines,
    /// Plain lines, of which the first holds a token.
    Token {
        token: Vec<u8>,
        line_len: usize,
    },
    /// Any other HTTP request. A web page can make a browser send such a request, so its body must
    /// not be stored.
    OtherRequest,
    Tls,
    /// No bytes had arrived when the server stopped, so the protocol is unknown.
    Silent,
}

/// Returns whether `bytes` start with `prefix`, ignoring case, or `None` if they are too few to
/// tell.
fn starts_with(bytes: &[u8], prefix: &[u8]) -> Option<bool> {
    let len = bytes.len().min(prefix.len());
    if bytes[..len].eq_ignore_ascii_case(&prefix[..len]) {
        (len == prefix.len()).then_some(true)
    } else {
        Some(false)
    }
}

/// Classifies a connection by its first bytes. Returns `None` if more bytes are needed.
pub(super) fn classify(bytes: &[u8]) -> Option<DetectedProtocol> {
    if starts_with(bytes, BATCHES_LINE)? && bytes.starts_with(BATCHES_LINE) {
        return Some(DetectedProtocol::Batches);
    }
    if starts_with(bytes, &[TLS_HANDSHAKE_BYTE, 3])? {
        return Some(DetectedProtocol::Tls);
    }
    let is_token = starts_with(bytes, TOKEN_PREFIX)?;
    let is_request = METHODS
        .iter()
        .try_fold(false, |found, method| Some(found || starts_with(bytes, method)?))?;
    if !is_token && !is_request {
        return Some(DetectedProtocol::Lines);
    }
    let Some(end) = memchr::memchr(b'\n', bytes) else {
        return (bytes.len() > MAX_OPENING_BYTES).then_some(DetectedProtocol::OtherRequest);
    };
    if is_token {
        return Some(DetectedProtocol::Token {
            token: bytes[TOKEN_PREFIX.len()..end].trim_ascii().to_vec(),
            line_len: end + 1,
        });
    }
    // A line of an access log can look like a request line, but no header follows it.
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
            DetectedProtocol::Batches
        }
        true => DetectedProtocol::OtherRequest,
        false => DetectedProtocol::Lines,
    })
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn an_opening_means_the_same_however_little_of_it_has_arrived() {
        let cases: [(&[u8], _); 11] = [
            (b"POST http://a:1/v1/batches HTTP/1.1\r\nhost: a\r\n", DetectedProtocol::Batches),
            (
                b"POST http://a:1/ HTTP/1.1\r\nproxy-authorization: a\r\n",
                DetectedProtocol::OtherRequest,
            ),
            (b"POST http://a/v1/batches 200\n", DetectedProtocol::Lines),
            (b"POST /v1/batches HTTP/1.1\r\nhost: a\r\n", DetectedProtocol::Batches),
            (b"POST /v1/batches HTTP/1.0\nline\n", DetectedProtocol::Lines),
            (b"POST / HTTP/1.1\r\nHost: localhost:7651\r\n", DetectedProtocol::OtherRequest),
            (b"GET /a HTTP/1.1\r\nGET /b HTTP/1.1\r\n", DetectedProtocol::Lines),
            (b"GET /a 200 12ms\n", DetectedProtocol::Lines),
            (
                b"Authorization: Bearer abc\r\nline\n",
                DetectedProtocol::Token { token: b"abc".to_vec(), line_len: 27 },
            ),
            (b"\x16\x03\x01\x02\x00", DetectedProtocol::Tls),
            (b"plain\n", DetectedProtocol::Lines),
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
