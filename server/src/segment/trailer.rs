//! The fixed-size end of a segment: all that the store keeps of it in memory.

use oklog_common::codec::{Malformed, Put};
use oklog_common::disk::DiskFile;
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::id::IdRange;
use oklog_common::time::TimeSpan;

use super::FORMAT;
use super::section::{CODEC_ZSTD, Section};

const LEN: u64 = FileFormat::HEADER_LEN + 93;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Trailer {
    pub ids: IdRange,
    pub arrivals: TimeSpan,
    pub records: u64,
    pub text_bytes: u64,
    pub(super) batch_table: Section,
    pub(super) footer: Section,
}

impl Trailer {
    pub(super) fn encode(&self) -> Vec<u8> {
        let mut out = vec![CODEC_ZSTD];
        out.put_id(self.ids.first);
        out.put_id(self.ids.last);
        out.put_time(self.arrivals.from);
        out.put_time(self.arrivals.to);
        out.put_u64(self.records);
        out.put_u64(self.text_bytes);
        self.batch_table.encode(&mut out);
        self.footer.encode(&mut out);
        FORMAT.wrap(&out)
    }

    pub(crate) fn read(file: &dyn DiskFile) -> Result<Self, FileError> {
        // The trailer repeats the magic and version, so a damaged header costs nothing.
        if let Err(error @ FileError::Version(_)) = FORMAT.check_header(file) {
            return Err(error);
        }
        let bytes = file.read_vec_at(file.size()?.saturating_sub(LEN), LEN as usize)?;
        let mut reader = FORMAT.open(&bytes)?;
        if reader.u8()? != CODEC_ZSTD {
            return Err(Malformed("its codec is unknown to this release").into());
        }
        Ok(Self {
            ids: IdRange { first: reader.id()?, last: reader.id()? },
            arrivals: TimeSpan { from: reader.time()?, to: reader.time()? },
            records: reader.u64()?,
            text_bytes: reader.u64()?,
            batch_table: Section::decode(&mut reader)?,
            footer: Section::decode(&mut reader)?,
        })
    }
}
