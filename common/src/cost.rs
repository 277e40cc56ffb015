//! What the HTTP API says about the searches that are running.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::id::NodeId;

/// Identifies a search on every node that takes part in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct SearchId(u32);

/// The text is not a search's ID.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not the ID of a search; `oklog searches` shows them")]
pub struct BadSearchId(String);

impl SearchId {
    pub fn random() -> Self {
        Self(NodeId::random().to_bits() as u32)
    }
}

impl fmt::Display for SearchId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:08x}", self.0)
    }
}

impl FromStr for SearchId {
    type Err = BadSearchId;

    fn from_str(text: &str) -> Result<Self, BadSearchId> {
        u32::from_str_radix(text, 16).map(Self).map_err(|_| BadSearchId(text.to_owned()))
    }
}

impl From<SearchId> for String {
    fn from(id: SearchId) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for SearchId {
    type Error = BadSearchId;

    fn try_from(text: String) -> Result<Self, BadSearchId> {
        text.parse()
    }
}

/// A search, tail, reader or rule, and what it has cost so far on all nodes.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct RunningSearch {
    pub id: SearchId,
    /// `search`, `tail`, `reader` or `rule`.
    pub kind: String,
    /// The API address of the node that was asked.
    pub node: String,
    /// The client's address, or the rule's name.
    pub owner: String,
    pub pattern: String,
    /// The stream globs that the search selects. An empty list selects all streams.
    pub streams: Vec<String>,
    pub elapsed_ms: u64,
    pub cpu_ms: u64,
    /// The most memory that the search's matches have taken at one time.
    pub memory_bytes: u64,
    /// The search is paused until ingest catches up.
    pub is_paused: bool,
}

/// All running searches, costliest first.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SearchList {
    pub searches: Vec<RunningSearch>,
    /// The nodes that did not answer.
    pub nodes_missing: Vec<String>,
}
