//! Builds filters that span stripes, so that a settled segment is probed with few reads.
//!
//! Each block is assigned to one of a few size classes as it comes. Its column is buffered, at that
//! class's number of rows, until the filters are written.

use std::collections::BTreeMap;

use super::build::{BlockCells, ROWS_PER_WINDOW, transpose};
use super::pages::{BuiltFilter, PageWriter};
use super::{CELLS, FilterEntry, KIND_WORDS, MAX_COLUMNS, row_of};

/// All buffered columns are written once together they reach this size.
const MAX_WAITING_BYTES: usize = 24 << 20;
/// The number of rows in each size class. Classes are close together at the usual block sizes, and
/// far apart at small sizes, where spare rows cost little.
const CLASSES: [u32; 10] =
    [1 << 9, 1 << 12, 1 << 14, 1 << 15, 3 << 14, 1 << 16, 3 << 15, 1 << 17, 3 << 16, CELLS as u32];

#[derive(Default)]
pub(crate) struct WideFilters {
    by_rows: BTreeMap<u32, Vec<Column>>,
    bytes: usize,
}

struct Column {
    block: u32,
    /// A bit for each row.
    words: Vec<u64>,
}

impl WideFilters {
    /// Buffers a block's column. Returns the filters to write if a class or the buffer is full, and
    /// otherwise none.
    pub(crate) fn add(&mut self, block: &BlockCells) -> Vec<BuiltFilter> {
        // A class may be a little too small, which leaves up to 45% of the bits set.
        let wanted = f64::from(block.cells.windows) * ROWS_PER_WINDOW * 0.85;
        let rows =
            CLASSES.into_iter().find(|&rows| f64::from(rows) >= wanted).unwrap_or(CELLS as u32);
        let mut words = vec![0; rows as usize / 64];
        for (index, &word) in block.cells.words.iter().enumerate() {
            let mut left = word;
            while left != 0 {
                let row = row_of(index * 64 + left.trailing_zeros() as usize, rows);
                words[row / 64] |= 1 << (row % 64);
                left &= left - 1;
            }
        }
        self.bytes += rows as usize / 8;
        let class = self.by_rows.entry(rows).or_default();
        class.push(Column { block: block.block, words });
        if class.len() == MAX_COLUMNS || self.bytes >= MAX_WAITING_BYTES {
            self.take()
        } else {
            Vec::new()
        }
    }

    pub(crate) fn take(&mut self) -> Vec<BuiltFilter> {
        let classes = std::mem::take(self).by_rows.into_iter();
        classes.map(|(rows, columns)| slice(rows, &columns)).collect()
    }
}

fn slice(rows: u32, columns: &[Column]) -> BuiltFilter {
    let blocks = columns.iter().map(|column| column.block).collect();
    let mut pages = PageWriter::new(FilterEntry { kind: KIND_WORDS, offset: 0, rows, blocks });
    let row_words = columns.len().div_ceil(64);
    let mut band = vec![0; 64 * row_words];
    for word in 0..rows as usize / 64 {
        for (group, columns) in columns.chunks(64).enumerate() {
            let mut square = [0; 64];
            square.iter_mut().zip(columns).for_each(|(line, column)| *line = column.words[word]);
            transpose(&mut square);
            band.chunks_mut(row_words).zip(square).for_each(|(row, bits)| row[group] = bits);
        }
        band.chunks(row_words).for_each(|row| pages.push_row(row));
    }
    pages.finish()
}
