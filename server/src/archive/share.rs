//! Which objects a search reads, and on which store.
//!
//! An object is passed over while the store that uploaded it is in the search and still
//! holds it. The rest are shared out by lot, so each is cached on one store.

use std::sync::Arc;

use oklog_common::id::NodeId;
use serde::{Deserialize, Serialize};

use super::Archive;
use crate::cluster::place_in_draw;
use crate::retention::Horizon;
use crate::store::StoredSegment;

/// A store in a search, as of its snapshot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Holding {
    pub store: NodeId,
    pub horizon: Horizon,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Division {
    pub holdings: Vec<Holding>,
    /// The stores that share the reading.
    pub readers: Vec<NodeId>,
}

#[derive(Debug, Default)]
pub(crate) struct ArchiveShare {
    pub segments: Vec<Arc<StoredSegment>>,
    pub problems: Vec<String>,
}

impl Archive {
    pub(crate) fn share(&self, Division { holdings, readers }: &Division) -> ArchiveShare {
        let listing = self.listing();
        let needed = listing.current().filter(|object| {
            let holds = |holding: &Holding| {
                holding.store == object.name.uploader
                    && holding.horizon.held_from <= object.segment.trailer.arrivals.from
            };
            !holdings.iter().any(holds)
                && place_in_draw(self.node.get(), readers, object.name.lot()) == 0
        });
        let is_behind = !listing.is_known
            || holdings.iter().any(|holding| holding.horizon.archived_by > listing.written_by);
        let behind = is_behind.then(|| format!("the archive {} has not been listed lately, so records that are only there may be absent", self.bucket.url));
        ArchiveShare {
            segments: needed.map(|object| Arc::clone(&object.segment)).collect(),
            problems: listing.problems.iter().cloned().chain(behind).collect(),
        }
    }
}
