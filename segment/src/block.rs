//! A block: records in ID order, as two sections.
//!
//! The text is stored apart from the description (IDs, sources and shapes), so
//! a count without a pattern reads no text.

use std::cell::RefCell;
use std::io;

use oklog_common::codec::{Malformed, Reader};
use oklog_common::disk::DiskFile;
use oklog_common::entries::Entries;
use oklog_common::file_format::FileError;
use oklog_common::id::IdRange;
use oklog_common::runs::{Runs, SourceIndex};
use oklog_common::time::TimeSpan;

use super::filter::Cells;
use super::footer::{BlockEntry, Footer};
use super::section::{Effort, Packed};
use super::stripe::Row;

thread_local! {
    static ENTRIES: RefCell<Entries> = RefCell::default();
}

/// A block that is not in a file yet.
pub(super) struct PackedBlock {
    pub ids: IdRange,
    pub arrivals: TimeSpan,
    pub records: u32,
    pub sources: Box<[SourceIndex]>,
    pub description: Packed,
    pub text: Packed,
    pub cells: Cells,
}

impl PackedBlock {
    /// Compresses `rows` into a block, and hashes its text. `rows` must be in ID order, and not
    /// empty.
    pub(super) fn new(
        rows: &[Row<'_>],
        footer: &Footer,
        effort: Effort,
        is_settled: bool,
    ) -> io::Result<Self> {
        let mut sources: Vec<_> = rows.iter().map(|row| row.source).collect();
        sources.dedup();
        sources.sort_unstable();
        sources.dedup();

        ENTRIES.with_borrow_mut(|entries| {
            entries.clear();
            let mut runs = Runs::default();
            let mut arrivals = TimeSpan::at(rows[0].arrived);
            for row in rows {
                let position = sources.partition_point(|&source| source < row.source);
                runs.push(row.id, SourceIndex(position as u32));
                entries.push(row.entry);
                arrivals = arrivals.union(TimeSpan::at(row.arrived));
            }
            let ids = runs.ids();
            let mut description = Vec::new();
            runs.encode(ids.first.time(), footer.base_counters(&sources), &mut description);
            entries.encode_shapes(&mut description);
            Ok(Self {
                ids,
                arrivals,
                records: entries.len(),
                sources: sources.into(),
                description: Packed::new(&description, effort)?,
                text: Packed::new(entries.text(), effort)?,
                cells: if is_settled {
                    Cells::with_words(entries.text())
                } else {
                    Cells::of(entries.text())
                },
            })
        })
    }
}

/// A block whose description has been read. Its text is read on demand.
pub struct OpenBlock<'a> {
    file: &'a dyn DiskFile,
    entry: &'a BlockEntry,
    /// The records' IDs and sources. The source indexes refer to [`BlockEntry::sources`].
    pub runs: Runs,
    shapes: Vec<u8>,
}

impl<'a> OpenBlock<'a> {
    pub(super) fn read(
        file: &'a dyn DiskFile,
        footer: &Footer,
        entry: &'a BlockEntry,
    ) -> Result<Self, FileError> {
        let description = entry.description.read(file, Vec::new())?;
        let mut reader = Reader::new(&description);
        let counters = footer.base_counters(&entry.sources);
        let runs = Runs::decode(&mut reader, entry.records, entry.ids.first.time(), counters)?;
        if runs.ids() != entry.ids {
            return Err(Malformed("a block's IDs are not the ones that the footer lists").into());
        }
        Ok(Self { file, entry, runs, shapes: reader.rest().to_vec() })
    }

    /// Reads the text, reusing the memory of `buffer`.
    pub fn entries(&self, buffer: Vec<u8>) -> Result<Entries, FileError> {
        let text = self.entry.text.read(self.file, buffer)?;
        Ok(Entries::assemble(text, self.entry.records, &mut Reader::new(&self.shapes))?)
    }
}
