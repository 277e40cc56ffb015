//! The entries of append-only files: ingest segments and the agent's spool.
//!
//! Each payload sits in an envelope: a sync marker, the payload's length, its CRC-32, and a CRC-32
//! of those three fields and of the envelope's offset in the file. A reader that meets damage looks
//! for the next sync marker, so damage costs only the entries that it touches. Because the offset
//! is checksummed, log text that quotes an envelope cannot pass for a real one.

use std::io;
use std::ops::Range;

use bytes::Bytes;

use crate::codec::{Put, Reader};
use crate::disk::DiskFile;

const SYNC_MARKER: &[u8; 4] = b"\xf5OKE";
const HEAD_LEN: usize = 16;
/// The largest payload. It is above the largest frame plus the data that is stored with it.
const MAX_PAYLOAD_BYTES: usize = 64 << 20;
const READ_AHEAD_BYTES: usize = 128 << 10;

/// Writes `parts` as one payload at `offset`, and returns the offset after it.
pub fn write_envelope(file: &dyn DiskFile, offset: u64, parts: &[&[u8]]) -> io::Result<u64> {
    let len: usize = parts.iter().map(|part| part.len()).sum();
    if len > MAX_PAYLOAD_BYTES {
        return Err(io::Error::other("the entry is over the limit of 64 MiB"));
    }
    let mut checksum = crc32fast::Hasher::new();
    parts.iter().for_each(|part| checksum.update(part));

    let mut bytes = Vec::with_capacity(HEAD_LEN + len);
    bytes.put_bytes(SYNC_MARKER);
    bytes.put_u32(len as u32);
    bytes.put_u32(checksum.finalize());
    bytes.put_u32(head_checksum(&bytes, offset));
    parts.iter().for_each(|part| bytes.put_bytes(part));
    file.write_all_at(&bytes, offset)?;
    Ok(offset + bytes.len() as u64)
}

fn head_checksum(fields: &[u8], offset: u64) -> u32 {
    let mut checksum = crc32fast::Hasher::new();
    checksum.update(fields);
    checksum.update(&offset.to_le_bytes());
    checksum.finalize()
}

/// A stretch of a file, and what it holds.
#[derive(Debug, PartialEq, Eq)]
pub struct Stretch {
    pub range: Range<u64>,
    pub content: Content,
}

/// What a [`Stretch`] holds.
#[derive(Debug, PartialEq, Eq)]
pub enum Content {
    Payload(Bytes),
    /// An envelope that is cut off by the end of the range: a write that never finished.
    Torn,
    Damaged,
}

/// Reads the envelopes in a range of a file, in bounded memory.
#[derive(Debug)]
pub struct EnvelopeReader<'a> {
    file: &'a dyn DiskFile,
    remaining: Range<u64>,
    buffer: Bytes,
    buffer_offset: u64,
}

struct Head {
    len: usize,
    checksum: u32,
}

impl<'a> EnvelopeReader<'a> {
    pub fn new(file: &'a dyn DiskFile, range: Range<u64>) -> Self {
        Self { file, remaining: range, buffer: Bytes::new(), buffer_offset: 0 }
    }

    /// Reads `len` bytes at `offset`, or fewer at the end of the range.
    fn bytes_at(&mut self, offset: u64, len: usize) -> io::Result<Bytes> {
        let available = self.remaining.end.saturating_sub(offset);
        let len = available.min(len as u64) as usize;
        let buffered = self.buffer_offset..self.buffer_offset + self.buffer.len() as u64;
        if offset < buffered.start || offset + len as u64 > buffered.end {
            let wanted = available.min(len.max(READ_AHEAD_BYTES) as u64) as usize;
            self.buffer = self.file.read_vec_at(offset, wanted)?.into();
            self.buffer_offset = offset;
        }
        let start = (offset - self.buffer_offset) as usize;
        Ok(self.buffer.slice(start..start + len))
    }

    fn head_at(&mut self, offset: u64) -> io::Result<Option<Head>> {
        let bytes = self.bytes_at(offset, HEAD_LEN)?;
        let parse = || {
            let mut reader = Reader::new(bytes.strip_prefix(SYNC_MARKER)?);
            let head = Head { len: reader.u32().ok()? as usize, checksum: reader.u32().ok()? };
            let is_whole = reader.u32().ok()? == head_checksum(&bytes[..HEAD_LEN - 4], offset);
            (is_whole && head.len <= MAX_PAYLOAD_BYTES).then_some(head)
        };
        Ok(parse())
    }

    fn next_head_from(&mut self, mut offset: u64) -> io::Result<u64> {
        while offset + HEAD_LEN as u64 <= self.remaining.end {
            let bytes = self.bytes_at(offset, 4096)?;
            for found in memchr::memmem::find_iter(&bytes, SYNC_MARKER) {
                if self.head_at(offset + found as u64)?.is_some() {
                    return Ok(offset + found as u64);
                }
            }
            offset += (bytes.len() - SYNC_MARKER.len()) as u64;
        }
        Ok(self.remaining.end)
    }

    fn read_stretch(&mut self) -> io::Result<Stretch> {
        let Range { start, end } = self.remaining;
        let payload_start = start + HEAD_LEN as u64;
        let torn = Stretch { range: start..end, content: Content::Torn };
        if payload_start > end {
            return Ok(torn);
        }
        let Some(head) = self.head_at(start)? else {
            let range = start..self.next_head_from(start + 1)?;
            return Ok(Stretch { range, content: Content::Damaged });
        };
        let payload = self.bytes_at(payload_start, head.len)?;
        if payload.len() < head.len {
            return Ok(torn);
        }
        let is_whole = crc32fast::hash(&payload) == head.checksum;
        Ok(Stretch {
            range: start..payload_start + head.len as u64,
            content: if is_whole { Content::Payload(payload) } else { Content::Damaged },
        })
    }
}

/// Ends after the first I/O error.
impl Iterator for EnvelopeReader<'_> {
    type Item = io::Result<Stretch>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.remaining.is_empty() {
            return None;
        }
        let stretch = self.read_stretch();
        self.remaining.start = stretch.as_ref().map_or(self.remaining.end, |s| s.range.end);
        Some(stretch)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damage_costs_only_the_entries_that_it_touches() {
        for seed in 0..300 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let file = tempfile::tempfile().unwrap();
            let mut written = Vec::new();
            let mut end = 0;
            for _ in 0..rng.usize(1..12) {
                // Each payload quotes the start of the file, envelopes and all.
                let mut payload = file.read_vec_at(0, end.min(rng.u64(..9000)) as usize).unwrap();
                payload.push(rng.u8(..));
                let start = end;
                end = write_envelope(&file, start, &[&payload]).unwrap();
                written
                    .push(Stretch { range: start..end, content: Content::Payload(payload.into()) });
            }
            let flipped = rng.u64(..end);
            let byte = file.read_vec_at(flipped, 1).unwrap()[0];
            file.write_all_at(&[!byte], flipped).unwrap();
            let cut = if rng.bool() { end } else { rng.u64(..end) };

            let mut read: Vec<_> = EnvelopeReader::new(&file, 0..cut).map(Result::unwrap).collect();
            assert_eq!(read.iter().map(|s| s.range.end - s.range.start).sum::<u64>(), cut);
            read.retain(|stretch| matches!(stretch.content, Content::Payload(_)));
            written.retain(|stretch| !stretch.range.contains(&flipped) && stretch.range.end <= cut);
            assert_eq!(read, written, "seed {seed}");
        }
    }
}
