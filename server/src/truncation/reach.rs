//! How far in arrival time a truncation must reach, when clocks differ.
//!
//! It has to pass every record that is there, also those that an ingester with a fast clock
//! left before it went missing. Every ingester then dates its arrivals past the marker, so
//! the reach is bounded: a wild clock must not drag the cluster along.

use std::sync::Arc;

use oklog_common::id::{IdRange, RecordId};
use oklog_common::query::{Page, Query, Take};
use oklog_common::record::Record;
use oklog_common::streams::Target;
use oklog_common::time::{TimeSpan, UnixMillis};

use crate::arrival::Arrival;
use crate::ingest::MAX_LEAD;
use crate::node::Node;
use crate::search::{Criteria, RecordSink, Search};

#[derive(Clone, Copy, Debug)]
pub(super) struct Reach {
    pub arrived_before: UnixMillis,
    /// Some of the records to be removed are dated too far ahead for it.
    pub falls_short: bool,
}

/// Goes by the nodes that answer.
pub(super) async fn find(
    node: &Arc<Node>,
    target: &Target,
    before: RecordId,
) -> anyhow::Result<Reach> {
    let promised = node.frontier.next_round(node).await.before;
    let limit = promised.saturating_add(MAX_LEAD);
    let mut query = Query::default();
    query.selection.streams = target.globs();
    let ids = if before == RecordId::MAX { IdRange::ALL } else { IdRange::before(before) };
    let beyond =
        Criteria::new(&query, &[])?.narrowed(ids, TimeSpan { from: limit, to: UnixMillis::MAX });
    let search = node.searcher.start(node.snapshot(), Arc::default()).in_cluster(Arc::clone(node));
    let look = move || Reach {
        arrived_before: past_arrivals(&search, promised, limit),
        falls_short: search.records(&beyond, Page::new(Take::Oldest(1), 0), &mut Unread).matches
            > 0,
    };
    Ok(tokio::task::spawn_blocking(look).await?)
}

/// The earliest time, from `from` on, that all arrivals up to `limit` lie before.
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

struct Unread;

impl RecordSink for Unread {
    fn record(&mut self, _: Record) {}
}
