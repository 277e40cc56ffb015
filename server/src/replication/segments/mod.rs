//! Moves segments from the ingesters to the stores, and from one store to another.
//!
//! A store claims ingest segments, builds one store segment from them, copies that segment to as
//! many stores as are needed, and only then commits the claims. Until the commit the records are
//! still at their ingesters, which offer them again after a timeout. So a store may die at any
//! step, and leaves at worst a spare copy.

mod claims;
mod copy;
mod handover;
mod pull;

use std::sync::Arc;

pub(crate) use self::copy::{SegmentCopy, file_body};
pub(crate) use self::handover::{ClaimSegment, Handover, ResolveClaim};
use crate::engine::rpc::Peers;
use crate::state::membership::Cluster;
use crate::state::store::Store;

/// The worker that fills this node's store from all ingesters.
#[derive(Debug)]
pub(crate) struct SegmentPuller {
    pub store: Arc<Store>,
    pub own_ingester: Option<Handover>,
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
}
