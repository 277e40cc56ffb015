//! What a node tells the others about itself.
//!
//! These types are the gossip format and the `MEMBERS` file, through postcard, so their fields
//! cannot change. New facts go in a trailer, as the [`Lineage`] does, which older releases skip.

use std::net::SocketAddr;

use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;
use serde::{Deserialize, Serialize};

use super::lineage::Lineage;
use crate::retention::Horizon;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub node: NodeId,
    /// Milliseconds of its own clock, and never less than before. Later facts replace earlier ones.
    pub version: u64,
    /// What its clock showed then.
    pub clock: UnixMillis,
    pub gossip: SocketAddr,
    pub api: SocketAddr,
    /// What its certificate is to be checked against, besides its address.
    pub tls_name: Option<String>,
    pub ingest: Option<IngestFacts>,
    pub store: Option<StoreFacts>,
    /// A node of the first release has none.
    #[serde(skip)]
    pub lineage: Option<Lineage>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct IngestFacts {
    pub bytes_per_second: u64,
    /// Since it started, as stored on its disk.
    pub ingested_bytes: u64,
    pub backlog_bytes: u64,
    pub backlog_seconds: u64,
    pub is_unwritable: bool,
    pub is_shedding: bool,
    /// It takes nothing in and holds nothing, so its absence hides no record.
    pub is_drained: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoreFacts {
    pub stored_bytes: u64,
    pub oldest_arrival: Option<UnixMillis>,
    pub horizon: Horizon,
    pub has_archive: bool,
    pub coverage: Coverage,
    /// Segments that its last repair left with too few copies, or damaged.
    pub short_segments: u64,
    /// It takes no new segments.
    pub is_draining: bool,
    /// All that it holds has its copies elsewhere.
    pub is_drained: bool,
}

/// How safe a store's segments are from its own absence.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Coverage {
    /// No segment here has fewer copies in the cluster, this one included.
    pub fewest_copies: u8,
    /// Stores that were away at its last repair, and so are not counted in that.
    pub without: Vec<NodeId>,
}

/// That of an empty store.
impl Default for Coverage {
    fn default() -> Self {
        Self { fewest_copies: u8::MAX, without: Vec::new() }
    }
}
