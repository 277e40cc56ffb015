//! The newest batches in their order, listed once for all readers on a node.

use std::collections::BTreeSet;

use oklog_common::time::UnixMillis;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::Instant;

use super::{Round, Subject};
use crate::arrival::Arrival;
use crate::search::Listing;
use crate::segment::BatchRow;

const MAX_KEPT_ROWS: usize = 16_384;
/// Readers' searches at one time. Each holds a page and a merge in memory.
const MAX_FETCHES: usize = 8;

/// Every batch that first arrived from `start` to just before `end`.
#[derive(Debug, Default)]
struct Kept {
    start: Arrival,
    end: Arrival,
    rows: Vec<BatchRow>,
    /// When the first of its listings began.
    listed_at: Option<Instant>,
    /// The rows may name lost batches once one of these ingesters restarts or leaves.
    intact_after: BTreeSet<Arrival>,
}

#[derive(Debug)]
pub(crate) struct Ledger {
    kept: Mutex<Kept>,
    /// As of the latest search by any reader.
    pub(super) evicted_before: parking_lot::Mutex<UnixMillis>,
    pub(super) fetch_permits: Semaphore,
}

impl Ledger {
    pub(crate) fn new() -> Self {
        Self {
            kept: Mutex::default(),
            evicted_before: Default::default(),
            fetch_permits: Semaphore::new(MAX_FETCHES),
        }
    }

    /// Some batches from `from` on. The round reaches beyond that.
    pub(super) async fn list(
        &self,
        subject: &Subject,
        from: Arrival,
        round: &Round,
    ) -> anyhow::Result<Listing> {
        let arrivals = from..Arrival::first_at(round.before);
        let ask = async {
            let mut listing = subject.search(|search| search.list_batches(arrivals)).await?;
            listing.problems.extend(round.lacks(&subject.node.cluster.roster()));
            anyhow::Ok(listing)
        };
        let mut kept = self.kept.lock().await;
        if kept.listed_at < subject.node.passes.reserved_until()
            || !kept.intact_after.is_subset(&round.intact_after)
        {
            *kept = Kept::default();
        }
        if from < kept.start || !round.waiting_for.is_empty() {
            drop(kept);
            return ask.await;
        }
        if from < kept.end {
            let rows = kept.rows[kept.rows.partition_point(|row| row.arrival < from)..].to_vec();
            return Ok(Listing { rows, end: kept.end, problems: Vec::new() });
        }
        let listed_at = Instant::now();
        let listing = ask.await?;
        if listing.problems.is_empty() {
            kept.add(from, &listing);
            kept.listed_at.get_or_insert(listed_at);
            kept.intact_after.clone_from(&round.intact_after);
        }
        Ok(listing)
    }
}

impl Kept {
    fn add(&mut self, from: Arrival, listing: &Listing) {
        if from > self.end {
            *self = Self { start: from, ..Self::default() };
        }
        self.rows.extend(&listing.rows);
        self.end = listing.end;
        if self.rows.len() > MAX_KEPT_ROWS {
            self.start = self.rows[self.rows.len() - MAX_KEPT_ROWS / 2].arrival;
            self.rows.drain(..self.rows.partition_point(|row| row.arrival < self.start));
        }
    }
}
