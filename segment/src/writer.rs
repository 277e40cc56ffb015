//! Writes a segment, a stripe at a time.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use oklog_common::disk::DiskFile;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::runs::SourceIndex;
use oklog_common::source::Source;
use oklog_common::time::TimeSpan;
use rayon::prelude::*;

use super::FORMAT;
use super::batch_table::{BatchRow, BatchTable};
use super::block::PackedBlock;
use super::filter::{BlockCells, BuiltFilter, WideFilters, build_filters};
use super::footer::{BlockEntry, Footer, SourceEntry};
use super::section::{Packed, Section};
use super::stripe::{DecodedBatch, Layout, Row, arrange, sort_rows};
use super::trailer::{Maturity, Trailer};

/// A segment is full once it reaches any of these three limits, because its tables are held in
/// memory whole.
const FULL_SOURCE_BYTES: usize = 16 << 20;
const FULL_BATCH_ROWS: usize = 1 << 19;
const FULL_BLOCKS: usize = 1 << 14;
const WRITE_BUFFER_BYTES: usize = 1 << 20;

pub struct SegmentWriter {
    file: Box<dyn DiskFile>,
    pub(super) layout: Layout,
    maturity: Maturity,
    /// The bytes that are not written yet. They belong at file offset `written`.
    buffer: Vec<u8>,
    written: u64,
    footer: Footer,
    source_indexes: HashMap<Arc<Source>, SourceIndex>,
    source_bytes: usize,
    batches: Vec<BatchRow>,
    wide_filters: WideFilters,
}

impl SegmentWriter {
    pub fn new(file: Box<dyn DiskFile>, layout: Layout, maturity: Maturity) -> Self {
        Self {
            file,
            layout,
            maturity,

            buffer: FORMAT.wrap(&[]),
            written: 0,
            footer: Footer::default(),
            source_indexes: HashMap::new(),
            source_bytes: 0,
            batches: Vec::new(),
            wide_filters: WideFilters::default(),
        }
    }

    /// Whether further stripes belong in another segment.
    pub fn is_full(&self) -> bool {
        self.source_bytes >= FULL_SOURCE_BYTES
            || self.batches.len() >= FULL_BATCH_ROWS
            || self.footer.blocks.len() >= FULL_BLOCKS
    }

    /// Sorts, compresses and indexes the batches' records, on the current thread pool.
    pub fn add_stripe(&mut self, batches: &[DecodedBatch]) -> io::Result<()> {
        let records = batches.iter().map(|decoded| decoded.batch.entries.len() as usize).sum();
        let mut rows = Vec::with_capacity(records);
        for decoded in batches {
            BatchRow::describe(decoded, &mut self.batches);
            self.add_rows(decoded, &mut rows);
        }
        sort_rows(&mut rows);
        self.write_stripe(&mut rows)
    }

    /// Adds rows to the batch table. A merge needs this, because it copies records without their
    /// batches.
    pub fn add_batches(&mut self, batches: impl Iterator<Item = BatchRow>) {
        self.batches.extend(batches);
    }

    /// Writes `rows`, which must be sorted by ID, as one stripe.
    pub(super) fn write_stripe(&mut self, rows: &mut [Row<'_>]) -> io::Result<()> {
        let ranges = arrange(rows, &self.footer, self.layout);
        for row in &*rows {
            let entry = &mut self.footer.sources[row.source.get()];
            entry.records += 1;
            entry.text_bytes += row.text_len() as u64;
            entry.times = entry.times.union(TimeSpan::at(row.id.time()));
        }

        let pack = |range| {
            PackedBlock::new(
                &rows[range],
                &self.footer,
                self.layout.effort,
                self.maturity.is_settled,
            )
        };
        let blocks: Vec<_> = ranges.into_par_iter().map(pack).collect::<io::Result<_>>()?;
        let cells: Vec<_> =
            blocks.into_iter().map(|block| self.add_block(block)).collect::<io::Result<_>>()?;
        if !self.maturity.is_settled {
            return self.add_filters(build_filters(cells));
        }
        for block in cells {
            let full = self.wide_filters.add(&block);
            self.add_filters(full)?;
        }
        Ok(())
    }

    fn add_filters(&mut self, filters: Vec<BuiltFilter>) -> io::Result<()> {
        for mut filter in filters {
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

    pub(super) fn index_of(&mut self, source: &Arc<Source>, first_id: RecordId) -> SourceIndex {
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

    /// Appends `bytes` through the buffer, and returns their offset in the file.
    fn append(&mut self, bytes: &[u8]) -> io::Result<u64> {
        let offset = self.written + self.buffer.len() as u64;
        for piece in bytes.chunks(WRITE_BUFFER_BYTES) {
            if self.buffer.len() >= WRITE_BUFFER_BYTES {
                self.write_buffer()?;
            }
            self.buffer.extend_from_slice(piece);
        }

        Ok(offset)
    }

    fn write_buffer(&mut self) -> io::Result<()> {
        self.file.write_all_at(&self.buffer, self.written)?;
        self.file.start_sync(self.written..self.written + self.buffer.len() as u64);
        self.written += self.buffer.len() as u64;
        self.buffer.clear();
        Ok(())
    }

    /// Writes the remaining filters, the batch table, the footer and the trailer, and syncs the
    /// file.
    pub fn finish(mut self) -> io::Result<()> {
        let last_filters = self.wide_filters.take();
        self.add_filters(last_filters)?;
        let (batches, effort) =
            (BatchTable::new(std::mem::take(&mut self.batches)), self.layout.effort);
        let batch_table = self.append_section(&Packed::new(&batches.encode(), effort)?)?;
        let footer = self.append_section(&Packed::new(&self.footer.encode(), effort)?)?;
        let blocks = || self.footer.blocks.iter();
        let span = |time: fn(&BatchRow) -> _| {
            let times = batches.rows().iter().map(|row| TimeSpan::at(time(row)));
            times.reduce(TimeSpan::union).unwrap_or_default()
        };

        let trailer = Trailer {
            ids: blocks().fold(IdRange::EMPTY, |ids, block| ids.union(block.ids)),
            arrivals: span(|row| row.arrival.time),
            sealed: span(|row| row.batch.sealed_at),
            maturity: self.maturity,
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
