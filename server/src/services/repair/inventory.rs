//! Which IDs a store holds in one arrival window, as runs of counters.

use std::ops::Range;

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::FileError;
use oklog_common::query::Parameters;
use oklog_common::time::{TimeSpan, UnixMillis};

use crate::engine::rpc::{
    PeerError, PeerMessage, PeerReply, PeerRequest, PeerRoute, SpanText, reply_bytes, required,
};
use crate::state::store::{Catalog, Store, StoredSegment};

/// Runs of counters, in ascending order. The runs neither overlap nor touch.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct Inventory(Vec<Range<u128>>);

impl Inventory {
    fn new(mut runs: Vec<Range<u128>>) -> Self {
        runs.sort_unstable_by_key(|run| run.start);
        runs.dedup_by(|later, earlier| {
            let touches = later.start <= earlier.end;
            if touches {
                earlier.end = earlier.end.max(later.end);
            }
            touches
        });
        Self(runs)
    }

    pub(super) fn of_segment(segment: &StoredSegment) -> Result<Self, FileError> {
        Ok(Self::new(
            segment.batch_table()?.rows().iter().map(|row| row.batch.counters()).collect(),
        ))
    }

    pub(super) fn whole_segments(
        catalog: &Catalog,
        arrivals: TimeSpan,
    ) -> impl Iterator<Item = &StoredSegment> {
        let segments = catalog.segments.iter().map(|segment| &**segment);
        segments.filter(move |segment| {
            segment.trailer.arrivals.overlaps(arrivals) && !segment.is_damaged()
        })
    }

    /// Returns the counters in the store's segments that overlap `arrivals`. Segments that are
    /// known to be damaged, or cannot be read, are left out.
    pub(super) fn of_store(store: &Store, arrivals: TimeSpan) -> Self {
        Self::of_sealed(store, arrivals, TimeSpan::ALL)
    }

    /// Like [`Self::of_store`], but only for the segments that may have a batch sealed within
    /// `sealed`.
    pub(super) fn of_sealed(store: &Store, arrivals: TimeSpan, sealed: TimeSpan) -> Self {
        let catalog = store.snapshot();
        let readable = Self::whole_segments(&catalog, arrivals)
            .filter(|segment| segment.trailer.sealed.overlaps(sealed))
            .filter_map(|segment| Self::of_segment(segment).ok());
        Self::new(readable.flat_map(|own| own.0).collect())
    }

    pub(super) fn union(mut self, other: Self) -> Self {
        self.0.extend(other.0);
        Self::new(self.0)
    }

    pub(super) fn intersection(&self, other: &Self) -> Self {
        let shared = other.0.iter().flat_map(|run| {
            let own = self.0[self.0.partition_point(|own| own.end <= run.start)..].iter();
            own.take_while(|own| own.start < run.end)
                .map(|own| own.start.max(run.start)..own.end.min(run.end))
        });
        Self(shared.collect())
    }

    pub(super) fn covers(&self, other: &Self) -> bool {
        other.0.iter().all(|run| self.contains(run))
    }

    pub(super) fn contains(&self, run: &Range<u128>) -> bool {
        let holder = self.0.get(self.0.partition_point(|own| own.end <= run.start));
        holder.is_some_and(|own| own.start <= run.start && run.end <= own.end)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let mut end = 0;
        out.put_len(self.0.len());
        for run in &self.0 {
            out.put_varint(run.start - end);
            out.put_varint(run.end - run.start);
            end = run.end;
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let mut end = 0u128;
        let run = |reader: &mut Reader<'_>| {
            let start = end.saturating_add(reader.varint()?);
            end = start.saturating_add(reader.varint()?);
            Ok(start..end)
        };
        reader.list(run).map(Self)
    }
}

/// The reply to an [`AskInventory`].
pub(crate) struct InventoryReply {
    /// The store has evicted, offloaded or expired the records that arrived before this time, and
    /// would drop them again if it were sent them.
    pub(super) retained_from: UnixMillis,
    pub(super) counters: Inventory,
}

/// Asks a store which IDs it holds in a span of arrival time.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AskInventory {
    pub(super) arrivals: TimeSpan,
    /// Only the segments that may have a batch sealed in this span are included.
    pub(super) sealed: TimeSpan,
}

impl AskInventory {
    /// Returns the store's inventory. This blocks on the disk.
    pub(crate) fn answer(self, store: &Store) -> InventoryReply {
        // Evict first, so that a segment which is about to be evicted is not reported as a copy.
        store.make_room();
        let counters = Inventory::of_sealed(store, self.arrivals, self.sealed);
        // The horizon is read after the counters, so that records which are evicted in between are
        // not taken for missing.
        let retained_from =
            store.snapshot().horizon.held_from.max(store.visibility().earliest_arrival());
        InventoryReply { retained_from, counters }
    }
}

impl PeerMessage for AskInventory {
    type Reply = InventoryReply;

    fn route(&self) -> PeerRoute {
        PeerRoute::INVENTORY
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        parameters.push("arrivals", SpanText(self.arrivals));
        parameters.push("sealed", SpanText(self.sealed));
        Body::empty()
    }

    async fn decode(PeerRequest { mut parameters, .. }: PeerRequest) -> anyhow::Result<Self> {
        let SpanText(arrivals) = required(&mut parameters, "arrivals")?;
        Ok(Self {
            arrivals,
            sealed: parameters.take("sealed")?.map_or(TimeSpan::ALL, |SpanText(span)| span),
        })
    }
}

impl PeerReply for InventoryReply {
    fn encode(self) -> Response {
        let mut out = Vec::new();
        out.put_time(self.retained_from);
        self.counters.encode(&mut out);
        out.into_response()
    }

    async fn decode(response: Response) -> Result<Self, PeerError> {
        let bytes = reply_bytes(response).await?;
        let mut reader = Reader::new(&bytes);
        Ok(Self { retained_from: reader.time()?, counters: Inventory::decode(&mut reader)? })
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn covering_agrees_with_plain_sets_also_after_the_wire() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let [held, wanted] = [12, 2].map(|count| {
                (0..count).map(|_| rng.u128(..40)).map(|start| start..start + 5).collect::<Vec<_>>()
            });
            let expected = wanted
                .iter()
                .cloned()
                .flatten()
                .all(|counter| held.iter().any(|run| run.contains(&counter)));
            let (mut bytes, wanted) = (Vec::new(), Inventory::new(wanted));
            Inventory::new(held).encode(&mut bytes);
            let held = Inventory::decode(&mut Reader::new(&bytes)).unwrap();
            assert_eq!(held.covers(&wanted), expected);
            assert_eq!(held.intersection(&wanted) == wanted, expected);
        }
    }
}
