//! Whether the records after a cursor are still there.

use oklog_common::time::UnixMillis;

use super::{Claim, Cursor, IssuedCursor};

/// From when on a reader's streams are held, by arrival.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Holdings {
    pub(super) all_from: UnixMillis,
    pub(super) lasting_from: UnixMillis,
    pub(super) evicted_before: UnixMillis,
}

/// Records were let go before a reader got to them.
#[derive(Debug, thiserror::Error)]
#[error("the cursor is at {at}, and what arrived before {held_from} may have {how}")]
pub(crate) struct Behind {
    at: UnixMillis,
    held_from: UnixMillis,
    how: &'static str,
}

impl Holdings {
    pub(crate) fn check(self, cursor: Cursor, claim: Claim) -> Result<(), Behind> {
        let unexpired_from = match claim {
            Claim::Nothing => return Ok(()),
            Claim::Lasting => self.lasting_from,
            Claim::Everything => self.all_from,
        };
        let (held_from, how) =
            (unexpired_from, "expired").max((self.evicted_before, "been evicted for want of room"));
        let at = cursor.arrival.time;
        if at < held_from { Err(Behind { at, held_from, how }) } else { Ok(()) }
    }

    /// With as much of a claim as holds now, and no less than `least`.
    pub(crate) fn issue(self, cursor: Cursor, least: Claim) -> IssuedCursor {
        let mut claims = [Claim::Everything, Claim::Lasting].into_iter();
        let holding = claims.find(|&claim| self.check(cursor, claim).is_ok());
        IssuedCursor { cursor, claim: holding.map_or(least, |claim| claim.max(least)) }
    }
}
