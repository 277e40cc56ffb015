//! The ingest folder's ID and high-water mark. The mark is the latest sequence number that is
//! synced.

use std::path::Path;

use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;

use super::segment::{SegmentId, Stage};
use super::{Ingester, recovery};

impl Ingester {
    pub(crate) const STATE_NAME: &str = recovery::STATE_NAME;

    pub(crate) fn is_segment(path: &Path) -> bool {
        SegmentId::of(path).is_some() && Stage::of(path).is_some()
    }

    pub(crate) fn node(&self) -> NodeId {
        self.node.get()
    }

    /// Gives the folder a new random ID. The batches that it holds keep their arrivals. This blocks
    /// on the disk.
    pub(crate) fn take_new_id(&self) {
        let (mut log, id) = (self.log.lock(), NodeId::random());
        // Arrivals in the same millisecond sort by ingester ID, so move to the next millisecond to
        // keep them from stepping back.
        log.floor = log.floor.max(log.last_arrival.time.just_after());
        log.last_arrival.ingester = id;
        log.intact_after = log.last_arrival;
        drop(log);
        self.node.set(id);
        // If this fails, the next commit saves the ID, or the next start finds the fork again.
        if let Err(error) = self.save_state(UnixMillis::MIN) {
            tracing::warn!("cannot save the state in {}: {error}", self.settings.path.display());
        }
    }
}
