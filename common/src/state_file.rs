//! Small files that are replaced whole: a magic, a version, a payload and a CRC-32.

use std::io;
use std::path::Path;

use crate::codec::{Malformed, Put, Reader, append_checksum, strip_checksum};
use crate::disk::Disk;

/// No state file comes near this; it keeps a stray file from filling memory.
const MAX_FILE_BYTES: u64 = 256 << 20;

/// Why a state file gave nothing.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    #[error("it does not exist")]
    Missing,
    #[error("it is damaged: {0}")]
    Damaged(#[from] Malformed),
    #[error("it has format version {0}, which this release cannot read; upgrade oklog")]
    Version(u8),
    #[error("{0}")]
    Io(io::Error),
}

impl From<io::Error> for StateError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::NotFound { Self::Missing } else { Self::Io(error) }
    }
}

/// One kind of state file.
#[derive(Clone, Copy, Debug)]
pub struct StateFormat {
    pub magic: [u8; 4],
    pub version: u8,
}

impl StateFormat {
    /// Replaces the file so that a crash at any point leaves the old or the new one.
    pub fn write(self, disk: &dyn Disk, path: &Path, payload: &[u8]) -> io::Result<()> {
        let mut bytes = self.magic.to_vec();
        bytes.put_u8(self.version);
        bytes.put_bytes(payload);
        append_checksum(&mut bytes, 0);

        let aside = path.with_added_extension("new");
        let file = disk.create(&aside)?;
        file.write_all_at(&bytes, 0)?;
        file.sync()?;
        disk.rename(&aside, path)?;
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        disk.sync_folder(folder.unwrap_or(Path::new(".")))
    }

    /// Reads the file, and hands its payload to `decode`, which must take it all.
    pub fn read<T>(
        self,
        disk: &dyn Disk,
        path: &Path,
        decode: impl FnOnce(&mut Reader<'_>) -> Result<T, Malformed>,
    ) -> Result<T, StateError> {
        let file = disk.open(path)?;
        let bytes = file.read_vec_at(0, file.size()?.min(MAX_FILE_BYTES) as usize)?;
        let mut reader = Reader::new(strip_checksum(&bytes)?);
        if reader.bytes(self.magic.len())? != self.magic {
            return Err(Malformed("it is another kind of file").into());
        }
        let version = reader.u8()?;
        if version != self.version {
            return Err(StateError::Version(version));
        }
        let state = decode(&mut reader)?;
        reader.finish()?;
        Ok(state)
    }
}
