//! The ingester's side of a store's pull: claim a segment, then commit or release it.

use super::segment::{IngestView, Stage};
use super::{Ingester, recovery};

impl Ingester {
    /// Takes the oldest flushed segment, if `wanted` accepts it. It is pending from then on.
    pub(crate) fn claim(&self, wanted: impl FnOnce(&IngestView) -> bool) -> Option<IngestView> {
        let mut log = self.log.lock();
        let held = log.held.values_mut().find(|held| held.stage == Stage::Flushed)?;
        let view = Some(held.segment.view()).filter(wanted)?;
        held.stage = Stage::Pending;
        drop(log);
        view.segment.rename_to(Stage::Pending);
        Some(view)
    }

    /// Waits until there is a segment to claim.
    pub(crate) async fn wait_for_flushed(&self) {
        while !self.log.lock().held.values().any(|held| held.stage == Stage::Flushed) {
            self.segment_flushed.notified().await;
        }
    }

    /// Offers claimed segments again.
    pub(crate) fn release(&self, claimed: &[IngestView]) {
        for view in claimed {
            view.segment.rename_to(Stage::Flushed);
            if let Some(held) = self.log.lock().held.get_mut(&view.segment.id) {
                held.stage = Stage::Flushed;
            }
        }
        self.segment_flushed.notify_one();
    }

    /// Lets go of claimed segments, whose records are now synced in a store.
    pub(crate) fn commit(&self, claimed: &[IngestView]) {
        // With the segments goes the record of their arrivals. A full disk must
        // not stop the commit, though, which is what frees it.
        let last_arrival = self.log.lock().last_arrival;
        if let Err(error) =
            recovery::save_state(&self.settings.path, &self.environment, last_arrival)
        {
            tracing::warn!("cannot save the state in {}: {error}", self.settings.path.display());
        }
        for view in claimed {
            let Some(held) = self.log.lock().held.remove(&view.segment.id) else { continue };
            held.segment.mark_committed();
            if !held.segment.is_damaged() {
                held.awaiting_commit.into_iter().for_each(|waiter| _ = waiter.send(()));
            }
        }
    }
}
