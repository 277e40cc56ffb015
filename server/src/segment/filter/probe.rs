//! Asks a stored filter which of its blocks can meet a pattern's need.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use oklog_common::codec::strip_checksum;
use oklog_common::disk::DiskFile;
use oklog_common::file_format::FileError;
use oklog_common::pattern::{Need, Window};

use super::{FilterEntry, cell_of, row_of};

/// Reads the pages of one usable filter, each at most once.
pub(in crate::segment) struct Probe<'a> {
    entry: &'a FilterEntry,
    file: &'a dyn DiskFile,
    pages: HashMap<usize, Vec<u8>>,
}

impl<'a> Probe<'a> {
    pub(in crate::segment) fn new(entry: &'a FilterEntry, file: &'a dyn DiskFile) -> Self {
        Self { entry, file, pages: HashMap::new() }
    }

    /// Of the columns set in `candidates`, those that may meet `need`.
    pub(in crate::segment) fn narrow(
        &mut self,
        need: &Need,
        candidates: u64,
    ) -> Result<u64, FileError> {
        if candidates == 0 {
            return Ok(0);
        }
        match need {
            Need::Window(window) => Ok(candidates & self.row(*window)?),
            Need::All(parts) => {
                parts.iter().try_fold(candidates, |left, part| self.narrow(part, left))
            }
            Need::Any(parts) => parts
                .iter()
                .try_fold(0, |passed, part| Ok(passed | self.narrow(part, candidates & !passed)?)),
        }
    }

    /// Bits past the last column belong to the next row.
    fn row(&mut self, window: Window) -> Result<u64, FileError> {
        let row = row_of(cell_of(window), self.entry.rows);
        let rows_per_page = self.entry.rows_per_page();
        let first_bit = row % rows_per_page * self.entry.blocks.len();
        let page = match self.pages.entry(row / rows_per_page) {
            Entry::Occupied(cached) => cached.into_mut(),
            Entry::Vacant(slot) => {
                slot.insert(read_page(self.entry, self.file, row / rows_per_page)?)
            }
        };
        let bytes = page[first_bit / 8..].iter().take(9);
        let bits = bytes.rev().fold(0u128, |bits, &byte| bits << 8 | u128::from(byte));
        Ok((bits >> (first_bit % 8)) as u64)
    }

    pub(in crate::segment) fn verify(&self) -> Result<(), FileError> {
        (0..self.entry.pages())
            .try_for_each(|page| read_page(self.entry, self.file, page).map(drop))
    }
}

fn read_page(entry: &FilterEntry, file: &dyn DiskFile, page: usize) -> Result<Vec<u8>, FileError> {
    let range = entry.page_range(page);
    let bytes = file.read_vec_at(entry.offset.saturating_add(range.start as u64), range.len())?;
    strip_checksum(&bytes)?;
    Ok(bytes)
}
