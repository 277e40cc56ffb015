//! Keeps a connected reader from getting a batch again whose first copy was lost with an ingester.
//!
//! Such a batch has a later arrival if it was sent to two ingesters, or if it was resent after
//! another reader had passed its first arrival.

use std::collections::BTreeSet;

use oklog_common::seen::SeenCounters;

use super::{Page, Round};
use crate::arrival::Arrival;

#[derive(Debug, Default)]
pub(crate) struct RepeatFilter {
    given: SeenCounters,
    intact_after: BTreeSet<Arrival>,
    /// Until an ingester restarts or leaves, the listing itself has each batch once.
    has_met_loss: bool,
}

impl RepeatFilter {
    /// Removes the records that an earlier page had. The page must then be given in full.
    pub(crate) fn apply(&mut self, page: &mut Page, round: &Round) {
        if self.intact_after != round.intact_after {
            self.has_met_loss |= !self.intact_after.is_subset(&round.intact_after);
            self.intact_after.clone_from(&round.intact_after);
        }
        if self.has_met_loss {
            page.matches.retain(|found| !self.given.contains(found.record.id.counter()));
        }
        // A batch that gave no match may have been lost since it was listed.
        let has_match = |arrival| {
            page.matches.binary_search_by_key(&arrival, |found| found.cursor.arrival).is_ok()
        };
        let given = page.batches.iter().filter(|row| has_match(row.arrival));
        for row in given.filter(|row| !row.batch.is_scattered) {
            self.given.insert(row.batch.first_counter, row.batch.records);
        }
    }
}
