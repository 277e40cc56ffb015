//! How far a store has evicted or offloaded records before they expired.

use oklog_common::time::UnixMillis;
use serde::{Deserialize, Serialize};

/// How far a store has dropped records that had not expired. A horizon only moves forwards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Horizon {
    /// Records that arrived before this time may be gone from the store's disk.
    pub held_from: UnixMillis,
    /// Records that arrived before this time may be missing from the archive too.
    pub evicted_before: UnixMillis,
    /// The offloaded records are in archive objects written up to this time, by the bucket's clock.
    pub archived_by: UnixMillis,
}

impl Horizon {
    /// Returns the least horizon of a store that has evicted records that arrived up to
    /// `latest_arrival`.
    pub(crate) fn evicted(latest_arrival: UnixMillis) -> Self {
        let held_from = latest_arrival.just_after();
        Self { held_from, evicted_before: held_from, ..Self::default() }
    }

    /// Returns the least horizon of a store that has offloaded to the archive records that arrived
    /// up to `latest_arrival`.
    pub(crate) fn offloaded(latest_arrival: UnixMillis, archived_by: UnixMillis) -> Self {
        Self { held_from: latest_arrival.just_after(), archived_by, ..Self::default() }
    }

    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            held_from: self.held_from.max(other.held_from),
            evicted_before: self.evicted_before.max(other.evicted_before),
            archived_by: self.archived_by.max(other.archived_by),
        }
    }
}
