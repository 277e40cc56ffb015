//! Collects records and seals them into a frame.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::Arc;

use lz4::block::{compress_bound, compress_to_buffer};

use super::{Frame, FrameHeader, MAX_RECORDS, MAX_SOURCES, counters_are_consecutive};
use crate::codec::{Put, append_checksum};
use crate::entries::Entries;
use crate::id::{Counter, RecordId};
use crate::lines::MAX_RECORD_BYTES;
use crate::record::Attribute;
use crate::runs::{Run, Runs, SourceIndex};
use crate::source::Source;
use crate::time::UnixMillis;

/// A batch is full at this size. That leaves room within the frame's limit for one more record of
/// any size, and for the description of all records.
const FULL_BYTES: usize = 2 << 20;

thread_local! {
    static COMPRESSED: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A batch that is still growing. Seal it once it [is full](Self::is_full), or sooner.
#[derive(Debug, Default)]
pub struct BatchBuilder {
    sources: Vec<Arc<Source>>,
    source_indexes: HashMap<Arc<Source>, SourceIndex>,
    source_bytes: usize,
    runs: Runs,
    entries: Entries,
}

impl BatchBuilder {
    pub fn len(&self) -> u32 {
        self.entries.len()
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn text_len(&self) -> usize {
        self.entries.text().len()
    }

    pub fn is_full(&self) -> bool {
        self.text_len() + self.source_bytes >= FULL_BYTES
            || self.len() >= MAX_RECORDS
            || self.sources.len() >= MAX_SOURCES
    }

    /// Adds a record, whose counter is chosen by [`Self::seal`]. The text must
    /// be within [`crate::lines::MAX_RECORD_BYTES`].
    #[inline]
    pub fn push(&mut self, time: UnixMillis, source: &Arc<Source>, text: &[u8], continues: bool) {
        self.push_with_id(self.next_id(time), source, text, continues, &[]);
    }

    /// Adds the whole lines at the start of `bytes` in one copy, and returns their size in bytes.
    /// Returns 0 if the lines must be pushed one by one: they contain a CR, or are too many, or the
    /// first is too long.
    pub fn push_lines(&mut self, time: UnixMillis, source: &Arc<Source>, bytes: &[u8]) -> usize {
        let window = &bytes[..bytes.len().min(MAX_RECORD_BYTES)];
        let lines = &window[..memchr::memrchr(b'\n', window).map_or(0, |last| last + 1)];
        let count = memchr::memchr_iter(b'\n', lines).count() as u32;
        if count == 0 || self.len() + count > MAX_RECORDS || memchr::memchr(b'\r', lines).is_some()
        {
            return 0;
        }
        let run = Run { first: self.next_id(time), len: count, source: self.index_of(source) };
        self.runs.push_run(run);
        self.entries.push_lines(lines, count);
        lines.len()
    }

    /// As [`Self::push`], for a record that continues no other.
    pub fn push_with_attributes(
        &mut self,
        time: UnixMillis,
        source: &Arc<Source>,
        text: &[u8],
        attributes: &[Attribute],
    ) {
        self.push_with_id(self.next_id(time), source, text, false, attributes);
    }

    #[inline]
    fn next_id(&self, time: UnixMillis) -> RecordId {
        RecordId::new(time, Counter::new(self.len().into()))
    }

    /// Adds a record that already has its ID. Seal such a batch with [`Counter::MIN`] as the first
    /// counter.
    #[inline]
    pub fn push_with_id(
        &mut self,
        id: RecordId,
        source: &Arc<Source>,
        text: &[u8],
        continues: bool,
        attributes: &[Attribute],
    ) {
        let source = self.index_of(source);
        self.runs.push(id, source);
        self.entries.push_text(text, continues, attributes);
    }

    #[inline]
    fn index_of(&mut self, source: &Arc<Source>) -> SourceIndex {
        if let Some(run) = self.runs.as_slice().last()
            && Arc::ptr_eq(&self.sources[run.source.get()], source)
        {
            return run.source;
        }
        let index = *self.source_indexes.entry(Arc::clone(source)).or_insert_with(|| {
            self.source_bytes += source.encoded_len_bound();
            self.sources.push(Arc::clone(source));
            SourceIndex(self.sources.len() as u32 - 1)
        });
        // Keep the caller's `Arc`. If an equal source at another address stayed here, the pointer
        // comparison above would fail for every record.
        self.sources[index.get()] = Arc::clone(source);
        index
    }

    /// Encodes the batch, numbering its records from `first_counter`, and empties the builder.
    /// Returns `None` if the builder was empty.
    pub fn seal(&mut self, first_counter: Counter, now: UnixMillis) -> Option<Frame> {
        self.runs.shift_counters(first_counter);
        let first_counter = self.runs.as_slice().first()?.first.counter();
        let times = self.runs.ids().times();

        let mut description = Vec::new();
        description.put_len(self.sources.len());
        self.sources.iter().for_each(|source| source.encode(&mut description));
        self.runs.encode(times.from, vec![first_counter; self.sources.len()], &mut description);
        self.entries.encode_shapes(&mut description);
        let mut scratch = COMPRESSED.take();
        let compressed_len = self.entries.with_suffix(&description, |body| {
            scratch.resize(scratch.len().max(compress_bound(body.len()).unwrap_or_default()), 0);
            compress_to_buffer(body, None, false, &mut scratch)
                .expect("the buffer has the size that LZ4 asks for")
        });
        let compressed = &scratch[..compressed_len];

        let header = FrameHeader {
            records: self.entries.len(),
            text_len: self.entries.text().len() as u32,
            first_counter,
            is_counter_run: counters_are_consecutive(&self.runs, first_counter),
            sealed_at: now,
            times,
            description_len: description.len() as u32,
            compressed_len: compressed.len() as u32,
        };
        let mut bytes = Vec::with_capacity(header.frame_len());
        header.encode(&mut bytes);
        bytes.put_bytes(compressed);
        append_checksum(&mut bytes, 0);
        COMPRESSED.set(scratch);

        self.sources.clear();
        self.source_indexes.clear();
        self.source_bytes = 0;
        self.runs.clear();
        self.entries.clear();
        Some(Frame { header, bytes: bytes.into() })
    }
}
