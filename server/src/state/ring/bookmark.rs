//! A follower's position in the ring.

use std::fmt;
use std::str::FromStr;

use oklog_common::time::UnixMillis;

/// A position in one process's ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct RingPosition {
    /// A random number that identifies the ring, because `entry` starts at 0 in every process.
    pub(super) run: u64,
    pub entry: u64,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Bookmark {
    pub position: RingPosition,
    /// The batches after `position` arrived no earlier than this. Unlike the position, the time is
    /// valid on every node and after a restart.
    pub since: UnixMillis,
}

impl Bookmark {
    /// Returns a bookmark that has only a time, and no position in any ring.
    pub(crate) fn at_time(since: UnixMillis) -> Self {
        Self { position: RingPosition::default(), since }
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
            position: RingPosition { run: number(16)?, entry: number(10)? },
            since: UnixMillis::new(number(10)?),
        })
    }
}
