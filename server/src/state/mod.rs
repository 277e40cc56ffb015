//! What a node holds and knows: its folders, its latest batches, and its view of the cluster.
//!
//! Nothing here calls a peer. Gossip only sends datagrams, and never waits for an answer.

pub(crate) mod folders;
pub(crate) mod ingest;
pub(crate) mod inspect;
pub(crate) mod membership;
pub(crate) mod ring;
pub(crate) mod store;
