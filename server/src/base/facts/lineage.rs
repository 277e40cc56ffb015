//! Which folders a process has open, and how far each has advanced.
//!
//! Records live in folders, which operators copy, move and restore. So each folder has an ID and a
//! high-water mark, which rises at every start and whenever the folder takes records. A process
//! *continues* an earlier process if it found its folders at or above the marks that the earlier
//! process reached. Otherwise the folder has *forked*: it was restored from a snapshot, or cloned.

use std::fmt;
use std::str::FromStr;

use oklog_common::id::{NodeId, RecordId};
use oklog_common::time::UnixMillis;
use serde::{Deserialize, Serialize};

/// Identifies one run of a process. Incarnations sort by start time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Incarnation(u128);

impl Incarnation {
    pub(crate) fn starting_at(now: UnixMillis) -> Self {
        Self(RecordId::unique_at(now).to_bits())
    }
}

impl fmt::Display for Incarnation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", self.0)
    }
}

impl FromStr for Incarnation {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u128::from_str_radix(text, 16).map(Self)
    }
}

/// A folder's high-water mark. A mark is announced only once it is synced, so a crash never takes a
/// folder below an announced mark.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct HighWaterMark(pub u64);

/// A folder's ID, the mark at which a process opened it, and the mark that it has reached since.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct FolderMarks {
    pub folder: NodeId,
    pub opened_at: HighWaterMark,
    pub reached: HighWaterMark,
}

impl FolderMarks {
    /// Whether this is the same folder as `earlier`, opened at or past the mark that `earlier`
    /// reached.
    pub(crate) fn continues(self, earlier: Self) -> bool {
        self.folder == earlier.folder && self.opened_at >= earlier.reached
    }
}

/// The history of a node's process and folders. The first release neither sends nor reads this part
/// of the facts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Lineage {
    pub incarnation: Incarnation,
    pub ingest: Option<FolderMarks>,
    pub store: Option<FolderMarks>,
    /// An ingest folder that this store-only node emptied into its store when it started.
    pub emptied: Option<FolderMarks>,
    /// The ID that this process gave up because its folders had forked.
    pub former_id: Option<NodeId>,
    /// The node has yet to introduce itself, after its start or after it was out of touch.
    pub is_starting: bool,
}

/// Which of a node's folders need a new ID.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Fork {
    pub ingest: bool,
    pub store: bool,
}

impl Fork {
    pub(crate) fn is_any(self) -> bool {
        self.ingest || self.store
    }
}

impl Lineage {
    /// Returns the folders that have forked: those that both processes have, and in which this
    /// process does not continue `other`.
    pub(crate) fn fork_from(&self, other: &Self) -> Fork {
        let has_forked = |own: Option<FolderMarks>, other: Option<FolderMarks>| {
            own.zip(other)
                .is_some_and(|(own, other)| own.folder == other.folder && !own.continues(other))
        };
        if self.incarnation == other.incarnation {
            return Fork::default();
        }
        Fork {
            ingest: has_forked(self.ingest, other.ingest),
            store: has_forked(self.store, other.store),
        }
    }
}
