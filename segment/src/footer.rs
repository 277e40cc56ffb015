//! A segment's table of contents: its sources, blocks and filters.

use std::sync::Arc;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::id::{Counter, IdRange};
use oklog_common::runs::SourceIndex;
use oklog_common::source::Source;
use oklog_common::time::TimeSpan;

use super::filter::FilterEntry;
use super::section::Section;

/// The most records in a block, which bounds the memory that reading one takes.
pub(super) const MAX_BLOCK_RECORDS: u32 = 1 << 14;

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Footer {
    pub sources: Vec<SourceEntry>,
    pub blocks: Vec<BlockEntry>,
    pub(super) filters: Vec<FilterEntry>,
}

/// A source, and totals of its records in the segment.
#[derive(Debug, PartialEq, Eq)]
pub struct SourceEntry {
    pub source: Arc<Source>,
    /// Blocks store this source's counters as differences from this value.
    pub(super) base_counter: Counter,
    pub records: u64,
    pub text_bytes: u64,
    pub times: TimeSpan,
}

#[derive(Debug, PartialEq, Eq)]
pub struct BlockEntry {
    pub ids: IdRange,
    pub arrivals: TimeSpan,
    pub(super) records: u32,
    /// Indexes into [`Footer::sources`], in ascending order. The block's runs index this list.
    pub sources: Box<[SourceIndex]>,
    /// The section with the records' IDs, sources and shapes.
    pub(super) description: Section,
    pub text: Section,
}

impl Footer {
    /// Returns about how many bytes of memory the footer takes.
    pub fn weight(&self) -> usize {
        let sources = self.sources.iter().map(|entry| 512 + entry.source.encoded_len_bound());
        let blocks =
            self.blocks.iter().map(|block| size_of::<BlockEntry>() + 4 * block.sources.len());
        size_of::<Self>() + sources.chain(blocks).sum::<usize>()
    }

    /// Returns the base counter of each of a block's `sources`.
    pub(super) fn base_counters(&self, sources: &[SourceIndex]) -> Vec<Counter> {
        sources.iter().map(|source| self.sources[source.get()].base_counter).collect()
    }

    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        out.put_len(self.sources.len());
        for entry in &self.sources {
            entry.source.encode(&mut out);
            out.put_counter(entry.base_counter);
            out.put_varint(entry.records);
            out.put_varint(entry.text_bytes);
            out.put_span(entry.times);
        }
        out.put_len(self.blocks.len());
        self.blocks.iter().for_each(|block| block.encode(&mut out));
        out.put_len(self.filters.len());
        self.filters.iter().for_each(|filter| filter.encode(&mut out));
        out
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let mut reader = Reader::new(bytes);
        let sources = reader.list(|reader| {
            Ok(SourceEntry {
                source: Arc::new(Source::decode(reader)?),
                base_counter: reader.counter()?,
                records: reader.varint()?,
                text_bytes: reader.varint()?,
                times: reader.span()?,
            })
        })?;
        let blocks = reader.list(|reader| BlockEntry::decode(reader, sources.len()))?;
        let filters = reader.list(|reader| FilterEntry::decode(reader, blocks.len()))?;
        reader.finish()?;
        Ok(Self { sources, blocks, filters })
    }
}

impl BlockEntry {
    /// Returns an upper bound on the runs of matches that a search finds in the block. Each stored
    /// run takes at least four bytes of the description, but a pattern can split runs into single
    /// records.
    pub fn most_runs(&self, has_pattern: bool) -> u32 {
        if has_pattern { self.records } else { self.records.min(self.description.raw_len / 4) }
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_id(self.ids.first);
        out.put_id(self.ids.last);
        out.put_span(self.arrivals);
        out.put_varint(self.records);
        out.put_len(self.sources.len());
        let mut previous = 0;
        for source in &self.sources {
            out.put_varint(source.0 - previous);
            previous = source.0;
        }
        self.description.encode(out);
        self.text.encode(out);
    }

    fn decode(reader: &mut Reader<'_>, source_count: usize) -> Result<Self, Malformed> {
        let ids = IdRange { first: reader.id()?, last: reader.id()? };
        let arrivals = reader.span()?;
        let records = reader.varint()?;
        let mut index = 0u32;
        let sources = reader.list(|reader| {
            index = index.saturating_add(reader.varint()?);
            Ok(SourceIndex(index))
        })?;
        if records > MAX_BLOCK_RECORDS || index as usize >= source_count {
            return Err(Malformed("a block's records or sources are out of range"));
        }
        let (description, text) = (Section::decode(reader)?, Section::decode(reader)?);
        Ok(Self { ids, arrivals, records, sources: sources.into(), description, text })
    }
}
