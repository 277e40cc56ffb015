//! Streams the records of several segments into one, in order of ID.
//!
//! Blocks are read a stripe's worth at a time, by their first ID. What lies before
//! the next unread block is written, and the rest is carried over. If more than a
//! stripe would be carried, its start is written too: heavy overlap then survives in
//! part, and memory stays bounded.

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

pub(crate) struct MergeInput {
    pub reader: SegmentReader,
    pub footer: Arc<Footer>,
}

/// Decides which records are kept.
pub(crate) trait Screen {
    /// The record's arrival, unless it is to be left out. `source` is in the footer of `input`.
    fn admit(&mut self, input: usize, source: SourceIndex, id: RecordId) -> Option<UnixMillis>;

    /// Called between stripes. It may wait, or end the merge.
    fn pause(&mut self) -> io::Result<()>;
}

#[derive(Debug)]
pub(crate) enum MergeError {
    Input(usize, FileError),
    Output(io::Error),
}

#[derive(Clone, Copy)]
struct Place<'a> {
    input: usize,
    entry: &'a BlockEntry,
}

struct Loaded<'a> {
    place: Place<'a>,
    runs: Runs,
    entries: Entries,
}

/// Rows that own their text.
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

/// Runs on the current thread pool.
pub(crate) fn merge(
    inputs: &[MergeInput],
    screen: &mut dyn Screen,
    writer: &mut SegmentWriter,
) -> Result<(), MergeError> {
    let mut places = Vec::new();
    for (input, MergeInput { footer, .. }) in inputs.iter().enumerate() {
        places.extend(footer.blocks.iter().map(|entry| Place { input, entry }));
    }
    places.sort_by_key(|place| place.entry.ids.first);
    let (mut unread, mut carried, layout) = (&places[..], Carried::default(), writer.layout);
    while !unread.is_empty() {
        screen.pause().map_err(MergeError::Output)?;
        let next;
        (next, unread) = unread.split_at(stripe_len(unread, layout));
        let loaded: Vec<_> =
            next.par_iter().map(|&place| load(inputs, place)).collect::<Result<_, _>>()?;

        let mut rows: Vec<_> = carried.rows().collect();
        for block in &loaded {
            add_rows(block, &inputs[block.place.input].footer, screen, writer, &mut rows);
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

/// How many of the blocks make a stripe.
fn stripe_len(places: &[Place<'_>], layout: Layout) -> usize {
    let (mut bytes, mut records) = (0, 0);
    let fitting = places.iter().take_while(|place| {
        bytes += u64::from(place.entry.text.raw_len);
        records += u64::from(place.entry.records);
        bytes <= layout.stripe_bytes && records <= layout.stripe_records
    });
    fitting.count().max(1)
}

fn load<'a>(inputs: &[MergeInput], place: Place<'a>) -> Result<Loaded<'a>, MergeError> {
    let MergeInput { reader, footer } = &inputs[place.input];
    let read = || {
        let block = reader.block(footer, place.entry)?;
        Ok(Loaded { place, entries: block.entries(Vec::new())?, runs: block.runs })
    };
    read().map_err(|error| MergeError::Input(place.input, error))
}

fn add_rows<'a>(
    block: &'a Loaded<'_>,
    footer: &Footer,
    screen: &mut dyn Screen,
    writer: &mut SegmentWriter,
    rows: &mut Vec<Row<'a>>,
) {
    let sources = &block.place.entry.sources;
    let mut written_as = vec![None; sources.len()];
    for (record, entry) in block.runs.records().zip(block.entries.iter()) {
        let (id, source) = (record.first, sources[record.source.get()]);
        if let Some(arrived) = screen.admit(block.place.input, source, id) {
            let source = *written_as[record.source.get()]
                .get_or_insert_with(|| writer.index_of(&footer.sources[source.get()].source, id));
            rows.push(Row { id, arrived, source, entry });
        }
    }
}

/// How many of the sorted rows to write while blocks from `frontier` on are unread.
fn ready_len(rows: &[Row<'_>], frontier: RecordId, layout: Layout) -> usize {
    let mut bytes = 0;
    let may_be_carried = rows.iter().rev().take(layout.stripe_records as usize).take_while(|row| {
        bytes += row.text_len() as u64;
        bytes <= layout.stripe_bytes
    });
    let least = rows.len() - may_be_carried.count();
    let in_order = rows.partition_point(|row| row.id < frontier);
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
