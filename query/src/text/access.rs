//! Reads a line of a web server's access log, in the common or the combined format:
//!
//! ```text
//! client ident user [time] "method path protocol" status bytes "referer" "agent"
//! ```

use oklog_fields::take_string;

/// The parts of an access log's line, with their escapes undecoded. A part that the line lacks is
/// empty.
#[derive(Debug, Default)]
pub(crate) struct Request<'a> {
    client: &'a [u8],
    user: &'a [u8],
    pub method: &'a [u8],
    pub path: &'a [u8],
    pub status: &'a [u8],
    bytes: &'a [u8],
    referer: &'a [u8],
    agent: &'a [u8],
    /// The offset at which the rest of the line starts.
    pub end: usize,
}

/// The longest time that a line can have between its brackets.
const MAX_TIME_BYTES: usize = 40;

impl<'a> Request<'a> {
    /// Reads the line around the `] "` that ends just before the offset `request`.
    pub(crate) fn around(text: &'a [u8], request: usize) -> Option<Self> {
        let (before, mut rest) = text.split_at(request);
        let time = before.iter().rev().take(MAX_TIME_BYTES).position(|&byte| byte == b'[')?;
        let (before, time) = before.split_at(before.len() - time - 1);
        let mut words = before.strip_suffix(b" ")?.rsplit(|&byte| byte == b' ');
        let (user, _ident, client) = (words.next()?, words.next()?, words.next()?);
        time.get(1).filter(|first| first.is_ascii_digit())?;

        let mut line = Self { client, user, ..Self::default() };
        let mut words = take_string(&mut rest).splitn(2, |&byte| byte == b' ');
        let (method, target) = (words.next()?, words.next());
        if let Some(target) = target.filter(|_| method.iter().all(u8::is_ascii_uppercase)) {
            let protocol = memchr::memmem::rfind(target, b" HTTP/");
            (line.method, line.path) = (method, &target[..protocol.unwrap_or(target.len())]);
        }
        line.status = take_word(&mut rest);
        let has_status = line.status.len() == 3 && line.status.iter().all(u8::is_ascii_digit);
        let is_cut = rest.is_empty() && !line.method.is_empty();
        if !has_status {
            line.status = is_cut.then_some(&[][..])?;
        }
        line.bytes = take_word(&mut rest);
        for part in [&mut line.referer, &mut line.agent] {
            if let Some(quoted) = rest.strip_prefix(b" \"") {
                rest = quoted;
                *part = take_string(&mut rest);
            }
        }
        line.end = text.len() - rest.len();
        Some(line)
    }

    /// Returns the key and the value of each part that the line has.
    pub(crate) fn fields(&self) -> impl Iterator<Item = (&'static str, &'a [u8])> {
        let Self { client, user, method, path, status, bytes, referer, agent, .. } = *self;
        let keys = ["client", "user", "method", "path", "status", "bytes", "referer", "agent"];
        let values = [client, user, method, path, status, bytes, referer, agent];
        keys.into_iter().zip(values).filter(|(_, value)| !value.is_empty())
    }
}

/// Takes a space and the word after it.
fn take_word<'a>(text: &mut &'a [u8]) -> &'a [u8] {
    let Some(rest) = text.strip_prefix(b" ") else { return &[] };
    let word;
    (word, *text) = rest.split_at(rest.iter().take_while(|b| !b.is_ascii_whitespace()).count());
    word
}
