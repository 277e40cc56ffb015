//! The batch frame: wire format, spool entry and ingest-segment entry in one.
//!
//! A batch is encoded once, where its IDs are assigned, and its bytes do not
//! change until a store reads them. `docs/formats.md` has the layout.

mod builder;
mod header;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use bytes::Bytes;

pub use self::builder::BatchBuilder;
pub use self::header::FrameHeader;
use crate::codec::{Malformed, Reader, strip_checksum};
use crate::entries::Entries;
use crate::id::Counter;
use crate::record::Record;
use crate::runs::Runs;
use crate::source::Source;

/// The most that a frame's body may hold once decompressed.
const MAX_BODY_BYTES: usize = 8 << 20;
/// The largest frame; LZ4 grows what it cannot compress by under 1%.
pub const MAX_FRAME_BYTES: usize = MAX_BODY_BYTES + (MAX_BODY_BYTES >> 6);
/// The most records in one batch.
pub const MAX_RECORDS: u32 = 1 << 16;
const MAX_SOURCES: usize = 4096;

/// Why bytes are not a frame that this release can read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FrameError {
    /// No release will ever read it.
    #[error("the batch is damaged: {0}")]
    Malformed(#[from] Malformed),
    /// A later release may read it.
    #[error("the batch has format version {0}, which this release cannot read; upgrade oklog here")]
    Version(u8),
}

/// An encoded batch whose checksum holds.
#[derive(Clone, Debug)]
pub struct Frame {
    header: FrameHeader,
    bytes: Bytes,
}

impl Frame {
    /// Checks the envelope of exactly one frame. [`Self::decode`] checks the rest.
    pub fn parse(bytes: Bytes) -> Result<Self, FrameError> {
        // The checksum comes first, so that a flipped bit is not taken for a new version.
        let header = FrameHeader::decode(strip_checksum(&bytes)?)?;
        if header.frame_len() != bytes.len() {
            return Err(Malformed("its length is not the one that it claims").into());
        }
        Ok(Self { header, bytes })
    }

    /// Copies the frame into a buffer of its own. A clone would share the original's buffer.
    pub fn copy(&self) -> Self {
        Self { header: self.header, bytes: Bytes::copy_from_slice(&self.bytes) }
    }

    pub fn header(&self) -> &FrameHeader {
        &self.header
    }

    pub fn bytes(&self) -> &Bytes {
        &self.bytes
    }

    /// Decompresses the batch, and checks it against all that the header claims.
    pub fn decode(&self) -> Result<Batch, Malformed> {
        self.decode_into(Vec::new())
    }

    /// As [`Self::decode`], reusing the memory of `body` for the text.
    pub fn decode_into(&self, mut body: Vec<u8>) -> Result<Batch, Malformed> {
        let header = &self.header;
        let compressed = &self.bytes[FrameHeader::LEN..][..header.compressed_len as usize];
        body.resize(header.body_len(), 0);
        let len = lz4::block::decompress_to_buffer(compressed, Some(body.len() as i32), &mut body);
        if len.ok() != Some(body.len()) {
            return Err(Malformed("its body does not decompress to the size that it claims"));
        }
        let description = body.split_off(header.text_len as usize);
        let mut reader = Reader::new(&description);

        let source_count = reader.count()?;
        if source_count > MAX_SOURCES {
            return Err(Malformed("it has more than 4096 sources"));
        }
        let sources = (0..source_count)
            .map(|_| Source::decode(&mut reader).map(Arc::new))
            .collect::<Result<Vec<_>, _>>()?;
        let counters = vec![header.first_counter; sources.len()];
        let runs = Runs::decode(&mut reader, header.records, header.times.from, counters)?;
        let entries = Entries::decode(body, header.records, &mut reader)?;
        reader.finish()?;

        if runs.ids().times() != header.times {
            return Err(Malformed("its records' times are not the ones that it claims"));
        }
        if header.is_counter_run && !counters_are_consecutive(&runs, header.first_counter) {
            return Err(Malformed("its counters are not the run that it claims"));
        }
        Ok(Batch { sources, runs, entries })
    }
}

fn counters_are_consecutive(runs: &Runs, mut expected: Counter) -> bool {
    runs.as_slice().iter().all(|run| {
        let follows = run.first.counter() == expected;
        expected = expected.wrapping_add(run.len);
        follows
    })
}

/// A decoded batch. Its records are in the order in which they were read.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Batch {
    pub sources: Vec<Arc<Source>>,
    pub runs: Runs,
    pub entries: Entries,
}

impl Batch {
    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.runs.records().zip(self.entries.iter()).map(|(record, entry)| {
            Record::from_entry(record.first, &self.sources[record.source.get()], entry)
        })
    }
}
