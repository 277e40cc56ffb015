//! Which objects a search reads, and on which store.
//!
//! An object is skipped if the store that uploaded it takes part in the search and still holds the
//! records. The other objects are divided among the stores by rendezvous rank, so that each object
//! is cached on only one store.

use std::sync::Arc;

use oklog_common::id::NodeId;
use serde::{Deserialize, Serialize};

use super::Archive;
use crate::base::problem::Problem;
use crate::base::visibility::Horizon;
use crate::engine::scan::ArchivedSegments;
use crate::state::membership::rendezvous_rank;

/// The horizon of a store that takes part in a search, as of the store's snapshot.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct StoreHorizon {
    pub store: NodeId,
    pub horizon: Horizon,
}

/// All that a store needs to work out which objects it reads in one search.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct ArchiveAssignment {
    /// The horizons of the stores that take part in the search.
    #[serde(rename = "holdings")]
    pub horizons: Vec<StoreHorizon>,
    /// The stores among which the objects are divided.
    pub readers: Vec<NodeId>,
}

impl Archive {
    pub(crate) fn assigned_segments(
        &self,
        ArchiveAssignment { horizons, readers }: &ArchiveAssignment,
    ) -> ArchivedSegments {
        let listing = self.listing();
        let needed = listing.current().filter(|object| {
            let holds = |held: &StoreHorizon| {
                held.store == object.name.uploader
                    && held.horizon.held_from <= object.segment.trailer.arrivals.from
            };
            !horizons.iter().any(holds)
                && rendezvous_rank(self.cluster.id(), readers, object.name.rendezvous_key()) == 0
        });
        let is_behind = !listing.is_known
            || horizons.iter().any(|held| held.horizon.archived_by > listing.written_by);
        let behind = is_behind.then(|| Problem::ArchiveNotListed { url: self.bucket.url.clone() });
        ArchivedSegments {
            segments: needed.map(|object| Arc::clone(&object.segment)).collect(),
            problems: listing.problems.iter().cloned().chain(behind).collect(),
        }
    }
}
