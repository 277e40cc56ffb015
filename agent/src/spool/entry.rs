//! A spool file: a header, then an envelope for each entry.

use std::io;

use oklog_common::codec::{Put, Reader};
use oklog_common::disk::DiskFile;
use oklog_common::envelope::{Content, write_envelope};
use oklog_common::file_format::FileFormat;
use oklog_common::frame::Frame;

use super::{Changes, Offset};

pub(super) const FORMAT: FileFormat = FileFormat { magic: *b"OKLQ", version: 1 };

#[derive(Debug)]
pub(super) struct SpoolEntry {
    /// How far the spool was delivered when the entry was written, so that little is resent after a
    /// crash.
    pub delivered: Offset,
    pub changes: Changes,
    pub frames: Vec<Frame>,
}

/// Writes an entry at offset `at`, and returns the size of the file after it.
pub(super) fn write(
    file: &dyn DiskFile,
    at: u64,
    delivered: Offset,
    changes: &Changes,
    frames: &[Frame],
) -> io::Result<u64> {
    let mut head = Vec::new();
    head.put_varint(delivered.0);
    changes.encode(&mut head);
    head.put_len(frames.len());
    frames.iter().for_each(|frame| head.put_len(frame.bytes().len()));
    let bodies = frames.iter().map(|frame| &frame.bytes()[..]);
    write_envelope(file, at, &std::iter::once(&head[..]).chain(bodies).collect::<Vec<_>>())
}

/// Parses an entry. Returns `None` if the entry is torn or damaged.
pub(super) fn parse(content: &Content) -> Option<SpoolEntry> {
    let Content::Payload(payload) = content else { return None };
    let mut reader = Reader::new(payload);
    let delivered = Offset::plausible(reader.varint().ok()?).ok()?;
    let changes = Changes::decode(&mut reader).ok()?;
    let lens: Vec<usize> = reader.list(Reader::varint).ok()?;
    let frame = |len| Frame::parse(payload.slice_ref(reader.bytes(len).ok()?)).ok();
    let frames = lens.into_iter().map(frame).collect::<Option<_>>()?;
    Some(SpoolEntry { delivered, changes, frames })
}
