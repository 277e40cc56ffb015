//! Streams the records of several segments into one, in order of ID.
//!
//! Blocks are read one stripe's worth at a time, in order of their first ID. The records that sort
//! before the next unread block are written, and the rest are carried over. If more than a stripe
//! would be carried over, the earliest of those are written too. Heavily overlapping inputs then
//! give output that still overlaps in part, but memory stays bounded.

use std::io;
use std::sync::Arc;

use oklog_common::entries::Entries;
use oklog_common::file_format::FileError;
use oklog_common::id::RecordId;
use oklog_common::runs::{Runs, SourceIndex};
use oklog_common::time::UnixMillis;
use rayon::prelude::*;

use super::stripe::{Layout, Row, sort_rows};
use super::{BlockEntry, Footer, SegmentReader, SegmentWriter};

pub struct MergeInput {
    pub reader: SegmentReader,
    pub footer: Arc<Footer>,
}

/// A record that a merge has read, and where it came from.
#[derive(Clone, Copy)]
pub struct MergedRecord<'a> {
    /// The position of its segment among the inputs.
    pub input: usize,
    pub block: &'a BlockEntry,
    /// The position of its source in that segment's footer.
    pub source: SourceIndex,
    pub id: RecordId,
}

/// Decides which records a merge keeps.
pub trait RecordFilter {
    /// Returns the record's arrival time, or `None` to leave the record out.
    fn admit(&mut self, record: MergedRecord<'_>) -> Option<UnixMillis>;

    /// Called between stripes. It may wait, or end the merge.
    fn pause(&mut self) -> io::Result<()>;
}

#[derive(Debug)]
pub enum MergeError {
    Input(usize, FileError),
    Output(io::Error),
}

#[derive(Clone, Copy)]
struct InputBlock<'a> {
    input: usize,
    entry: &'a BlockEntry,
}

struct Loaded<'a> {
    input_block: InputBlock<'a>,
    runs: Runs,
    entries: Entries,
}

/// The rows that are carried over to the next stripe, with their own copy of the text.
#[derive(Default)]
struct Carried {
    heads: Vec<RowHead>,
    entries: Entries,
}

struct RowHead {
    id: RecordId,
    arrived: UnixMillis,
    source: SourceIndex,
}

/// Writes the records of `inputs` that `filter` admits to `writer`. Runs on the current rayon
/// thread pool.
pub fn merge(
    inputs: &[MergeInput],
    filter: &mut dyn RecordFilter,
    writer: &mut SegmentWriter,
) -> Result<(), MergeError> {
    let mut blocks = Vec::new();
    for (input, MergeInput { footer, .. }) in inputs.iter().enumerate() {
        blocks.extend(footer.blocks.iter().map(|entry| InputBlock { input, entry }));
    }
    blocks.sort_by_key(|input_block| input_block.entry.ids.first);
    let (mut unread, mut carried, layout) = (&blocks[..], Carried::default(), writer.layout);
    while !unread.is_empty() {
        filter.pause().map_err(MergeError::Output)?;
        let next;
        (next, unread) = unread.split_at(stripe_len(unread, layout));
        let loaded: Vec<_> = next
            .par_iter()
            .map(|&input_block| load(inputs, input_block))
            .collect::<Result<_, _>>()?;

        let mut rows: Vec<_> = carried.rows().collect();
        for block in &loaded {
            add_rows(block, &inputs[block.input_block.input].footer, filter, writer, &mut rows);
        }
        sort_rows(&mut rows);
        let ready = unread
            .first()
            .map_or(rows.len(), |next| ready_len(&rows, next.entry.ids.first, layout));
        writer.write_stripe(&mut rows[..ready]).map_err(MergeError::Output)?;
        carried = Carried::copy_of(&rows[ready..]);
    }
    Ok(())
}

/// Returns how many of the leading `blocks` fit in one stripe: at least one.
fn stripe_len(blocks: &[InputBlock<'_>], layout: Layout) -> usize {
    let (mut bytes, mut records) = (0, 0);
    let fitting = blocks.iter().take_while(|input_block| {
        bytes += u64::from(input_block.entry.text.raw_len);
        records += u64::from(input_block.entry.records);
        bytes <= layout.stripe_bytes && records <= layout.stripe_records
    });
    fitting.count().max(1)
}

fn load<'a>(inputs: &[MergeInput], input_block: InputBlock<'a>) -> Result<Loaded<'a>, MergeError> {
    let MergeInput { reader, footer } = &inputs[input_block.input];
    let read = || {
        let block = reader.block(footer, input_block.entry)?;
        Ok(Loaded { input_block, entries: block.entries(Vec::new())?, runs: block.runs })
    };
    read().map_err(|error| MergeError::Input(input_block.input, error))
}

fn add_rows<'a>(
    block: &'a Loaded<'_>,
    footer: &Footer,
    filter: &mut dyn RecordFilter,
    writer: &mut SegmentWriter,
    rows: &mut Vec<Row<'a>>,
) {
    let sources = &block.input_block.entry.sources;
    let mut written_as = vec![None; sources.len()];
    for (record, entry) in block.runs.records().zip(block.entries.iter()) {
        let (id, source) = (record.first, sources[record.source.get()]);
        let InputBlock { input, entry: block } = block.input_block;
        if let Some(arrived) = filter.admit(MergedRecord { input, block, source, id }) {
            let source = *written_as[record.source.get()]
                .get_or_insert_with(|| writer.index_of(&footer.sources[source.get()].source, id));
            rows.push(Row { id, arrived, source, entry });
        }
    }
}

/// Returns how many of the sorted rows to write now, given that the next unread block starts at
/// `first_unread`.
fn ready_len(rows: &[Row<'_>], first_unread: RecordId, layout: Layout) -> usize {
    let mut bytes = 0;
    let may_be_carried = rows.iter().rev().take(layout.stripe_records as usize).take_while(|row| {
        bytes += row.text_len() as u64;
        bytes <= layout.stripe_bytes
    });
    let least = rows.len() - may_be_carried.count();
    let in_order = rows.partition_point(|row| row.id < first_unread);
    // A short stripe would have short blocks, which compress badly.
    if least == 0 && in_order < rows.len() / 2 { 0 } else { in_order.max(least) }
}

impl Carried {
    fn copy_of(rows: &[Row<'_>]) -> Self {
        let mut carried = Self::default();
        for &Row { id, arrived, source, entry } in rows {
            carried.heads.push(RowHead { id, arrived, source });
            carried.entries.push(entry);
        }
        carried
    }

    fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        let rows = self.heads.iter().zip(self.entries.iter());
        rows.map(|(&RowHead { id, arrived, source }, entry)| Row { id, arrived, source, entry })
    }
}
