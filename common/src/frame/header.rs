//! The fixed-size head of a frame.

use super::{FrameError, MAX_BODY_BYTES, MAX_FRAME_BYTES, MAX_RECORDS};
use crate::codec::{Malformed, Put, Reader};
use crate::id::Counter;
use crate::time::{TimeSpan, UnixMillis};

const MAGIC: &[u8; 4] = b"OKLB";
const VERSION: u8 = 1;
const COUNTER_RUN_FLAG: u8 = 1;
const CHECKSUM_LEN: usize = 4;
/// The most that one byte of LZ4 can expand to.
const MAX_EXPANSION: usize = 255;

/// What can be known of a batch without decompressing it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FrameHeader {
    pub records: u32,
    /// The bytes of all records, each with its newline.
    pub text_len: u32,
    /// The counter of the first record.
    pub first_counter: Counter,
    /// Whether the records' counters are consecutive. Those of imported records are not.
    pub is_counter_run: bool,
    /// When the batch was encoded, by its writer's clock.
    pub sealed_at: UnixMillis,
    /// The times of the oldest and the newest record.
    pub times: TimeSpan,
    pub(super) description_len: u32,
    pub(super) compressed_len: u32,
}

impl FrameHeader {
    pub(super) const LEN: usize = 50;

    pub(super) fn frame_len(&self) -> usize {
        Self::LEN + self.compressed_len as usize + CHECKSUM_LEN
    }

    /// Returns the size of the batch once decompressed.
    pub fn body_len(&self) -> usize {
        self.text_len as usize + self.description_len as usize
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_bytes(MAGIC);
        out.put_u8(VERSION);
        out.put_u8(if self.is_counter_run { COUNTER_RUN_FLAG } else { 0 });
        out.put_u32(self.compressed_len);
        out.put_u32(self.text_len);
        out.put_u32(self.description_len);
        out.put_u32(self.records);
        out.put_counter(self.first_counter);
        out.put_time(self.sealed_at);
        out.put_span(self.times);
    }

    pub(super) fn decode(bytes: &[u8]) -> Result<Self, FrameError> {
        let mut reader = Reader::new(bytes);
        if reader.bytes(MAGIC.len())? != MAGIC {
            return Err(Malformed("it does not start as a batch does").into());
        }
        match reader.u8()? {
            VERSION => {}
            other => return Err(FrameError::Version(other)),
        }
        let header = Self {
            is_counter_run: reader.u8()? & COUNTER_RUN_FLAG != 0,
            compressed_len: reader.u32()?,
            text_len: reader.u32()?,
            description_len: reader.u32()?,
            records: reader.u32()?,
            first_counter: reader.counter()?,
            sealed_at: reader.time()?,
            times: reader.span()?,
        };
        if header.records == 0 || header.records > MAX_RECORDS {
            return Err(Malformed("it must hold from 1 to 65536 records").into());
        }
        if header.body_len() > MAX_BODY_BYTES || header.frame_len() > MAX_FRAME_BYTES {
            return Err(Malformed("it is over the limit of 8 MiB").into());
        }
        if header.body_len() > header.compressed_len as usize * MAX_EXPANSION {
            return Err(Malformed("it claims more than its body could hold").into());
        }
        Ok(header)
    }
}
