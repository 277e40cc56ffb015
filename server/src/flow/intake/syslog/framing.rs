//! Finds the messages in a syslog stream (RFC 6587).
//!
//! The framing is detected for each message: either a byte count and a space precede its `<`, or a
//! newline ends it. A sender may therefore mix both framings, and malformed bytes affect only their
//! own line.

use oklog_common::lines::{MAX_RECORD_BYTES, first_line, first_piece};

/// The most digits in a byte count. This keeps the count far from overflowing.
const MAX_COUNT_DIGITS: usize = 9;

/// A message, or a piece of one that is too long for one record.
#[derive(Clone, Copy, Debug)]
pub(super) struct Piece<'a> {
    pub bytes: &'a [u8],
    pub is_first: bool,
}

#[derive(Clone, Copy, Debug)]
enum Ending {
    Newline,
    AfterBytes(usize),
}

#[derive(Debug, Default)]
pub(super) struct Framer {
    pub unfinished: Vec<u8>,
    /// How the current message ends, if its first piece has already been returned.
    open: Option<Ending>,
}

impl Framer {
    pub(super) fn feed(&mut self, bytes: &[u8], at_end: bool, mut take: impl FnMut(Piece<'_>)) {
        let mut buffer = std::mem::take(&mut self.unfinished);
        buffer.extend_from_slice(bytes);
        let mut rest = &buffer[..];
        while let Some((piece, later)) = self.next(rest, at_end) {
            // Some senders put a newline after a counted message.
            if !piece.bytes.is_empty() {
                take(piece);
            }
            rest = later;
        }
        if !rest.is_empty() {
            buffer.drain(..buffer.len() - rest.len());
            self.unfinished = buffer;
        }
    }

    fn next<'a>(&mut self, bytes: &'a [u8], at_end: bool) -> Option<(Piece<'a>, &'a [u8])> {
        let is_first = self.open.is_none();
        let (ending, bytes) = self.open.map_or_else(|| framing_of(bytes), |open| (open, bytes));
        let (piece, consumed);
        (piece, consumed, self.open) = match ending {
            Ending::Newline => {
                let line = first_line(bytes, at_end)?;
                (line.text, line.consumed, line.cut.then_some(Ending::Newline))
            }
            Ending::AfterBytes(len) => {
                let held = &bytes[..len.min(bytes.len())];
                if held.is_empty()
                    || (held.len() < len && held.len() <= MAX_RECORD_BYTES && !at_end)
                {
                    return None;
                }
                let piece = first_piece(held);
                (
                    piece,
                    piece.len(),
                    (piece.len() < len).then(|| Ending::AfterBytes(len - piece.len())),
                )
            }
        };
        Some((Piece { bytes: piece, is_first }, &bytes[consumed..]))
    }
}

/// Detects a message's framing, and strips its byte count. An incomplete count is treated as the
/// start of a line, which is harmless because an incomplete line also waits for more bytes.
fn framing_of(bytes: &[u8]) -> (Ending, &[u8]) {
    let digits =
        bytes.iter().take(MAX_COUNT_DIGITS).take_while(|byte| byte.is_ascii_digit()).count();
    let count =
        bytes[..digits].iter().fold(0, |count, digit| count * 10 + usize::from(digit - b'0'));
    if count > 0 && bytes[digits..].starts_with(b" <") {
        (Ending::AfterBytes(count), &bytes[digits + 1..])
    } else {
        (Ending::Newline, bytes)
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn fuzz_syslog() {
        let samples = [
            "44 <1>1 2026-01-15T10:00:00Z h a 1 - [i k=\"\\]\"]",
            "<34>Oct  1 22:14:15 db su[9]: failed\n",
        ];
        oklog_testkit::fuzz(&samples, |input| {
            let cut = |chunk_len| {
                let (mut framer, mut pieces) = (Framer::default(), Vec::new());
                input.chunks(chunk_len).for_each(|chunk| {
                    framer.feed(chunk, false, |piece| pieces.push(piece.bytes.to_vec()))
                });
                framer.feed(&[], true, |piece| pieces.push(piece.bytes.to_vec()));
                pieces
            };
            let pieces = cut(usize::MAX);
            assert_eq!(pieces, cut(3));
            pieces
                .iter()
                .filter(|piece| super::super::message::SyslogMessage::parse(piece).app.is_some())
                .count()
                > 0
        });
    }

    #[test]
    fn any_mix_of_framings_in_any_chunks_gives_the_messages_back() {
        for seed in 0..60 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut stream, mut sent) = (Vec::new(), Vec::new());
            for number in 0..20 {
                let padding = "x".repeat(if seed < 4 && number == 7 {
                    2 * MAX_RECORD_BYTES + 5
                } else {
                    rng.usize(..40)
                });
                let (message, framed) = match rng.u8(..3) {
                    0 => (format!("<13>{number}\n{padding}"), None),
                    1 => (format!("<13>{number} {padding}"), Some("\n")),
                    _ => (format!("{number} is no count {padding}"), Some("\r\n")),
                };
                stream.extend(
                    framed
                        .map_or(format!("{} {message}", message.len()), |end| {
                            format!("{message}{end}")
                        })
                        .bytes(),
                );
                sent.push(message.into_bytes());
            }
            let (mut framer, mut found) = (Framer::default(), Vec::<Vec<u8>>::new());
            let mut take = |piece: Piece<'_>| {
                assert!(piece.bytes.len() <= MAX_RECORD_BYTES);
                found.extend(piece.is_first.then(Vec::new));
                found.last_mut().unwrap().extend(piece.bytes);
            };
            let chunk_len = if seed < 4 { rng.usize(100_000..900_000) } else { rng.usize(1..30) };
            stream.chunks(chunk_len).for_each(|chunk| framer.feed(chunk, false, &mut take));
            assert!(found == sent, "seed {seed}");
        }
    }
}
