//! What the HTTP API says about the cluster, and about repairs.

use serde::{Deserialize, Serialize};

use crate::alert::AlertStatus;
use crate::id::NodeId;
use crate::time::UnixMillis;

/// The cluster, as the asked node sees it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// How many stores must hold each record.
    pub copies: u32,
    /// What is wrong, in plain words.
    pub problems: Vec<String>,
    /// What is worth knowing, and needs no action.
    pub notices: Vec<String>,
    pub nodes: Vec<NodeStatus>,
    /// Every alert rule, firing or not, by name.
    pub alerts: Vec<AlertStatus>,
    /// The bytes that ingesters hold and the stores do not have yet.
    pub backlog_bytes: u64,
    /// The share of the ingested bytes that stores have taken, from 0 to 1.
    pub consumed_ratio: f64,
}

/// What a node last said about itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct NodeStatus {
    pub id: NodeId,
    pub api: String,
    /// `ingest`, `store` or `ingeststore`.
    pub role: String,
    /// `up`, `shedding`, `draining`, `drained`, `down`, `left` or `replaced`.
    pub state: String,
    /// The node's release. It is empty while the node that was asked does not know it.
    pub version: String,
    /// The features that the node offers its peers, beyond those of every release.
    pub abilities: Vec<String>,
    /// The rate of ingest, in bytes of uncompressed text.
    pub ingest_bytes_per_second: u64,
    /// The bytes ingested since the node started. This and the sizes below are sizes on disk.
    pub ingested_bytes: u64,
    pub backlog_bytes: u64,
    pub stored_bytes: u64,
    /// When the oldest record on the node's disk arrived.
    pub oldest_arrival: Option<UnixMillis>,
    /// Some of the node's segments may have too few copies on live stores.
    pub is_under_replicated: bool,
}

/// How far one store has come in a repair or a drain.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RepairProgress {
    /// The store's address and ID.
    pub store: String,
    pub total_bytes: u64,
    pub checked_bytes: u64,
    pub copied_segments: u64,
    pub replaced_segments: u64,
    /// Segments that are still damaged, or short of copies.
    pub short_segments: u64,
    pub problems: Vec<String>,
    /// This is the store's final report.
    pub is_done: bool,
    /// Stores whose turn is still to come.
    pub stores_left: u32,
}
