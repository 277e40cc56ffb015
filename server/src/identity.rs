//! A node's ID, which is made of its folders' IDs and changes when one of those does.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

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

/// A node that has lost either folder gets another ID, and so counts as a new node.
pub(crate) fn node_id(ingest: Option<NodeId>, store: Option<NodeId>) -> NodeId {
    NodeId::from_bits(ingest.into_iter().chain(store).fold(0, |bits, id| bits ^ id.to_bits()))
}
