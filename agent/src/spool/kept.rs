//! The batches that are acknowledged, and stay in the spool until the stores have them.
//!
//! Their receipts are saved with the positions, in the same write that says how far the spool is
//! delivered. After a crash a batch is therefore either kept, or sent as if for the first time.

use std::collections::BTreeMap;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::receipt::Receipt;

use super::{Changes, Key, Offset, Positions};

const VERSION: u8 = 1;
/// This bounds the memory, and the size of the saved positions. At `--linger`'s pace it lasts 13 minutes.
pub(super) const MAX_KEPT_BATCHES: usize = 16_384;

/// Names a batch in the spool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct BatchPlace {
    pub entry: Offset,
    /// Its index among the entry's frames.
    pub frame: u32,
}

/// A hash of the address to which a batch was sent. It is the same in every run.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct TargetId(pub u64);

/// An ingester's word that it holds a batch, and the target that gave it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Holder {
    pub receipt: Receipt,
    pub target: TargetId,
}

#[derive(Clone, Debug, PartialEq, Eq)]
struct KeptBatch {
    records: u32,
    /// A resend shows this receipt, so that the batch keeps its arrival.
    first: Receipt,
    /// With none, the batch is to be resent.
    holders: Vec<Holder>,
}

/// One ingester's copy of a kept batch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Held {
    pub place: BatchPlace,
    pub holder: Holder,
}

/// A kept batch that no ingester is known to hold.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Lost {
    pub place: BatchPlace,
    pub first: Receipt,
}

#[derive(Debug, Default)]
pub(crate) struct Kept {
    batches: BTreeMap<BatchPlace, KeptBatch>,
    records: u64,
    lost_batches: usize,
    unsaved: Changes,
    has_unsaved_receipts: bool,
}

impl BatchPlace {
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

impl Kept {
    /// Leaves out the batches whose files are gone, as after a run of the first release.
    pub(super) fn load(positions: &Positions, is_on_disk: impl Fn(Offset) -> bool) -> Self {
        let mut kept = Self::default();
        for (key, value) in positions.of_kind(Key::KEPT) {
            match (BatchPlace::of(key), KeptBatch::decode(value)) {
                (Ok(place), Ok(batch)) if is_on_disk(place.entry) => kept.insert(place, batch),
                _ => kept.unsaved.remove(key.clone()),
            }
        }
        kept
    }

    fn insert(&mut self, place: BatchPlace, batch: KeptBatch) {
        self.records += u64::from(batch.records);
        self.lost_batches += usize::from(batch.holders.is_empty());
        self.batches.insert(place, batch);
    }

    fn save(&mut self, place: BatchPlace, batch: KeptBatch) {
        self.unsaved.set(place.key(), |out| batch.encode(out));
        self.has_unsaved_receipts = true;
        self.insert(place, batch);
    }

    fn remove(&mut self, place: BatchPlace) -> Option<KeptBatch> {
        let batch = self.batches.remove(&place)?;
        self.records -= u64::from(batch.records);
        self.lost_batches -= usize::from(batch.holders.is_empty());
        self.unsaved.remove(place.key());
        Some(batch)
    }

    /// Keeps a batch that these ingesters have acknowledged.
    pub(super) fn keep(&mut self, place: BatchPlace, records: u32, holders: Vec<Holder>) {
        let earlier = self.remove(place).map(|batch| batch.first);
        if let Some(first) = holders.iter().map(|holder| holder.receipt).min() {
            self.save(place, KeptBatch { records, first: earlier.unwrap_or(first), holders });
        }
    }

    /// A lost batch has been resent. Without a holder, it needs no more keeping.
    pub(crate) fn note_resent(&mut self, place: BatchPlace, holder: Option<Holder>) {
        if let Some(records) = self.batches.get(&place).map(|batch| batch.records) {
            self.keep(place, records, Vec::from_iter(holder));
        }
    }

    /// Returns how many records the batch had, or 0 if it was not kept.
    pub(crate) fn release(&mut self, place: BatchPlace) -> u64 {
        self.remove(place).map_or(0, |batch| batch.records.into())
    }

    /// An ingester no longer holds its copy. Returns how many records are to be resent for that.
    pub(crate) fn lose(&mut self, Held { place, holder }: Held) -> u64 {
        let is_held = self.batches.get(&place).is_some_and(|it| it.holders.contains(&holder));
        let Some(mut batch) = is_held.then(|| self.remove(place)).flatten() else { return 0 };
        batch.holders.retain(|&other| other != holder);
        let lost_records = if batch.holders.is_empty() { batch.records.into() } else { 0 };
        self.save(place, batch);
        lost_records
    }

    pub(crate) fn held(&self) -> Vec<Held> {
        let copies = self.batches.iter().flat_map(|(&place, batch)| {
            batch.holders.iter().map(move |&holder| Held { place, holder })
        });
        copies.collect()
    }

    /// The oldest come first.
    pub(crate) fn lost(&self) -> Vec<Lost> {
        let lost = self.batches.iter().filter(|(_, batch)| batch.holders.is_empty());
        lost.map(|(&place, batch)| Lost { place, first: batch.first }).collect()
    }

    pub(crate) fn contains(&self, place: BatchPlace) -> bool {
        self.batches.contains_key(&place)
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

    pub(crate) fn oldest(&self) -> Option<BatchPlace> {
        self.batches.keys().next().copied()
    }

    pub(super) fn is_oldest_lost(&self) -> bool {
        self.batches.values().next().is_some_and(|batch| batch.holders.is_empty())
    }

    /// A release may wait for the next write, but a receipt should be saved soon.
    pub(super) fn has_unsaved_receipts(&self) -> bool {
        self.has_unsaved_receipts
    }

    pub(super) fn take_unsaved(&mut self) -> Changes {
        self.has_unsaved_receipts = false;
        std::mem::take(&mut self.unsaved)
    }
}
