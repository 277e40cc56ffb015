//! Where a subscriber is.

use std::fmt;
use std::str::FromStr;

use oklog_common::time::UnixMillis;

/// A place in one process's ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position {
    /// Drawn anew by each process, whose count starts at 0.
    pub(super) run: u64,
    pub(super) entry: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bookmark {
    pub position: Position,
    /// What lies ahead arrived no earlier than this. It serves on any node, when the position does not.
    pub since: UnixMillis,
}

impl Bookmark {
    /// One that is in no ring.
    pub(crate) fn at_time(since: UnixMillis) -> Self {
        Self { position: Position::default(), since }
    }
}

impl fmt::Display for Bookmark {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{}-{}", self.position.run, self.position.entry, self.since.get())
    }
}

impl FromStr for Bookmark {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut parts = text.splitn(3, '-');
        let mut number = |radix| {
            let number = parts.next().and_then(|part| u64::from_str_radix(part, radix).ok());
            number.ok_or("it is not a position that a tail has sent")
        };
        Ok(Self {
            position: Position { run: number(16)?, entry: number(10)? },
            since: UnixMillis::new(number(10)?),
        })
    }
}
