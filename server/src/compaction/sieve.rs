//! Finds the repeats among some segments, by their batch tables.

use std::sync::Arc;

use anyhow::Context;
use oklog_common::file_format::FileError;
use oklog_common::id::RecordId;
use oklog_common::time::{TimeSpan, UnixMillis};

use crate::arrival::Arrival;
use crate::segment::{BatchRow, BatchTable};
use crate::store::StoredSegment;

/// What becomes of a batch. A later fate wins over an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Fate {
    Kept,
    /// Its records go, and its row stays.
    Noted,
    Dropped,
}

#[derive(Clone, Copy, Debug)]
struct RowState {
    fate: Fate,
    /// It is scattered, or another row has some of its counters, so a counter does not tell whose record it is.
    /// Its records are then kept, and only those with equal IDs are merged.
    is_ambiguous: bool,
    /// Where its records are in [`Sieve::seen`].
    first_bit: u64,
}

#[derive(Debug)]
pub(crate) struct Sieve {
    table: BatchTable,
    states: Vec<RowState>,
    sealed: Option<TimeSpan>,
    /// A bit for each record. It grows as it is used.
    seen: Vec<u64>,
    /// The row of the last record, which is likely that of the next.
    last_row: usize,
}

impl Sieve {
    pub(crate) fn of(inputs: &[Arc<StoredSegment>]) -> anyhow::Result<Self> {
        let mut rows = Vec::new();
        for input in inputs {
            let table = input.batch_table().inspect_err(|error| input.note_error(error));
            rows.extend_from_slice(
                table.with_context(|| format!("cannot read {}", input.path.display()))?.rows(),
            );
        }
        let table = BatchTable::new(rows);
        let (mut states, mut reach, mut first_bit) = (Vec::new(), 0, 0);
        for (index, row) in table.rows().iter().enumerate() {
            let (counters, next) = (row.batch.counters(), table.rows().get(index + 1));
            let is_ambiguous = row.batch.is_scattered
                || counters.start < reach
                || next.is_some_and(|next| next.batch.counters().start < counters.end);
            states.push(RowState { fate: Fate::Kept, is_ambiguous, first_bit });
            (reach, first_bit) =
                (reach.max(counters.end), first_bit + u64::from(row.batch.records));
        }
        let sealed = inputs.iter().map(|input| input.trailer.sealed).reduce(TimeSpan::union);
        Ok(Self { table, states, sealed, seen: Vec::new(), last_row: 0 })
    }

    /// For each batch that `other` has too, `decide` gets the arrival here and the one there.
    /// True if any was not kept.
    pub(crate) fn yield_to(
        &mut self,
        other: &StoredSegment,
        decide: impl Fn(Arrival, Arrival) -> Fate,
    ) -> Result<bool, FileError> {
        if !self.sealed.is_some_and(|sealed| sealed.overlaps(other.trailer.sealed)) {
            return Ok(false);
        }
        let (others, mut has_yielded) = (other.batch_table()?, false);
        for (row, state) in self.table.rows().iter().zip(&mut self.states) {
            let fate = others
                .arrival_of(&row.batch)
                .map_or(Fate::Kept, |there| decide(row.arrival, there));
            state.fate = state.fate.max(fate);
            has_yielded |= fate != Fate::Kept;
        }
        Ok(has_yielded)
    }

    pub(crate) fn drop_where(&mut self, is_dropped: impl Fn(&BatchRow) -> bool) {
        for (row, state) in self.table.rows().iter().zip(&mut self.states) {
            if is_dropped(row) {
                state.fate = Fate::Dropped;
            }
        }
    }

    pub(crate) fn drops_all(&self) -> bool {
        self.states.iter().all(|state| state.fate == Fate::Dropped)
    }

    pub(crate) fn drops_any(&self) -> bool {
        self.drops_all() || self.kept_rows().count() < self.states.len()
    }

    /// `None` if there is nothing to write.
    pub(crate) fn first_arrival(&self) -> Option<UnixMillis> {
        self.kept_rows().map(|row| row.arrival.time).min().filter(|_| !self.drops_all())
    }

    pub(super) fn kept_rows(&self) -> impl Iterator<Item = BatchRow> {
        let rows = self.table.rows().iter().zip(&self.states);
        rows.filter(|(_, state)| state.fate != Fate::Dropped || state.is_ambiguous)
            .map(|(row, _)| *row)
    }

    /// The record's row, if it has one, and whether this is the copy to keep.
    pub(super) fn pass(&mut self, id: RecordId) -> Option<(&BatchRow, bool)> {
        let rows = self.table.rows();
        if !rows.get(self.last_row).is_some_and(|row| row.batch.holds(id)) {
            self.last_row = self.table.position_of(id)?;
        }
        let (row, state) = (&rows[self.last_row], self.states[self.last_row]);
        if state.is_ambiguous || state.fate != Fate::Kept {
            return Some((row, state.is_ambiguous));
        }
        let bit = state.first_bit + (id.counter().get() - row.batch.first_counter.get()) as u64;
        let (word, mask) = ((bit / 64) as usize, 1 << (bit % 64));
        if self.seen.len() <= word {
            self.seen.resize(word + 1, 0);
        }
        let is_first = self.seen[word] & mask == 0;
        self.seen[word] |= mask;
        Some((row, is_first))
    }
}
