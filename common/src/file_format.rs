//! The framing that identifies every file: a magic, a version, a payload and a CRC-32.
//!
//! A small state file is one such frame. A larger file starts with one as its header, with an empty
//! payload.

use std::io;
use std::path::Path;

use crate::codec::{Malformed, Put, Reader, append_checksum, strip_checksum};
use crate::disk::{Disk, DiskFile};
use crate::replace::Replacement;

/// The most that is read of a state file. No real one comes near this size, and the limit keeps a
/// stray file from filling memory.
const MAX_STATE_BYTES: u64 = 256 << 20;

/// Why a file, or a part of one, could not be read.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum FileError {
    #[error("it does not exist")]
    Missing,
    #[error("it is damaged: {0}")]
    Damaged(#[from] Malformed),
    #[error("it has format version {0}, which this release cannot read; upgrade oklog")]
    Version(u8),
    #[error("{0}")]
    Io(io::Error),
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::Missing,
            io::ErrorKind::UnexpectedEof => Self::Damaged(Malformed("it is cut short")),
            _ => Self::Io(error),
        }
    }
}

/// One kind of file.
#[derive(Clone, Copy, Debug)]
pub struct FileFormat {
    pub magic: [u8; 4],
    pub version: u8,
}

impl FileFormat {
    /// The number of bytes that [`Self::wrap`] adds, which is also the length of a header.
    pub const HEADER_LEN: u64 = 9;

    pub fn wrap(self, payload: &[u8]) -> Vec<u8> {
        let mut bytes = self.magic.to_vec();
        bytes.put_u8(self.version);
        bytes.put_bytes(payload);
        append_checksum(&mut bytes, 0);
        bytes
    }

    /// Checks what [`Self::wrap`] made, and reads its payload.
    pub fn open(self, bytes: &[u8]) -> Result<Reader<'_>, FileError> {
        let mut reader = Reader::new(strip_checksum(bytes)?);
        if reader.bytes(self.magic.len())? != self.magic {
            return Err(Malformed("it is another kind of file").into());
        }
        match reader.u8()? {
            version if version == self.version => Ok(reader),
            version => Err(FileError::Version(version)),
        }
    }

    /// Returns whether the file starts with this format's magic, even if the rest is damaged.
    pub fn is_kind_of(self, file: &dyn DiskFile) -> bool {
        file.read_vec_at(0, self.magic.len()).is_ok_and(|start| start == self.magic)
    }

    pub fn check_header(self, file: &dyn DiskFile) -> Result<(), FileError> {
        self.open(&file.read_vec_at(0, Self::HEADER_LEN as usize)?).map(drop)
    }

    /// Checks the header, but reports damage to `on_damage` instead of failing, so that the caller
    /// can read on.
    pub fn inspect_header(
        self,
        file: &dyn DiskFile,
        on_damage: &mut dyn FnMut(String),
    ) -> Result<(), FileError> {
        match self.check_header(file) {
            Err(error @ FileError::Damaged(_)) => on_damage(format!("the header: {error}")),
            other => other?,
        }
        Ok(())
    }

    /// Replaces a state file so that a crash at any point leaves the old or the new one.
    pub fn write_state(self, disk: &dyn Disk, path: &Path, payload: &[u8]) -> io::Result<()> {
        Replacement::new(disk, path).write(&self.wrap(payload))
    }

    /// Reads a state file, and passes its payload to `decode`, which must consume all of it.
    pub fn read_state<T>(
        self,
        disk: &dyn Disk,
        path: &Path,
        decode: impl FnOnce(&mut Reader<'_>) -> Result<T, Malformed>,
    ) -> Result<T, FileError> {
        let file = disk.open(path)?;
        let bytes = file.read_vec_at(0, file.size()?.min(MAX_STATE_BYTES) as usize)?;
        let mut reader = self.open(&bytes)?;
        let state = decode(&mut reader)?;
        reader.finish()?;
        Ok(state)
    }
}
