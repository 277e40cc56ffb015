//! The batches that are acknowledged, and stay in the spool until the stores have them.
//!
//! Their receipts are saved with the positions, in the same write that says how far the spool is
//! delivered. After a crash a batch is therefore either kept, or sent as if for the first time.

use std::collections::BTreeMap;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::receipt::Receipt;

use super::{Changes, Key, Offset, Positions};

const VERSION: u8 = 1;
/// Bounds the memory and the size of the saved positions. At one batch for each default `--linger`,
/// the limit is reached after 13 minutes.
pub(super) const MAX_KEPT_BATCHES: usize = 16_384;

/// Identifies a batch by its location in the spool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchLocation {
    pub entry: Offset,
    /// The batch's index among the entry's frames.
    pub frame: u32,
}

/// A hash of the address to which a batch was sent. It is stable across restarts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TargetId(pub u64);

/// An ingester that holds a batch: its receipt, and the target at which it was reached.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Holder {
    pub receipt: Receipt,
    pub target: TargetId,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct KeptBatch {
    records: u32,
    /// The earliest receipt. A resend presents it, so that the batch keeps its arrival time.
    first: Receipt,
    /// The ingesters that hold the batch. If there are none, the batch must be resent.
    holders: Vec<Holder>,
}

/// One ingester's copy of a kept batch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BatchCopy {
    pub location: BatchLocation,
    pub holder: Holder,
}

/// A kept batch that no ingester is known to hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct LostBatch {
    pub location: BatchLocation,
    pub first: Receipt,
}

#[derive(Debug, Default)]
pub(crate) struct KeptBatches {
    batches: BTreeMap<BatchLocation, KeptBatch>,
    records: u64,
    lost_batches: usize,
    unsaved: Changes,
    has_unsaved_receipts: bool,
}

impl BatchLocation {
    fn key(self) -> Key {
        let mut name = Vec::new();
        name.put_u64(self.entry.0);
        name.put_u32(self.frame);
        Key::new(Key::KEPT, &name)
    }

    fn of(key: &Key) -> Result<Self, Malformed> {
        let mut name = Reader::new(key.name());
        Ok(Self { entry: Offset::plausible(name.u64()?)?, frame: name.u32()? })
    }
}

impl KeptBatch {
    fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(VERSION);
        out.put_varint(self.records);
        self.first.encode(out);
        out.put_len(self.holders.len());
        for Holder { receipt, target } in &self.holders {
            receipt.encode(out);
            out.put_u64(target.0);
        }
    }

    fn decode(mut reader: Reader<'_>) -> Result<Self, Malformed> {
        if reader.u8()? != VERSION {
            return Err(Malformed("a later release wrote it"));
        }
        let (records, first) = (reader.varint()?, Receipt::decode(&mut reader)?);
        let holder = |reader: &mut Reader<'_>| {
            Ok(Holder { receipt: Receipt::decode(reader)?, target: TargetId(reader.u64()?) })
        };
        Ok(Self { records, first, holders: reader.list(holder)? })
    }
}

impl KeptBatches {
    /// Loads the kept batches from the positions. Drops those whose spool files are gone, as they
    /// are after a run of the first release.
    pub(super) fn load(positions: &Positions, is_on_disk: impl Fn(Offset) -> bool) -> Self {
        let mut kept = Self::default();
        for (key, value) in positions.of_kind(Key::KEPT) {
            match (BatchLocation::of(key), KeptBatch::decode(value)) {
                (Ok(location), Ok(batch)) if is_on_disk(location.entry) => {
                    kept.insert(location, batch)
                }
                _ => kept.unsaved.remove(key.clone()),
            }
        }
        kept
    }

    fn insert(&mut self, location: BatchLocation, batch: KeptBatch) {
        self.records += u64::from(batch.records);
        self.lost_batches += usize::from(batch.holders.is_empty());
        self.batches.insert(location, batch);
    }

    fn save(&mut self, location: BatchLocation, batch: KeptBatch) {
        self.unsaved.set(location.key(), |out| batch.encode(out));
        self.has_unsaved_receipts = true;
        self.insert(location, batch);
    }

    fn remove(&mut self, location: BatchLocation) -> Option<KeptBatch> {
        let batch = self.batches.remove(&location)?;
        self.records -= u64::from(batch.records);
        self.lost_batches -= usize::from(batch.holders.is_empty());
        self.unsaved.remove(location.key());
        Some(batch)
    }

    /// Keeps a batch that these ingesters have acknowledged.
    pub(super) fn keep(&mut self, location: BatchLocation, records: u32, holders: Vec<Holder>) {
        let earlier = self.remove(location).map(|batch| batch.first);
        if let Some(first) = holders.iter().map(|holder| holder.receipt).min() {
            self.save(location, KeptBatch { records, first: earlier.unwrap_or(first), holders });
        }
    }

    /// Records that a lost batch was resent. Without a `holder`, the batch is released.
    pub(crate) fn note_resent(&mut self, location: BatchLocation, holder: Option<Holder>) {
        if let Some(records) = self.batches.get(&location).map(|batch| batch.records) {
            self.keep(location, records, Vec::from_iter(holder));
        }
    }

    /// Stops keeping a batch. Returns its number of records, or 0 if it was not kept.
    pub(crate) fn release(&mut self, location: BatchLocation) -> u64 {
        self.remove(location).map_or(0, |batch| batch.records.into())
    }

    /// Records that an ingester lost its copy. Returns how many records must be resent as a result.
    pub(crate) fn lose(&mut self, BatchCopy { location, holder }: BatchCopy) -> u64 {
        let is_held = self.batches.get(&location).is_some_and(|it| it.holders.contains(&holder));
        let Some(mut batch) = is_held.then(|| self.remove(location)).flatten() else { return 0 };
        batch.holders.retain(|&other| other != holder);
        let lost_records = if batch.holders.is_empty() { batch.records.into() } else { 0 };
        self.save(location, batch);
        lost_records
    }

    pub(crate) fn copies(&self) -> Vec<BatchCopy> {
        let copies = self.batches.iter().flat_map(|(&location, batch)| {
            batch.holders.iter().map(move |&holder| BatchCopy { location, holder })
        });
        copies.collect()
    }

    /// Returns the batches that no ingester is known to hold, oldest first.
    pub(crate) fn lost(&self) -> Vec<LostBatch> {
        let lost = self.batches.iter().filter(|(_, batch)| batch.holders.is_empty());
        lost.map(|(&location, batch)| LostBatch { location, first: batch.first }).collect()
    }

    pub(crate) fn contains(&self, location: BatchLocation) -> bool {
        self.batches.contains_key(&location)
    }

    pub(crate) fn has_lost(&self) -> bool {
        self.lost_batches > 0
    }

    pub(crate) fn records(&self) -> u64 {
        self.records
    }

    pub(super) fn len(&self) -> usize {
        self.batches.len()
    }

    pub(crate) fn oldest(&self) -> Option<BatchLocation> {
        self.batches.keys().next().copied()
    }

    pub(super) fn is_oldest_lost(&self) -> bool {
        self.batches.values().next().is_some_and(|batch| batch.holders.is_empty())
    }

    /// Returns whether a receipt is unsaved. A receipt should be saved soon, whereas the release of
    /// a batch may wait for the next write.
    pub(super) fn has_unsaved_receipts(&self) -> bool {
        self.has_unsaved_receipts
    }

    pub(super) fn take_unsaved(&mut self) -> Changes {
        self.has_unsaved_receipts = false;
        std::mem::take(&mut self.unsaved)
    }
}
