//! A cached listing of the newest batches in order of arrival, which all readers on a node share.

use std::collections::BTreeSet;

use oklog_segment::{Arrival, BatchRow};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::ExactReader;
use crate::engine::scan::BatchListing;
use crate::flow::watermark::ClusterWatermark;
use crate::services::query::{Admission, QueryError};

const MAX_KEPT_ROWS: usize = 16_384;

/// Every batch that first arrived from `start` to just before `end`.
#[derive(Debug, Default)]
struct Kept {
    start: Arrival,
    end: Arrival,
    rows: Vec<BatchRow>,
    /// When the oldest of the cached listings began.
    listed_at: Option<Instant>,
    /// The rows may name lost batches once one of these ingesters restarts or leaves.
    intact_after: BTreeSet<Arrival>,
}

#[derive(Debug, Default)]
pub(super) struct SharedListing(Mutex<Kept>);

impl ExactReader {
    /// Lists some of the batches from `from` on. `from` must lie before the watermark.
    pub(super) async fn list(
        &self,

        from: Arrival,
        watermark: &ClusterWatermark,
    ) -> Result<BatchListing, QueryError> {
        let arrivals = from..Arrival::first_at(watermark.before);
        let ask = async {
            let mut listing =
                self.search(Admission::TablesOnly, |search| search.list_batches(arrivals)).await?;
            listing.problems.extend(watermark.lacks(&self.shared.cluster.roster()));
            Ok::<_, QueryError>(listing)
        };
        let mut kept = self.shared.listing.0.lock().await;
        if kept.listed_at < self.shared.progress.held_until()
            || !kept.intact_after.is_subset(&watermark.intact_after)
        {
            *kept = Kept::default();
        }
        if from < kept.start || !watermark.problems.is_empty() {
            drop(kept);
            return ask.await;
        }
        if from < kept.end {
            let rows = kept.rows[kept.rows.partition_point(|row| row.arrival < from)..].to_vec();
            return Ok(BatchListing { rows, end: kept.end, problems: Vec::new() });
        }
        let listed_at = Instant::now();
        let listing = ask.await?;
        if listing.problems.is_empty() {
            kept.add(from, &listing);
            kept.listed_at.get_or_insert(listed_at);
            kept.intact_after.clone_from(&watermark.intact_after);
        }
        Ok(listing)
    }
}

impl Kept {
    fn add(&mut self, from: Arrival, listing: &BatchListing) {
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
