//! Reads a block, which holds records in ID order. Each part is read when it is first needed.

use std::cell::Cell;

use oklog_common::codec::{Malformed, Reader};
use oklog_common::disk::DiskFile;
use oklog_common::entries::Entries;
use oklog_common::file_format::FileError;
use oklog_common::runs::Runs;

use super::block_entry::BlockEntry;
use super::columns::{ColumnBlock, Extents, Head, Tree};
use super::description::Description;
use super::footer::Footer;
use super::packing::PackedText;

const MISCOUNTED: Malformed = Malformed("a block's text does not hold the records that it claims");

thread_local! {
    static HEAD_BYTES: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub struct Block<'a> {
    file: &'a dyn DiskFile,
    footer: &'a Footer,
    pub(super) entry: &'a BlockEntry,
    description: Option<Description>,
    /// The records' shapes, with no text.
    shapes: Option<Entries>,
    head: Option<Head>,
    extents: Extents<'a>,
}

/// Returns the content of `slot`, which `load` provides the first time.
fn loaded<T>(
    slot: &mut Option<T>,
    load: impl FnOnce() -> Result<T, FileError>,
) -> Result<&mut T, FileError> {
    match slot {
        Some(value) => Ok(value),
        None => Ok(slot.insert(load()?)),
    }
}

impl<'a> Block<'a> {
    pub(super) fn new(file: &'a dyn DiskFile, footer: &'a Footer, entry: &'a BlockEntry) -> Self {
        let extents = Extents::new(file, entry.streams());
        Self { file, footer, entry, description: None, shapes: None, head: None, extents }
    }

    /// Returns the records' IDs and sources. The source indexes refer to [`BlockEntry::sources`].
    pub fn runs(&mut self) -> Result<&Runs, FileError> {
        Ok(&self.description()?.runs)
    }

    pub(super) fn description(&mut self) -> Result<&mut Description, FileError> {
        let Self { file, footer, entry, .. } = *self;
        loaded(&mut self.description, || {
            let pages = footer.sources.unread_pages(&entry.sources);
            file.prefetch(&mut pages.chain([entry.description.range()]));
            let base_counter =
                |&source| Ok(footer.sources.entry(file, source)?.totals.base_counter);
            let counters =
                entry.sources.iter().map(base_counter).collect::<Result<_, FileError>>()?;
            let bytes = entry.description.read(file, Vec::new())?;
            Ok(Description::decode(&bytes, footer.format, entry, counters)?)
        })
    }

    /// Returns all records, reusing the memory of `buffer`.
    pub fn entries(&mut self, mut buffer: Vec<u8>) -> Result<Entries, FileError> {
        if self.entry.has_columns() {
            self.columns()?.rebuild(None, &mut buffer)?;
        } else {
            buffer = self.entry.body.read(self.file, buffer)?;
        }
        self.assemble(buffer)
    }

    /// Returns the records at the ascending `positions`, reusing the memory of `buffer`. The block
    /// must have columns.
    pub fn entries_at(
        &mut self,
        positions: &[u32],
        mut buffer: Vec<u8>,
    ) -> Result<Entries, FileError> {
        if positions.len() == self.entry.records as usize {
            return self.entries(buffer);
        }
        let lines = if self.head()?.lines() == self.entry.records {
            positions.to_vec()
        } else {
            let firsts = self.first_lines()?;
            positions.iter().flat_map(|&at| firsts[at as usize]..firsts[at as usize + 1]).collect()
        };
        self.columns()?.rebuild(Some(&lines), &mut buffer)?;
        Ok(self.shapes()?.select(positions, buffer))
    }

    /// Returns the block's tree. The block must have columns.
    pub fn tree(&mut self) -> Result<Tree<'_>, FileError> {
        let records = self.entry.records;
        let has_long_records = self.head()?.lines() != records;
        let first_lines = has_long_records.then(|| self.first_lines()).transpose()?;
        Ok(Tree::new(self.columns()?, records, first_lines))
    }

    pub fn records(&self) -> u32 {
        self.entry.records
    }

    fn assemble(&mut self, text: Vec<u8>) -> Result<Entries, FileError> {
        let records = self.entry.records;
        Ok(Entries::assemble(text, records, &mut Reader::new(&self.description()?.shapes))?)
    }

    fn shapes(&mut self) -> Result<&Entries, FileError> {
        match self.shapes.take() {
            Some(shapes) => Ok(self.shapes.insert(shapes)),
            None => self.assemble(Vec::new()).map(|shapes| &*self.shapes.insert(shapes)),
        }
    }

    /// Returns the number of each record's first line, and then the number of lines.
    pub(super) fn first_lines(&mut self) -> Result<Vec<u32>, FileError> {
        let (mut firsts, mut lines) = (vec![0], 0u32);
        firsts.extend(self.shapes()?.line_counts().map(|count| {
            lines = lines.saturating_add(count);
            lines
        }));
        if lines == self.head()?.lines() { Ok(firsts) } else { Err(MISCOUNTED.into()) }
    }

    pub(super) fn head(&mut self) -> Result<&Head, FileError> {
        let Self { file, entry, .. } = *self;
        Ok(loaded(&mut self.head, || read_head(file, entry))?)
    }

    pub(super) fn columns(&mut self) -> Result<ColumnBlock<'_>, FileError> {
        let Self { file, entry, .. } = *self;
        Ok(ColumnBlock::new(loaded(&mut self.head, || read_head(file, entry))?, &self.extents))
    }

    /// Frees what was read of the columns.
    pub(super) fn release_columns(&mut self) {
        (self.head, self.extents) = (None, Extents::new(self.file, self.entry.streams()));
    }

    /// Reads the text as it is stored, and checks its checksums.
    pub(super) fn packed_text(&mut self) -> Result<PackedText, FileError> {
        let Self { file, entry, .. } = *self;
        let mut streams = Vec::new();
        if entry.has_columns() {
            let head = loaded(&mut self.head, || read_head(file, entry))?;
            streams.extend_from_slice(self.extents.verified(head)?);
        }
        let body = self.entry.body.read_packed(self.file)?;
        Ok(PackedText { body, streams, text_bytes: self.entry.text_bytes })
    }

    /// Checks every checksum of the block, without rebuilding its text.
    pub fn verify(&mut self) -> Result<(), FileError> {
        self.shapes()?;
        self.packed_text().map(drop)
    }
}

fn read_head(file: &dyn DiskFile, entry: &BlockEntry) -> Result<Head, FileError> {
    let bytes = entry.body.read(file, HEAD_BYTES.take())?;
    let head = Head::decode(&bytes, entry.text_bytes);
    HEAD_BYTES.set(bytes);
    Ok(head?)
}
