//! Substring filters: which blocks can hold a pattern.
//!
//! Every five-byte window of a block's text sets one bit. The filters of many blocks are stored
//! bit-sliced, with a row per bit and a column per block, so one row answers for all of those
//! blocks: for a stripe at first, and for thousands of blocks once the segment has settled. Rows
//! are checksummed in small pages, so a search reads only a few pages, and a flipped bit cannot
//! hide a match.
//!
//! Format 2 indexes fewer and more telling windows, which [`tokens`] describes.
//!
//! A window hashes to one of 2^18 *cells*, and cells map in order onto the rows. So blocks can be
//! hashed before the number of rows is known, and that number can be chosen from how many cells
//! they set.

mod batch;
mod build;
mod pages;
mod probe;
mod tokens;
mod wide;

use std::ops::Range;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::pattern::{Matcher, Need, WINDOW_BYTES, Window};

pub use self::batch::BatchFilter;
pub(super) use self::build::{BlockCells, Cells, build_filters};
pub(super) use self::pages::BuiltFilter;
pub(super) use self::probe::Probe;
pub(super) use self::tokens::{Repeats, VALUE_WINDOW_BYTES};
pub(super) use self::wide::{FilterColumn, WideFilters};

/// The footer's number for the basic kind of filter, in which each window sets one cell.
const KIND_WINDOWS: u8 = 1;
/// The kind in which a window with no digit sets two more cells. A block has few such windows. A
/// short word such as `FATAL` has just one window, and a single cell would leave 40% of the blocks
/// to read.
const KIND_WORDS: u8 = 2;
/// The kind of format 2.
const KIND_TOKENS: u8 = 3;
const CELL_BITS: u32 = 18;
const CELLS: usize = 1 << CELL_BITS;
const PAGE_BITS: usize = 4096;
/// The most blocks in one filter. A row must fit in one page.
const MAX_COLUMNS: usize = PAGE_BITS;
const CHECKSUM_BYTES: usize = 4;

/// Multiply-shift hashing of the window's 40 bits.
#[inline]
fn hash(window: Window, multiplier: u64) -> usize {
    (window.to_bits().wrapping_mul(multiplier << (64 - 8 * WINDOW_BYTES)) >> (64 - CELL_BITS))
        as usize
}

#[inline]
fn cell_of(window: Window) -> usize {
    hash(window, 0x9e_3779_b97f)
}

#[inline]
fn further_cells_of(window: Window) -> [usize; 2] {
    [hash(window, 0xc2_b2ae_3d27), hash(window, 0x85_ebca_77c3)]
}

#[inline]
fn row_of(cell: usize, rows: u32) -> usize {
    ((cell as u64 * u64::from(rows)) >> CELL_BITS) as usize
}

/// The footer's entry for one bit-sliced filter: its kind, location, rows and blocks.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct FilterEntry {
    kind: u8,
    pub offset: u64,
    rows: u32,
    /// The block of each column, by its position in the footer.
    pub blocks: Vec<u32>,
}

impl FilterEntry {
    /// Whether this release can probe the filter. A filter of an unknown kind or an invalid size is
    /// ignored, and its blocks are read.
    pub(super) fn is_usable(&self) -> bool {
        [KIND_WINDOWS, KIND_WORDS, KIND_TOKENS].contains(&self.kind)
            && (1..=CELLS as u32).contains(&self.rows)
            && (1..=MAX_COLUMNS).contains(&self.blocks.len())
    }

    /// Returns the matcher's windows, in the width that this kind of filter indexes.
    pub(super) fn need_of<'a>(&self, matcher: &'a Matcher) -> &'a Need {
        if self.kind == KIND_TOKENS { matcher.wide_need() } else { matcher.need() }
    }

    /// As [`Self::need_of`], for a matcher of decoded text. Older kinds of filter cannot tell whether
    /// a block has escapes, so they rule nothing out.
    pub(super) fn decoded_need_of(&self, matcher: &Matcher) -> Need {
        match self.kind {
            KIND_TOKENS => tokens::need_with_escapes(matcher.wide_need()),
            _ => Need::default(),
        }
    }

    /// Whether the window is hex digits and letters, which few blocks have by chance.
    fn is_id_window(&self, window: Window) -> bool {
        let bytes = &window.to_bits().to_le_bytes()[..VALUE_WINDOW_BYTES];
        self.kind == KIND_TOKENS
            && bytes.iter().all(u8::is_ascii_hexdigit)
            && !bytes.iter().all(u8::is_ascii_digit)
    }

    /// Returns the rows that are set for every block that contains `window`.
    fn rows_of(&self, window: Window) -> impl Iterator<Item = usize> + use<> {
        let cells = match self.kind {
            KIND_TOKENS => tokens::cells_of(window),
            KIND_WORDS if !window.has_digit() => {
                [cell_of(window)].into_iter().chain(further_cells_of(window)).collect()
            }
            _ => vec![cell_of(window)],
        };
        let rows = self.rows;
        cells.into_iter().map(move |cell| row_of(cell, rows))
    }

    fn rows_per_page(&self) -> usize {
        PAGE_BITS / self.blocks.len()
    }

    pub(super) fn pages(&self) -> usize {
        (self.rows as usize).div_ceil(self.rows_per_page())
    }

    /// Returns the byte range of a page and its checksum, relative to [`Self::offset`].
    fn page_range(&self, page: usize) -> Range<usize> {
        let len = |rows: usize| (rows * self.blocks.len()).div_ceil(8) + CHECKSUM_BYTES;
        let full = self.rows_per_page();
        let start = page * len(full);
        start..start + len(full.min(self.rows as usize - page * full))
    }

    /// Returns the byte range of a page and its checksum, relative to the start of the file.
    fn page_file_range(&self, page: usize) -> Range<u64> {
        let range = self.page_range(page);
        let start = self.offset.min(u64::MAX / 2);
        start + range.start as u64..start + range.end as u64
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_u8(self.kind);
        out.put_varint(self.offset);
        out.put_varint(self.rows);
        out.put_len(self.blocks.len());
        self.blocks.iter().for_each(|&block| out.put_varint(block));
    }

    pub(super) fn decode(reader: &mut Reader<'_>, block_count: usize) -> Result<Self, Malformed> {
        let entry = Self {
            kind: reader.u8()?,
            offset: reader.varint()?,
            rows: reader.varint()?,
            blocks: reader.list(Reader::varint)?,
        };
        if entry.blocks.iter().any(|&block| block as usize >= block_count) {
            return Err(Malformed("a filter names a block that is not listed"));
        }
        Ok(entry)
    }
}
