//! What a node tells the others about itself.
//!
//! Their postcard encoding is the format of gossip and of the `MEMBERS` file, so their fields
//! cannot change. New facts go in a trailer that older releases skip, as the [`Lineage`] does.

mod lineage;
mod node_id;

use std::net::SocketAddr;

use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;
use serde::{Deserialize, Serialize};

pub(crate) use self::lineage::{FolderMarks, Fork, HighWaterMark, Incarnation, Lineage};
pub(crate) use self::node_id::{MemberName, SharedId, node_id};
use crate::base::visibility::Horizon;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub node: NodeId,
    /// Facts with a higher version replace those with a lower one. The version follows the node's
    /// clock in milliseconds, but never decreases.
    pub version: u64,
    /// The time on the node's clock when it gathered these facts.
    pub clock: UnixMillis,
    pub gossip: SocketAddr,
    pub api: SocketAddr,
    /// The name that peers check the node's certificate against, besides its address.
    pub tls_name: Option<String>,
    pub ingest: Option<IngestFacts>,
    pub store: Option<StoreFacts>,
    /// `None` for a node that runs the first release.
    #[serde(skip)]
    pub lineage: Option<Lineage>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct IngestFacts {
    pub bytes_per_second: u64,
    /// The size on disk of everything that the ingester has taken in since it started.
    pub ingested_bytes: u64,
    pub backlog_bytes: u64,
    pub backlog_seconds: u64,
    pub is_unwritable: bool,
    pub is_shedding: bool,
    /// The ingester accepts nothing and holds nothing, so its absence hides no record.
    pub is_drained: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct StoreFacts {
    pub stored_bytes: u64,
    pub oldest_arrival: Option<UnixMillis>,
    pub horizon: Horizon,
    pub has_archive: bool,
    pub coverage: Coverage,
    /// The number of segments that the store's last repair left damaged or with too few copies.
    pub short_segments: u64,
    /// The store takes no new segments.
    pub is_draining: bool,
    /// Everything that the store holds has enough copies on other stores.
    pub is_drained: bool,
}

/// How well a store's segments are replicated, which decides whether an answer can be complete
/// without that store.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Coverage {
    /// Each of the store's segments has at least this many copies, counting the store's own.
    pub fewest_copies: u8,
    /// The stores that were down at this store's last repair. Their copies are not counted in
    /// `fewest_copies`.
    pub without: Vec<NodeId>,
}

/// The coverage of an empty store.
impl Default for Coverage {
    fn default() -> Self {
        Self { fewest_copies: u8::MAX, without: Vec::new() }
    }
}

/// The file in which a node remembers the facts of all members.
pub(crate) const MEMBERS_NAME: &str = "MEMBERS";
