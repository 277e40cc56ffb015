//! The values of one record's fields.

use std::ops::Range;

use crate::condition::Slot;
use crate::level::Level;
use crate::name::FieldName;
use crate::text::Syntax;

/// Where a row's values lie, by how long they last.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Buffer {
    #[default]
    Record,
    Block,
    /// Text from wordings, which later blocks have too. It starts with [`Span::ANY_VALUE`].
    Constants,
}

/// Some text in one of a row's buffers.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Span {
    buffer: Buffer,
    start: u32,
    end: u32,
}

impl Span {
    /// What stands for a column's value in the text from which a pattern is made: `0`.
    pub(super) const ANY_VALUE: Self = Self { buffer: Buffer::Constants, start: 0, end: 1 };

    #[inline]
    pub(super) fn len(self) -> usize {
        self.range().len()
    }

    #[inline]
    pub(super) fn part(self, within: Range<usize>) -> Self {
        Self {
            start: self.start + within.start as u32,
            end: self.start + within.end as u32,
            ..self
        }
    }

    #[inline]
    fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

/// Identifies a value that many records of one reader have. Equal values may have several.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ConstantId {
    generation: u32,
    start: u32,
    end: u32,
}

impl ConstantId {
    /// Returns a number below 256, which tends to differ between constants.
    #[inline]
    pub(crate) fn digest(self) -> usize {
        (self.start.wrapping_mul(0x9e37_79b9) >> 24) as usize
    }
}

#[derive(Clone, Copy, Debug, Default)]
struct Cell {
    /// The number of the record whose value this is, so that cells need not be cleared.
    record: u64,
    value: Span,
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
    buffers: [Vec<u8>; 3],
    record: u64,
    /// How often the constants have been forgotten.
    pub(super) generation: u32,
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
        self.buffer(Buffer::Record).clear();
        self.listed.clear();
    }

    #[inline]
    pub(crate) fn is_muted(&self, slot: Slot) -> bool {
        self.is_muted[slot.0]
    }

    /// Gives the slot the value that `write` appends, unless the slot has a value already.
    #[inline]
    pub(super) fn fill(&mut self, slot: Slot, write: impl FnOnce(&mut Vec<u8>)) {
        if self.cells[slot.0].record != self.record {
            let is_muted = self.is_muted[slot.0];
            let value = self.write(Buffer::Record, |bytes| _ = (!is_muted).then(|| write(bytes)));
            self.set_span(slot, value);
        }
    }

    /// Gives the slot a value, unless it has one already.
    #[inline]
    pub(super) fn set_span(&mut self, slot: Slot, value: Span) {
        let cell = &mut self.cells[slot.0];
        if cell.record != self.record {
            *cell = Cell { record: self.record, value };
            if slot.0 >= self.first_listed {
                self.listed.push(slot);
            }
        }
    }

    #[inline]
    pub(super) fn buffer(&mut self, buffer: Buffer) -> &mut Vec<u8> {
        &mut self.buffers[buffer as usize]
    }

    #[inline]
    pub(super) fn text(&self, span: Span) -> &[u8] {
        &self.buffers[span.buffer as usize][span.range()]
    }

    /// Returns the text that `write` appends to the buffer.
    #[inline]
    fn write(&mut self, buffer: Buffer, write: impl FnOnce(&mut Vec<u8>)) -> Span {
        let bytes = self.buffer(buffer);
        let start = bytes.len() as u32;
        write(bytes);
        Span { buffer, start, end: bytes.len() as u32 }
    }

    pub(super) fn store(&mut self, buffer: Buffer, text: &[u8]) -> Span {
        self.write(buffer, |bytes| bytes.extend_from_slice(text))
    }

    /// Copies two texts, neither of which is the record's own, to the block's buffer.
    pub(super) fn joined(&mut self, first: Span, second: Span) -> Span {
        let [_, block, constants] = &mut self.buffers;
        let start = block.len() as u32;
        for span in [first, second] {
            match span.buffer {
                Buffer::Constants => block.extend_from_slice(&constants[span.range()]),
                Buffer::Block | Buffer::Record => block.extend_from_within(span.range()),
            }
        }
        Span { buffer: Buffer::Block, start, end: block.len() as u32 }
    }

    /// Returns the value that `written` stands for.
    #[inline]
    pub(super) fn decoded(&mut self, written: Span, syntax: Syntax) -> Span {
        if syntax.is_literal(self.text(written)) {
            return written;
        }
        self.decoded_copy(written, syntax)
    }

    #[cold]
    fn decoded_copy(&mut self, written: Span, syntax: Syntax) -> Span {
        let written = self.text(written).to_vec();
        self.write(Buffer::Block, |bytes| syntax.decode(&written, bytes))
    }

    #[inline]
    pub(super) fn set(&mut self, slot: Slot, value: &[u8]) {
        self.fill(slot, |bytes| bytes.extend_from_slice(value));
    }

    #[inline]
    pub(crate) fn at(&self, slot: Slot) -> Option<&[u8]> {
        let cell = self.cells[slot.0];
        (cell.record == self.record).then(|| self.text(cell.value))
    }

    /// Returns the value of the field at `index` among those that the reader was asked for.
    #[inline]
    pub fn get(&self, index: usize) -> Option<&[u8]> {
        self.at(self.asked[index])
    }

    /// Identifies the value that [`Self::get`] returns, if it comes from a wording.
    #[inline]
    pub(crate) fn constant_id(&self, index: usize) -> Option<ConstantId> {
        let Cell { record, value: Span { buffer, start, end } } = self.cells[self.asked[index].0];
        let is_constant = record == self.record && buffer == Buffer::Constants;
        is_constant.then_some(ConstantId { generation: self.generation, start, end })
    }

    /// Returns the slots of all the record's fields, if the reader lists them.
    pub(crate) fn listed(&self) -> &[Slot] {
        &self.listed
    }

    pub(crate) fn name(&self, slot: Slot) -> &FieldName {
        &self.names[slot.0]
    }

    /// From the next record on, a listed field's value may be wrong, which saves reading it.
    pub(crate) fn mute(&mut self, slot: Slot) {
        self.is_muted[slot.0] = true;
    }

    /// As [`Self::mute`], and the reader may stop listing the field.
    pub(crate) fn drop_field(&mut self, slot: Slot) {
        self.mute(slot);
        self.dropped.push(slot);
    }
}
