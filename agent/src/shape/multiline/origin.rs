//! Joins traces whose lines each start with a container's name, as Compose and kubectl print them.

use super::{OpenRecord, Step, header, traces};
use crate::shape::timestamp::is_level;

/// Splits a line after `web-1  | ` or `[pod/web/app] `.
#[inline]
pub(super) fn split(line: &[u8]) -> Option<(&[u8], &[u8])> {
    let len = match line {
        [b'a'..=b'z', ..] => {
            let is_in_name = |byte: &&u8| {
                byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.' | b'@')
            };
            let (name, rest) = line.split_at(line.iter().take_while(is_in_name).count());
            let rest = rest.strip_prefix(b" ")?.trim_ascii_start().strip_prefix(b"|")?;
            (!is_level(name)).then_some(line.len() - rest.len())?
        }
        [b'[', b'p', b'o', b'd', b'/', ..] => memchr::memchr(b']', line)? + 1,
        _ => return None,
    };
    let (origin, rest) = line.split_at(len);
    Some((origin, if rest.is_empty() { rest } else { rest.strip_prefix(b" ")? }))
}

/// Decides what to do with a line from `origin`, which may join only a record of the same origin.
pub(super) fn step(origin: &[u8], line: &[u8], open: Option<OpenRecord<'_>>) -> Step {
    let head = header::head(open.map_or(&[], |open| open.text));
    let open = open.zip(split(&head)).filter(|(_, (first, _))| *first == origin);
    traces::step(line, open.map(|(open, (_, text))| OpenRecord { text, ..open }))
}
