//! Writes a segment, a stripe at a time.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use oklog_common::disk::DiskFile;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::runs::SourceIndex;
use oklog_common::source::Source;
use oklog_common::time::{TimeSpan, UnixMillis};
use rayon::prelude::*;

use super::FORMAT;
use super::batch_table::BatchTable;
use super::block::PackedBlock;
use super::filter::{BlockCells, build_filters};
use super::footer::{BlockEntry, Footer, SourceEntry};
use super::section::{Packed, Section};
use super::stripe::{DecodedBatch, Layout, Row, arrange};
use super::trailer::Trailer;

/// Past these a segment is full: its tables are held in memory whole.
const FULL_SOURCE_BYTES: usize = 16 << 20;
const FULL_BATCH_ROWS: usize = 1 << 19;
const FULL_BLOCKS: usize = 1 << 14;
const WRITE_BUFFER_BYTES: usize = 1 << 20;

pub(crate) struct SegmentWriter {
    file: Box<dyn DiskFile>,
    layout: Layout,
    /// Bytes that follow the `written` ones.
    buffer: Vec<u8>,
    written: u64,
    footer: Footer,
    source_indexes: HashMap<Arc<Source>, SourceIndex>,
    source_bytes: usize,
    batch_table: BatchTable,
}

impl SegmentWriter {
    pub(crate) fn new(file: Box<dyn DiskFile>, layout: Layout) -> Self {
        Self {
            file,
            layout,
            buffer: FORMAT.wrap(&[]),
            written: 0,
            footer: Footer::default(),
            source_indexes: HashMap::new(),
            source_bytes: 0,
            batch_table: BatchTable::default(),
        }
    }

    /// Whether further stripes belong in another segment.
    pub(crate) fn is_full(&self) -> bool {
        self.source_bytes >= FULL_SOURCE_BYTES
            || self.batch_table.len() >= FULL_BATCH_ROWS
            || self.footer.blocks.len() >= FULL_BLOCKS
    }

    /// Sorts, compresses and indexes the batches' records, on the current thread pool.
    pub(crate) fn add_stripe(&mut self, batches: &[DecodedBatch]) -> io::Result<()> {
        let records = batches.iter().map(|decoded| decoded.batch.entries.len() as usize).sum();
        let mut rows = Vec::with_capacity(records);
        for decoded in batches {
            self.batch_table.add(decoded);
            self.add_rows(decoded, &mut rows);
        }
        let ranges = arrange(&mut rows, &self.footer, self.layout);
        for row in &rows {
            let entry = &mut self.footer.sources[row.source.get()];
            entry.records += 1;
            entry.text_bytes += row.text_len() as u64;
            entry.times = entry.times.union(TimeSpan::at(row.id.time()));
        }

        let pack = |range| PackedBlock::new(&rows[range], &self.footer);
        let blocks: Vec<_> = ranges.into_par_iter().map(pack).collect::<io::Result<_>>()?;
        let cells =
            blocks.into_iter().map(|block| self.add_block(block)).collect::<io::Result<_>>()?;
        for mut filter in build_filters(cells) {
            filter.entry.offset = self.append(&filter.pages)?;
            self.footer.filters.push(filter.entry);
        }
        Ok(())
    }

    fn add_rows<'a>(&mut self, decoded: &'a DecodedBatch, rows: &mut Vec<Row<'a>>) {
        let batch = &decoded.batch;
        let mut indexes = vec![None; batch.sources.len()];
        for (record, entry) in batch.runs.records().zip(batch.entries.iter()) {
            let local = record.source.get();
            let source = *indexes[local]
                .get_or_insert_with(|| self.index_of(&batch.sources[local], record.first));
            rows.push(Row { id: record.first, arrived: decoded.arrival.time, source, entry });
        }
    }

    fn index_of(&mut self, source: &Arc<Source>, first_id: RecordId) -> SourceIndex {
        *self.source_indexes.entry(Arc::clone(source)).or_insert_with(|| {
            self.source_bytes += size_of::<SourceEntry>() + source.encoded_len_bound();
            self.footer.sources.push(SourceEntry {
                source: Arc::clone(source),
                base_counter: first_id.counter(),
                records: 0,
                text_bytes: 0,
                times: TimeSpan::at(first_id.time()),
            });
            SourceIndex(self.footer.sources.len() as u32 - 1)
        })
    }

    fn add_block(&mut self, block: PackedBlock) -> io::Result<BlockCells> {
        let entry = BlockEntry {
            ids: block.ids,
            arrivals: block.arrivals,
            records: block.records,
            sources: block.sources,
            description: self.append_section(&block.description)?,
            text: self.append_section(&block.text)?,
        };
        self.footer.blocks.push(entry);
        Ok(BlockCells { block: self.footer.blocks.len() as u32 - 1, cells: block.cells })
    }

    fn append_section(&mut self, packed: &Packed) -> io::Result<Section> {
        let offset = self.append(&packed.stored)?;
        Ok(Section { offset, stored_len: packed.stored.len() as u32, raw_len: packed.raw_len })
    }

    /// Returns the offset of the bytes.
    fn append(&mut self, bytes: &[u8]) -> io::Result<u64> {
        if self.buffer.len() >= WRITE_BUFFER_BYTES {
            self.write_buffer()?;
        }
        let offset = self.written + self.buffer.len() as u64;
        self.buffer.extend_from_slice(bytes);
        Ok(offset)
    }

    fn write_buffer(&mut self) -> io::Result<()> {
        self.file.write_all_at(&self.buffer, self.written)?;
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    /// Ends the file and syncs it.
    pub(crate) fn finish(mut self) -> io::Result<()> {
        let batch_table = Packed::new(&std::mem::take(&mut self.batch_table).encode())?;
        let batch_table = self.append_section(&batch_table)?;
        let footer = self.append_section(&Packed::new(&self.footer.encode())?)?;
        let blocks = || self.footer.blocks.iter();
        let arrivals = blocks().map(|block| block.arrivals).reduce(TimeSpan::union);
        let trailer = Trailer {
            ids: blocks().fold(IdRange::EMPTY, |ids, block| ids.union(block.ids)),
            arrivals: arrivals.unwrap_or(TimeSpan::at(UnixMillis::MIN)),
            records: blocks().map(|block| u64::from(block.records)).sum(),
            text_bytes: blocks().map(|block| u64::from(block.text.raw_len)).sum(),
            batch_table,
            footer,
        };
        self.append(&trailer.encode())?;
        self.write_buffer()?;
        self.file.sync()
    }
}
