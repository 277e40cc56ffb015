//! Keeps a connected reader from getting a batch twice when an ingester loses the first copy.
//!
//! Such a batch has a later arrival if it was sent to two ingesters, or if it was resent after
//! another reader had passed its first arrival.

use std::collections::BTreeSet;

use oklog_common::seen::SeenCounters;
use oklog_segment::Arrival;

use super::ReaderPage;
use crate::flow::watermark::ClusterWatermark;

#[derive(Debug, Default)]
pub(crate) struct RepeatFilter {
    given: SeenCounters,
    intact_after: BTreeSet<Arrival>,
    /// Set once an ingester has restarted or left. Until then, the listing has each batch only
    /// once.
    has_met_loss: bool,
}

impl RepeatFilter {
    /// Removes the records that an earlier page had. The caller must then deliver the whole page.
    pub(crate) fn apply(&mut self, page: &mut ReaderPage, watermark: &ClusterWatermark) {
        if self.intact_after != watermark.intact_after {
            self.has_met_loss |= !self.intact_after.is_subset(&watermark.intact_after);
            self.intact_after.clone_from(&watermark.intact_after);
        }
        if self.has_met_loss {
            page.matches.retain(|found| !self.given.contains(found.record.id.counter()));
        }
        // Only batches with a match count as delivered. A batch without one may have been lost
        // since it was listed.
        let has_match = |arrival| {
            page.matches.binary_search_by_key(&arrival, |found| found.cursor.arrival).is_ok()
        };
        let given = page.batches.iter().filter(|row| has_match(row.arrival));
        for row in given.filter(|row| !row.batch.is_scattered) {
            self.given.insert(row.batch.first_counter, row.batch.records);
        }
    }
}
