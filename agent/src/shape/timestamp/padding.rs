//! Recognises a line that is indented only because its header is aligned to the right.

use super::parser::Parser;
use super::word::is_level;
use super::written;

/// Returns whether the line starts with a right-aligned level, such as ` INFO`.
pub(in crate::shape) fn starts_with_padded_level(line: &[u8]) -> bool {
    let ([b' ', b' ', body @ ..] | [b' ', body @ ..]) = line else { return false };
    let len = body.iter().take_while(|byte| byte.is_ascii_uppercase()).count();
    matches!(len, 3 | 4) && body.get(len) == Some(&b' ') && is_level(&body[..len])
}

/// A number, such as a PID, that starts a line and has a time directly after it.
#[derive(Clone, Copy, Debug)]
pub(in crate::shape) struct PaddedNumber {
    /// The column at which the number ends.
    pub end: usize,
    /// Only a colon separates the number from the time, as in Zabbix's logs but not in tables or
    /// lists.
    pub is_attached: bool,
}

impl PaddedNumber {
    #[inline]
    pub(in crate::shape) fn of(line: &[u8]) -> Option<Self> {
        let mut text = Parser(line);
        text.spaces();
        text.digits().first()?;
        let end = line.len() - text.0.len();
        let gap = text.take_while(|byte| b" :|[".contains(&byte));
        written::read(&mut text).filter(|_| matches!(gap.len(), 1..=3))?;
        Some(Self { end, is_attached: gap == b":" })
    }
}
