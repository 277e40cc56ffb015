//! Arranges the records of some batches into blocks.

use std::collections::BTreeMap;
use std::ops::Range;

use oklog_common::entries::Entry;
use oklog_common::frame::Batch;
use oklog_common::id::RecordId;
use oklog_common::runs::SourceIndex;
use oklog_common::source::StreamName;
use oklog_common::time::UnixMillis;

use super::arrival::Arrival;
use super::footer::{Footer, MAX_BLOCK_RECORDS};
use super::section::Effort;

/// The sizes of a segment's blocks and stripes, and its compression effort. Tests shrink the sizes.
#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub block_bytes: usize,
    /// The text in one stripe, all of which is in memory while the stripe is built.
    pub stripe_bytes: u64,
    pub stripe_records: u64,
    pub effort: Effort,
}

impl Layout {
    pub const STANDARD: Self = Self {
        block_bytes: 256 << 10,
        stripe_bytes: 16 << 20,
        stripe_records: 1 << 18,
        effort: Effort::Quick,
    };

    pub fn dense(self) -> Self {
        Self { effort: Effort::Dense, ..self }
    }

    /// Returns the text that a stream needs in a stripe to get its own blocks. Smaller streams
    /// share blocks, because alone they would compress badly.
    fn own_block_bytes(self) -> usize {
        self.block_bytes / 8
    }
}

#[derive(Debug)]
pub struct DecodedBatch {
    pub arrival: Arrival,
    pub sealed_at: UnixMillis,
    pub batch: Batch,
}

/// A record on its way into a block.
#[derive(Clone, Copy, Debug)]
pub(super) struct Row<'a> {
    pub id: RecordId,
    pub arrived: UnixMillis,
    /// The index in the segment's source table.
    pub source: SourceIndex,
    pub entry: Entry<'a>,
}

impl Row<'_> {
    pub(super) fn text_len(&self) -> usize {
        self.entry.bytes.len() + 1
    }
}

/// Sorts the rows by ID. Of rows with the same ID, keeps the one that arrived first.
pub(super) fn sort_rows(rows: &mut Vec<Row<'_>>) {
    // The stable sort detects runs that are already in order, and only merges them.
    rows.sort_by_key(|row| (row.id, row.arrived));
    rows.dedup_by_key(|row| row.id);
}

/// Puts sorted rows in their stored order: by stream, then by ID. Returns the range of each block.
pub(super) fn arrange(rows: &mut [Row<'_>], footer: &Footer, layout: Layout) -> Vec<Range<usize>> {
    let group_of_source = group_sources(rows, footer, layout);
    let group_of = |row: &Row<'_>| group_of_source[row.source.get()];
    rows.sort_by_key(group_of);

    let mut blocks = Vec::new();
    let mut end = 0;
    for group in rows.chunk_by(|a, b| group_of(a) == group_of(b)) {
        // Cut blocks of equal size, so that the last one is not tiny.
        let total: usize = group.iter().map(Row::text_len).sum();
        let target = total.div_ceil(total.div_ceil(layout.block_bytes));
        let (mut start, mut bytes) = (end, 0);
        for row in group {
            end += 1;
            bytes += row.text_len();
            if bytes >= target || end - start == MAX_BLOCK_RECORDS as usize {
                blocks.push(start..end);
                (start, bytes) = (end, 0);
            }
        }
        if start < end {
            blocks.push(start..end);
        }
    }
    blocks
}

/// Returns a group number for each source. Sources in the same group share blocks.
fn group_sources(rows: &[Row<'_>], footer: &Footer, layout: Layout) -> Vec<usize> {
    const SHARED_GROUP: usize = 0;
    let mut source_bytes = vec![0; footer.sources.len()];
    rows.iter().for_each(|row| source_bytes[row.source.get()] += row.text_len());

    let mut streams: BTreeMap<&StreamName, Vec<usize>> = BTreeMap::new();
    for (index, entry) in footer.sources.iter().enumerate() {
        if source_bytes[index] > 0 {
            streams.entry(entry.source.stream()).or_default().push(index);
        }
    }
    let mut groups = vec![SHARED_GROUP; footer.sources.len()];
    for (sources, group) in streams.into_values().zip(SHARED_GROUP + 1..) {
        if sources.iter().map(|&index| source_bytes[index]).sum::<usize>()
            >= layout.own_block_bytes()
        {
            sources.into_iter().for_each(|index| groups[index] = group);
        }
    }
    groups
}
