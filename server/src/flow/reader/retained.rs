//! Checks whether the records after a cursor are still retained.

use oklog_common::time::UnixMillis;

use super::cursor::{Cursor, Guarantee, IssuedCursor};

/// The arrival times from which a reader's streams are still retained.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Retained {
    pub(super) all_from: UnixMillis,
    pub(super) lasting_from: UnixMillis,
    pub(super) evicted_before: UnixMillis,
}

/// Records expired or were evicted before a reader reached them.
#[derive(Debug, thiserror::Error)]
#[error("the cursor is at {at}, and what arrived before {held_from} may have {how}")]
pub(crate) struct CursorExpired {
    at: UnixMillis,
    held_from: UnixMillis,
    how: &'static str,
}

impl Retained {
    pub(crate) fn check(self, cursor: Cursor, guarantee: Guarantee) -> Result<(), CursorExpired> {
        let unexpired_from = match guarantee {
            Guarantee::Nothing => return Ok(()),
            Guarantee::Lasting => self.lasting_from,
            Guarantee::Everything => self.all_from,
        };
        let (held_from, how) =
            (unexpired_from, "expired").max((self.evicted_before, "been evicted for want of room"));
        let at = cursor.arrival.time;
        if at < held_from { Err(CursorExpired { at, held_from, how }) } else { Ok(()) }
    }

    /// Issues a cursor with the strongest guarantee that currently holds, and at least `least`.
    pub(crate) fn issue(self, cursor: Cursor, least: Guarantee) -> IssuedCursor {
        let mut guarantees = [Guarantee::Everything, Guarantee::Lasting].into_iter();
        let holding = guarantees.find(|&guarantee| self.check(cursor, guarantee).is_ok());
        IssuedCursor { cursor, guarantee: holding.map_or(least, |guarantee| guarantee.max(least)) }
    }
}
