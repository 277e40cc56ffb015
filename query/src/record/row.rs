//! The values of one record's fields.

use crate::condition::Slot;
use crate::level::Level;
use crate::name::FieldName;

#[derive(Clone, Copy, Debug, Default)]
struct Cell {
    /// The number of the record whose value this is, so that cells need not be cleared.
    record: u64,
    start: u32,
    end: u32,
}

/// The values that a reader has found in its current record.
///
/// The slots are those of the plan, then those that the caller asked for, and then one for each key
/// that has been seen, if the reader lists all fields.
#[derive(Debug, Default)]
pub struct Row {
    pub(super) names: Vec<FieldName>,
    /// The slot of each field that the caller asked for.
    pub(super) asked: Vec<Slot>,
    pub(super) first_listed: usize,
    /// The record has a field that is not listed, because too many keys have been seen.
    pub(crate) has_unlisted: bool,
    pub(super) level_field: Option<Level>,
    pub(super) level_word: Option<Level>,
    /// The listed slots that are no longer wanted at all, until the reader has noted that.
    pub(super) dropped: Vec<Slot>,
    cells: Vec<Cell>,
    /// For each slot, whether only its presence is of interest.
    is_muted: Vec<bool>,
    listed: Vec<Slot>,
    bytes: Vec<u8>,
    record: u64,
}

impl Row {
    /// Makes room for the slots of all `names`.
    pub(super) fn grow(&mut self) {
        self.cells.resize(self.names.len(), Cell::default());
        self.is_muted.resize(self.names.len(), false);
    }

    #[inline]
    pub(super) fn clear(&mut self) {
        self.record += 1;
        (self.level_field, self.level_word, self.has_unlisted) = (None, None, false);
        self.bytes.clear();
        self.listed.clear();
    }

    #[inline]
    pub(crate) fn is_muted(&self, slot: Slot) -> bool {
        self.is_muted[slot.0]
    }

    /// Gives the slot the value that `write` appends, unless the slot has a value already.
    #[inline]
    pub(super) fn fill(&mut self, slot: Slot, write: impl FnOnce(&mut Vec<u8>)) {
        if self.cells[slot.0].record == self.record {
            return;
        }
        let start = self.bytes.len() as u32;
        if !self.is_muted[slot.0] {
            write(&mut self.bytes);
        }
        self.cells[slot.0] = Cell { record: self.record, start, end: self.bytes.len() as u32 };
        if slot.0 >= self.first_listed {
            self.listed.push(slot);
        }
    }

    #[inline]
    pub(super) fn set(&mut self, slot: Slot, value: &[u8]) {
        self.fill(slot, |bytes| bytes.extend_from_slice(value));
    }

    #[inline]
    pub(crate) fn at(&self, slot: Slot) -> Option<&[u8]> {
        let cell = self.cells[slot.0];
        (cell.record == self.record).then(|| &self.bytes[cell.start as usize..cell.end as usize])
    }

    /// Returns the value of the field at `index` among those that the reader was asked for.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.at(self.asked[index])
    }

    /// Returns the slots of all the record's fields, if the reader lists them.
    pub(crate) fn listed(&self) -> &[Slot] {
        &self.listed
    }

    pub(crate) fn name(&self, slot: Slot) -> &FieldName {
        &self.names[slot.0]
    }

    /// From the next record on, a listed field's value is empty, which saves reading it.
    pub(crate) fn mute(&mut self, slot: Slot) {
        self.is_muted[slot.0] = true;
    }

    /// As [`Self::mute`], and the reader may stop listing the field.
    pub(crate) fn drop_field(&mut self, slot: Slot) {
        self.mute(slot);
        self.dropped.push(slot);
    }
}
