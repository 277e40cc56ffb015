//! The mechanisms that the services are made of: compaction, the local scan, and calls to peers.

pub(crate) mod compaction;
pub(crate) mod rpc;
pub(crate) mod scan;
