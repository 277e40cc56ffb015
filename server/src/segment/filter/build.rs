//! Hashes blocks, and slices the filters of one stripe.

use oklog_common::pattern::Window;

use super::pages::{BuiltFilter, PageWriter};
use super::{CELLS, FilterEntry, KIND_WINDOWS, cell_of, further_cells_of, row_of};

/// Rows per distinct window that leave 40% of the bits set: 1 / -ln(0.6).
pub(super) const ROWS_PER_WINDOW: f64 = 1.96;
const MIN_ROWS: u32 = 64;
const STRIPE_COLUMNS: usize = 64;
/// Blocks share a filter only if the fullest has at most this many times the
/// windows of the emptiest, so that none is much too large or too small.
const SIZE_CLASS_RATIO: u32 = 2;

/// The cells that a block's windows hash to, a bit each.
#[derive(Debug)]
pub(in crate::segment) struct Cells {
    pub(super) words: Vec<u64>,
    /// An estimate of the distinct windows.
    pub(super) windows: u32,
}

impl Cells {
    pub(in crate::segment) fn of(text: &[u8]) -> Self {
        Self::marked_by(text, |words, window| mark(words, cell_of(window)))
    }

    /// With the further cells of [`KIND_WORDS`](super::KIND_WORDS).
    pub(in crate::segment) fn with_words(text: &[u8]) -> Self {
        Self::marked_by(text, |words, window| {
            mark(words, cell_of(window));
            if !window.has_digit() {
                further_cells_of(window).into_iter().for_each(|cell| mark(words, cell));
            }
        })
    }

    #[inline]
    fn marked_by(text: &[u8], mark: impl Fn(&mut Words, Window)) -> Self {
        // At a bit each, the cells fit the first cache, which outweighs reading a word to set one.
        let (mut words, mut rest) = ([0; CELLS / 64], text);
        // Eight windows a round, each loaded as a whole word.
        while let Some(round) = rest.first_chunk::<15>() {
            round.array_windows::<8>().for_each(|bytes| mark(&mut words, Window::leading(*bytes)));
            rest = &rest[8..];
        }
        Window::each_in(rest).for_each(|window| mark(&mut words, window));
        let set: u32 = words.iter().map(|word| word.count_ones()).sum();
        let clear_share = 1.0 - f64::from(set) / (CELLS + 1) as f64;
        Self { words: words.into(), windows: (-clear_share.ln() * CELLS as f64) as u32 }
    }
}

type Words = [u64; CELLS / 64];

#[inline]
fn mark(words: &mut Words, cell: usize) {
    words[cell / 64] |= 1 << (cell % 64);
}

/// A block, by its position in the footer, and its cells.
#[derive(Debug)]
pub(in crate::segment) struct BlockCells {
    pub block: u32,
    pub cells: Cells,
}

pub(in crate::segment) fn build_filters(mut blocks: Vec<BlockCells>) -> Vec<BuiltFilter> {
    blocks.sort_by_key(|block| block.cells.windows);
    let mut filters = Vec::new();
    let mut rest = &blocks[..];
    while let Some(emptiest) = rest.first() {
        let most = emptiest.cells.windows.max(MIN_ROWS) * SIZE_CLASS_RATIO;
        let class;
        (class, rest) = rest.split_at(rest.partition_point(|block| block.cells.windows <= most));
        let columns = class.len().div_ceil(class.len().div_ceil(STRIPE_COLUMNS));
        filters.extend(class.chunks(columns).map(build_filter));
    }
    filters
}

fn build_filter(columns: &[BlockCells]) -> BuiltFilter {
    let windows: f64 = columns.iter().map(|block| f64::from(block.cells.windows)).sum();
    let rows = (windows / columns.len() as f64 * ROWS_PER_WINDOW) as u32;
    let entry = FilterEntry {
        kind: KIND_WINDOWS,
        offset: 0,
        rows: rows.clamp(MIN_ROWS, CELLS as u32),
        blocks: columns.iter().map(|column| column.block).collect(),
    };

    let mut rows = vec![0u64; entry.rows as usize];
    for word in 0..CELLS / 64 {
        let mut square = [0; 64];
        for (line, column) in square.iter_mut().zip(columns) {
            *line = column.cells.words[word];
        }
        transpose(&mut square);
        for (bit, blocks) in square.into_iter().enumerate() {
            rows[row_of(word * 64 + bit, entry.rows)] |= blocks;
        }
    }

    let mut pages = PageWriter::new(entry);
    rows.into_iter().for_each(|row| pages.push_row(&[row]));
    pages.finish()
}

/// Mirrors a square of bits on its diagonal, by swapping ever smaller quarters.
pub(super) fn transpose(square: &mut [u64; 64]) {
    #[inline(always)]
    fn swap_quarters<const SIDE: usize>(square: &mut [u64; 64], low_halves: u64) {
        for pair in square.chunks_exact_mut(2 * SIDE) {
            let (upper, lower) = pair.split_at_mut(SIDE);
            for (upper, lower) in upper.iter_mut().zip(lower) {
                let difference = (*upper >> SIDE ^ *lower) & low_halves;
                *upper ^= difference << SIDE;
                *lower ^= difference;
            }
        }
    }
    swap_quarters::<32>(square, 0x0000_0000_ffff_ffff);
    swap_quarters::<16>(square, 0x0000_ffff_0000_ffff);
    swap_quarters::<8>(square, 0x00ff_00ff_00ff_00ff);
    swap_quarters::<4>(square, 0x0f0f_0f0f_0f0f_0f0f);
    swap_quarters::<2>(square, 0x3333_3333_3333_3333);
    swap_quarters::<1>(square, 0x5555_5555_5555_5555);
}
