//! The ingest segment on disk: a header, then an envelope for each batch,
//! holding its arrival and its frame.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use oklog_common::codec::Reader;
use oklog_common::disk::DiskFile;
use oklog_common::envelope::{Content, EnvelopeReader, write_envelope};
use oklog_common::file_format::FileFormat;
use oklog_common::frame::Frame;
use oklog_segment::Arrival;

pub(crate) const INGEST_FORMAT: FileFormat = FileFormat { magic: *b"OKLI", version: 1 };

#[derive(Debug)]
pub(crate) struct ArrivedBatch {
    pub arrival: Arrival,
    pub frame: Frame,
}

/// A byte range of a segment, and the batch in it unless that is unreadable.
#[derive(Debug)]
pub(crate) struct FileEntry {
    pub range: Range<u64>,
    pub batch: Option<ArrivedBatch>,
    /// The range is the start of an entry whose write never finished.
    pub is_torn: bool,
}

/// Writes a batch at `offset`, and returns the offset after it.
pub(super) fn write_batch(
    file: &dyn DiskFile,
    offset: u64,
    arrival: Arrival,
    frame: &Frame,
) -> io::Result<u64> {
    write_envelope(file, offset, &[&arrival.encode(), frame.bytes()])
}

pub(crate) fn read_batches(
    file: &dyn DiskFile,
    range: Range<u64>,
) -> impl Iterator<Item = io::Result<FileEntry>> {
    EnvelopeReader::new(file, range).map(|stretch| {
        let stretch = stretch?;
        let is_torn = stretch.content == Content::Torn;
        let batch = match stretch.content {
            Content::Payload(payload) => parse(&payload),
            Content::Torn | Content::Damaged => None,
        };
        Ok(FileEntry { range: stretch.range, batch, is_torn })
    })
}

fn parse(payload: &Bytes) -> Option<ArrivedBatch> {
    let mut reader = Reader::new(payload);
    let arrival = Arrival::decode(&mut reader).ok()?;
    let frame = Frame::parse(payload.slice_ref(reader.rest())).ok()?;
    Some(ArrivedBatch { arrival, frame })
}
