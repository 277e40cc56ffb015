//! A node's ID, which is derived from its folders' IDs and changes when any of them does.

use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use oklog_common::id::NodeId;

/// An ID that any thread can read without waiting for a disk.
#[derive(Debug)]
pub(crate) struct SharedId(AtomicU64);

impl SharedId {
    pub(crate) fn new(id: NodeId) -> Self {
        Self(AtomicU64::new(id.to_bits()))
    }

    pub(crate) fn get(&self) -> NodeId {
        NodeId::from_bits(self.0.load(Relaxed))
    }

    pub(crate) fn set(&self, id: NodeId) {
        self.0.store(id.to_bits(), Relaxed);
    }
}

/// Combines the folders' IDs into the node's ID. A node that has lost either folder gets a
/// different ID, and so counts as a new node.
pub(crate) fn node_id(ingest: Option<NodeId>, store: Option<NodeId>) -> NodeId {
    NodeId::from_bits(ingest.into_iter().chain(store).fold(0, |bits, id| bits ^ id.to_bits()))
}

/// How messages name a node: by its address, which people know, and its ID, which is unique.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct MemberName {
    pub api: SocketAddr,
    pub node: NodeId,
}

impl std::fmt::Display for MemberName {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} ({})", self.api, self.node)
    }
}
