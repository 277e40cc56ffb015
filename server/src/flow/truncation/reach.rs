//! How far in arrival time a truncation must reach, when clocks differ.
//!
//! The tombstone must cover every existing record, including those that an ingester with a fast
//! clock left behind before it went missing. Every ingester then dates its arrivals after the
//! tombstone, so the reach is bounded: one clock that is far ahead must not drag the cluster along.

use std::sync::Arc;

use oklog_common::id::{IdRange, RecordId};
use oklog_common::query::{Page, Query, Take};
use oklog_common::streams::Target;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_segment::Arrival;

use super::Truncator;
use crate::engine::scan::Criteria;
use crate::services::query::{Admission, EachRecord, Search};
use crate::state::ingest::MAX_LEAD;

#[derive(Clone, Copy, Debug)]
pub(super) struct Reach {
    pub arrived_before: UnixMillis,
    /// Some of the records to be removed have arrival times beyond the bound on the reach.
    pub falls_short: bool,
}

impl Truncator {
    /// Finds the reach from the nodes that answer.
    pub(super) async fn find_reach(
        &self,
        target: &Target,
        before: RecordId,
    ) -> anyhow::Result<Reach> {
        let watermark = self.watermarks.next().await.before;
        let limit = watermark.saturating_add(MAX_LEAD);
        let mut query = Query::default();
        query.selection.streams = target.globs();
        let ids = if before == RecordId::MAX { IdRange::ALL } else { IdRange::before(before) };
        let beyond = Criteria::new(&query, &[])?
            .narrowed(ids, TimeSpan { from: limit, to: UnixMillis::MAX });
        let search = self.query.start(Arc::default(), Admission::Immediate).await?;
        let look = move |search: &Search| Reach {
            arrived_before: past_arrivals(search, watermark, limit),
            falls_short: search
                .records(&beyond, Page::new(Take::Oldest(1), 0), &mut EachRecord(drop))
                .matches
                > 0,
        };
        Ok(search.run(look).await?)
    }
}

/// Returns the time just after the last arrival between `from` and `limit`, or `from` if there is
/// none.
fn past_arrivals(search: &Search, from: UnixMillis, limit: UnixMillis) -> UnixMillis {
    let (mut rest, mut past) = (Arrival::first_at(from)..Arrival::first_at(limit), from);
    loop {
        let listing = search.list_batches(rest.clone());
        past = listing.rows.last().map_or(past, |row| row.arrival.time.just_after());
        if listing.end >= rest.end || listing.end <= rest.start {
            return past;
        }
        rest.start = listing.end;
    }
}
