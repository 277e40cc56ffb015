//! A compressed, checksummed part of a segment.

use std::cell::RefCell;
use std::io;
use std::ops::Range;

use oklog_common::codec::{Malformed, Put, Reader, append_checksum, strip_checksum};
use oklog_common::disk::DiskFile;
use oklog_common::file_format::FileError;
use zstd::zstd_safe::{
    CCtx, CParameter, DCtx, ParamSwitch, ResetDirective, compress_bound, get_error_name,
};

/// The codec number of zstd in the trailer.
pub(super) const CODEC_ZSTD: u8 = 1;

/// The largest section. It is far above real sizes, and bounds what a forged length can allocate.
const MAX_SECTION_BYTES: u32 = 256 << 20;
/// A stored length up to this is allocated without first checking it against the file's size.
const TRUSTED_BYTES: u32 = 1 << 20;

thread_local! {
    static COMPRESSOR: RefCell<CCtx<'static>> = RefCell::new(CCtx::create());
    static DECOMPRESSOR: RefCell<DCtx<'static>> = RefCell::new(DCtx::create());
    static STORED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// How hard to compress. Readers need not know which effort was used.
#[derive(Clone, Copy, Debug)]
pub enum Effort {
    Quick,
    /// About an eighth smaller and faster to read, for five times the CPU.
    Dense,
}

impl Effort {
    /// Returns the zstd parameters, which were tuned on logs. Match tables that fit the CPU caches
    /// cost little in size, and a longer minimum match leaves fewer matches to decode.
    fn parameters(self) -> &'static [CParameter] {
        use CParameter::{
            ChainLog, CompressionLevel, HashLog, MinMatch, SearchLog, UseRowMatchFinder,
        };
        match self {
            Self::Quick => &[CompressionLevel(1), HashLog(12), MinMatch(7)],
            Self::Dense => &[
                CompressionLevel(9),
                HashLog(15),
                ChainLog(15),
                SearchLog(2),
                MinMatch(7),
                UseRowMatchFinder(ParamSwitch::Disable),
            ],
        }
    }
}

/// A section that is not in a file yet.
#[derive(Debug)]
pub(super) struct Packed {
    pub stored: Vec<u8>,
    pub raw_len: u32,
}

impl Packed {
    pub(super) fn new(raw: &[u8], effort: Effort) -> io::Result<Self> {
        if raw.len() > MAX_SECTION_BYTES as usize {
            return Err(io::Error::other("a part of the segment is over the limit of 256 MiB"));
        }
        let mut stored = STORED.with_borrow_mut(|scratch| {
            scratch.clear();
            scratch.reserve(compress_bound(raw.len()));
            COMPRESSOR
                .with_borrow_mut(|context| {
                    context.reset(ResetDirective::SessionAndParameters)?;
                    effort
                        .parameters()
                        .iter()
                        .try_for_each(|&parameter| context.set_parameter(parameter).map(drop))?;
                    context.compress2(scratch, raw)
                })
                .map_err(|code| io::Error::other(get_error_name(code)))?;
            let mut exact = Vec::with_capacity(scratch.len() + 4);
            exact.extend_from_slice(scratch);
            io::Result::Ok(exact)
        })?;
        append_checksum(&mut stored, 0);
        Ok(Self { stored, raw_len: raw.len() as u32 })
    }
}

/// The location and size of a section in the file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Section {
    pub(super) offset: u64,
    pub(super) stored_len: u32,
    pub raw_len: u32,
}

impl Section {
    pub(super) fn range(self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.stored_len.into())
    }

    pub(super) fn encode(self, out: &mut Vec<u8>) {
        out.put_u64(self.offset);
        out.put_u32(self.stored_len);
        out.put_u32(self.raw_len);
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let section =
            Self { offset: reader.u64()?, stored_len: reader.u32()?, raw_len: reader.u32()? };
        if section.stored_len.max(section.raw_len) > MAX_SECTION_BYTES {
            return Err(Malformed("it claims a part that is too large"));
        }
        Ok(section)
    }

    /// Reads, checks and decompresses the section, reusing the memory of `raw`.
    pub(super) fn read(self, file: &dyn DiskFile, mut raw: Vec<u8>) -> Result<Vec<u8>, FileError> {
        // The thread keeps its buffer, so a forged length must not be allowed to grow it.
        if self.stored_len > TRUSTED_BYTES && self.range().end > file.size()? {
            return Err(Malformed("a part lies beyond its end").into());
        }
        STORED.with_borrow_mut(|stored| {
            stored.resize(self.stored_len as usize, 0);
            file.read_exact_at(stored, self.offset)?;
            let compressed = strip_checksum(stored)?;
            raw.clear();
            raw.reserve(self.raw_len as usize);
            let len =
                DECOMPRESSOR.with_borrow_mut(|context| context.decompress(&mut raw, compressed));
            if len != Ok(self.raw_len as usize) {
                return Err(
                    Malformed("a part does not decompress to the size that it claims").into()
                );
            }
            Ok(raw)
        })
    }
}
