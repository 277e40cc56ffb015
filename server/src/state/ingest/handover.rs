//! The ingester's side of a store's pull: claim a segment, then commit or release it.
//!
//! A store may repeat any of these calls, or make them late. At worst that leaves a spare copy.

use std::time::Instant;

use oklog_common::time::{TimeSpan, UnixMillis};

use super::Ingester;
use super::log::{Held, Log};
use super::segment::{IngestView, SegmentId, Stage};

impl Ingester {
    /// Whether a segment can be claimed: it is flushed, or an earlier claim on it has timed out.
    fn is_on_offer(&self, held: &Held) -> bool {
        held.stage == Stage::Flushed
            || held.claimed_at.is_some_and(|at| at.elapsed() >= self.settings.pending_timeout)
    }

    /// Claims the oldest segment on offer, which becomes pending. Returns `None` if there is none,
    /// or if that segment lies outside `window`.
    pub(crate) fn claim(&self, window: Option<TimeSpan>) -> Option<IngestView> {
        let mut log = self.log.lock();
        // A starting node may yet have to give its batches a new arrival.
        if log.is_held_back {
            return None;
        }
        let held = log.held.values_mut().find(|held| self.is_on_offer(held));
        let held = held.filter(|held| {
            window.is_none_or(|window| window.contains(held.segment.first_arrival.time))
        })?;
        (held.stage, held.claimed_at) = (Stage::Pending, Some(Instant::now()));
        let view = held.segment.view();
        drop(log);
        view.segment.rename_to(Stage::Pending);
        Some(view)
    }

    pub(crate) fn pending(&self) -> Vec<SegmentId> {
        self.log
            .lock()
            .held
            .values()
            .filter(|held| held.stage == Stage::Pending)
            .map(|held| held.segment.id)
            .collect()
    }

    /// Waits until there is a segment to claim.
    pub(crate) async fn wait_for_flushed(&self) {
        let has_offer = |log: &Log| {
            !log.is_held_back && log.held.values().any(|held| held.stage == Stage::Flushed)
        };
        while !has_offer(&self.log.lock()) {
            self.segment_flushed.notified().await;
        }
    }

    /// Offers claimed segments again.
    pub(crate) fn release(&self, claimed: &[SegmentId]) {
        for id in claimed {
            if let Some(held) =
                self.log.lock().held.get_mut(id).filter(|held| held.stage == Stage::Pending)
            {
                self.environment.metrics.legacy.failed_segments.inc();
                held.segment.rename_to(Stage::Flushed);
                (held.stage, held.claimed_at) = (Stage::Flushed, None);
            }
        }
        self.segment_flushed.notify_one();
    }

    /// Notes that a store could not read all of its copy, so that the commit quarantines the file.
    pub(crate) fn note_damaged(&self, id: SegmentId) {
        self.log.lock().held.get(&id).inspect(|held| held.segment.mark_damaged());
    }

    /// Deletes claimed segments, whose records are now synced in the stores.
    pub(crate) fn commit(&self, claimed: &[SegmentId]) {
        // Save the last arrival first, because recovery cannot read it from deleted segments. A
        // full disk must not stop the commit, though, because the commit is what frees space.
        if let Err(error) = self.save_state(UnixMillis::MIN) {
            tracing::warn!("cannot save the state in {}: {error}", self.settings.path.display());
        }
        for id in claimed {
            let mut log = self.log.lock();
            let is_closed = log.held.get(id).is_some_and(|held| held.stage != Stage::Active);
            let Some(held) = is_closed.then(|| log.held.remove(id)).flatten() else { continue };
            if held.segment.is_damaged() {
                log.intact_after = log.last_arrival;
                self.custody.note_loss(&log);
            } else {
                self.custody.note_stored(&held.receipts);
                held.awaiting_commit.into_iter().for_each(|waiter| _ = waiter.send(()));
            }
            self.publish_summary(&log);
            drop(log);
            held.segment.mark_committed();
        }
        self.custody.save();
        self.work_done.notify_all();
        if self.log.lock().held.is_empty() {
            self.environment.records_moved.notify_one();
        }
    }
}
