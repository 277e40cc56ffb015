//! Has another store prove that it holds the records of some batches.
//!
//! An inventory lists rows, and a row may outlive its records, or have made-up counters. That will do
//! to find copies that are missing, but not to give one up. For a proof both stores read the
//! records, and compare a digest of each batch's IDs.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::FileError;
use oklog_common::id::NodeId;
use oklog_common::time::TimeSpan;
use reqwest::Method;
use tokio::task::spawn_blocking;
use xxhash_rust::xxh3::xxh3_128;

use super::Inventory;
use crate::arrival::ArrivalWindow;
use crate::cluster::{Ability, Member, Peers, place_in_draw};
use crate::node::Node;
use crate::retention::Visibility;
use crate::segment::{BatchKey, BatchRow, BatchTable};
use crate::store::{Store, StoredSegment};

/// The other store reads whole segments for its answer, and may first finish a rewrite.
const TIMEOUT: Duration = Duration::from_secs(600);
/// A search takes its snapshots within this time. A younger copy may be missing from the snapshot
/// of its store, so the spare that it makes must stay.
pub(super) const LEAST_AGE: Duration = Duration::from_secs(5);
/// The stores' ranks change with each hour of arrivals. This is fixed, because all stores must agree on it.
const RANK_PERIOD: Duration = Duration::from_secs(3600);

/// The sum of the hashes of a batch's IDs, which so does not depend on their order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct IdDigest(u128);

/// A batch as the asking store holds it.
#[derive(Clone, Copy, Debug)]
pub(super) struct HeldBatch {
    pub row: BatchRow,
    digest: IdDigest,
}

impl HeldBatch {
    pub(super) fn has_records(&self) -> bool {
        self.digest != IdDigest::default()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Purpose {
    /// The asking store is about to leave.
    Drain,
    /// The asking store wants to drop its copy, which it may only in favour of copies that rank before it.
    Spares,
}

/// The body of a request to `/store/_prove`.
#[derive(Debug)]
pub(crate) struct Challenge {
    pub(super) asker: NodeId,
    pub(super) purpose: Purpose,
    pub(super) arrivals: TimeSpan,
    /// One list for each of the asking store's segments, in the order of its batch table.
    pub(super) segments: Vec<Vec<HeldBatch>>,
}

/// The answer to a [`Challenge`].
#[derive(Debug)]
pub(super) struct Proof {
    /// How many copies the answering store wants of each record.
    pub copies: usize,
    pub rows: HashSet<RowOfSegment>,
}

/// A batch in one of a challenge's segments.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct RowOfSegment {
    pub segment: usize,
    pub batch: BatchKey,
}

/// Reads every block, and so checks its checksums. Records that may be erased are left out, because
/// stores erase at different times. `None` if a record belongs to no batch.
pub(super) fn held_batches(
    segment: &StoredSegment,
    unerasable: &Visibility,
) -> Result<Option<Vec<HeldBatch>>, FileError> {
    let read = || {
        let (reader, footer, table) = (segment.open()?, segment.footer()?, segment.batch_table()?);
        let lifelines: Vec<_> = footer.sources.iter().map(|s| unerasable.of(&s.source)).collect();
        let undigested = |&row| HeldBatch { row, digest: IdDigest::default() };
        let mut held: Vec<_> = table.rows().iter().map(undigested).collect();
        let (mut text, mut last) = (Vec::new(), 0);
        for entry in &footer.blocks {
            let block = reader.block(&footer, entry)?;
            text = block.entries(text)?.into_text();
            for record in block.runs.records() {
                let (id, source) = (record.first, entry.sources[record.source.get()]);
                if !held.get(last).is_some_and(|batch| batch.row.batch.holds(id)) {
                    let Some(position) = table.position_of(id) else { return Ok(None) };
                    last = position;
                }
                let HeldBatch { row, digest } = &mut held[last];
                if lifelines[source.get()].shows(id, row.arrival.time) {
                    digest.0 = digest.0.wrapping_add(xxh3_128(&id.to_bits().to_le_bytes()));
                }
            }
        }
        Ok(Some(held))
    };
    read().inspect_err(|error| segment.note_error(error))
}

/// Whether the copy `own` on this store ranks before the copy `other` on the asking store.
///
/// The order is total and the same on every store, so the first copies of a batch are never dropped.
/// The earliest arrival comes first, because that is the batch's place for readers.
fn ranks_before(own: &BatchRow, store: NodeId, other: &BatchRow, asker: NodeId) -> bool {
    let lot = ArrivalWindow::at(own.arrival.time, RANK_PERIOD).span().from.get();
    own.arrival < other.arrival
        || (own.arrival == other.arrival && place_in_draw(asker, &[store], lot) == 1)
}

impl Challenge {
    pub(crate) const MAX_BYTES: usize = 64 << 20;

    fn batches(&self) -> impl Iterator<Item = (RowOfSegment, &HeldBatch)> {
        self.segments.iter().enumerate().flat_map(|(segment, batches)| {
            batches.iter().map(move |held| (RowOfSegment { segment, batch: held.row.batch }, held))
        })
    }

    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_u64(self.asker.to_bits());
        out.put_u8((self.purpose == Purpose::Spares).into());
        out.put_span(self.arrivals);
        out.put_len(self.segments.len());
        for batches in &self.segments {
            out.put_blob(&BatchTable::new(batches.iter().map(|held| held.row).collect()).encode());
            batches.iter().for_each(|held| out.put_varint(held.digest.0));
        }
        out
    }

    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let reader = &mut Reader::new(bytes);
        let asker = NodeId::from_bits(reader.u64()?);
        let purpose = if reader.u8()? == 0 { Purpose::Drain } else { Purpose::Spares };
        let arrivals = reader.span()?;
        let segments = reader.list(|reader| {
            let table = BatchTable::decode(reader.blob()?)?;
            let held = |&row| Ok(HeldBatch { row, digest: IdDigest(reader.varint()?) });
            table.rows().iter().map(held).collect()
        })?;
        Ok(Self { asker, purpose, arrivals, segments })
    }

    pub(super) async fn put_to(&self, node: &Node, other: &Member) -> anyhow::Result<Proof> {
        let target = format!("/store/_prove?{}&must={}", other.addressee(), Ability::CopyProofs);
        let request = node.cluster.peers.request(Method::POST, other.facts.api, &target);
        let request = request.body(self.encode()).timeout(TIMEOUT);
        let answer = Peers::send(request, TIMEOUT).await?.bytes().await?;
        ensure!(answer.len() == 1 + self.batches().count(), "its proof has the wrong length");
        let proven = self.batches().zip(&answer[1..]).filter(|(_, verdict)| **verdict == 1);
        Ok(Proof { copies: answer[0].into(), rows: proven.map(|((row, _), _)| row).collect() })
    }

    /// The asking store's own copies that arrived earlier count like any other store's.
    pub(super) fn prove_here(&self, store: &Store, copies: usize) -> Proof {
        let proven = self.batches().zip(self.verdicts(store, self.asker));
        Proof {
            copies,
            rows: proven.filter(|(_, is_proven)| *is_proven).map(|((row, _), _)| row).collect(),
        }
    }

    /// The other side. The answer is the copies that this node wants, and then a byte for each batch.
    pub(crate) async fn answer(self, node: &Node, store: Arc<Store>) -> anyhow::Result<Vec<u8>> {
        // A removal here may count on the store that is leaving, so it must end before that one counts on this.
        if self.purpose == Purpose::Drain {
            drop(node.repairer.removing_spares.lock().await);
        }
        ensure!(!store.is_draining(), "this store is being drained");
        let (own_id, copies) = (node.id(), node.cluster.roster().copies());
        let verdicts = spawn_blocking(move || self.verdicts(&store, own_id)).await?;
        let copies = u8::try_from(copies).unwrap_or(u8::MAX);
        Ok([copies].into_iter().chain(verdicts.into_iter().map(u8::from)).collect())
    }

    fn verdicts(&self, store: &Store, own_id: NodeId) -> Vec<bool> {
        let asked: Vec<_> = self.batches().map(|(_, held)| held).collect();
        let mut places: HashMap<BatchKey, Vec<usize>> = HashMap::new();
        for (place, held) in asked.iter().enumerate() {
            places.entry(held.row.batch).or_default().push(place);
        }
        let is_for_spares = self.purpose == Purpose::Spares;
        let answered_by = |own: BatchRow| {
            let (places, asked) = (places.get(&own.batch).into_iter().flatten().copied(), &asked);
            places.filter(move |&place| {
                !is_for_spares || ranks_before(&own, own_id, &asked[place].row, self.asker)
            })
        };
        let (catalog, unerasable) = (store.snapshot(), store.unerasable());
        let mut verdicts = vec![false; asked.len()];
        let sealed = asked.iter().map(|held| TimeSpan::at(held.row.batch.sealed_at));
        let sealed = sealed.reduce(TimeSpan::union).unwrap_or_default();
        let segments = Inventory::whole_segments(&catalog, self.arrivals);
        for segment in segments.filter(|segment| segment.trailer.sealed.overlaps(sealed)) {
            let is_young = store.environment.clock.uptime() < segment.added_at + LEAST_AGE;
            let is_needed = segment.batch_table().is_ok_and(|table| {
                table.rows().iter().flat_map(|&row| answered_by(row)).any(|place| !verdicts[place])
            });
            if !is_needed || (is_for_spares && is_young) {
                continue;
            }
            // A segment that cannot be read proves nothing.
            for own in held_batches(segment, &unerasable).ok().flatten().into_iter().flatten() {
                for place in answered_by(own.row) {
                    verdicts[place] |=
                        own.digest == asked[place].digest || !asked[place].has_records();
                }
            }
        }
        verdicts
    }
}

#[cfg(test)]
mod tests;
