//! The positions as of one offset in the spool, saved twice in case one copy is damaged.

use std::io;
use std::path::Path;

use anyhow::bail;
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::disk::Disk;
use oklog_common::file_format::{FileError, FileFormat};

use super::{Offset, Positions, Queue};

const FORMAT: FileFormat = FileFormat { magic: *b"OKLP", version: 1 };
const NAMES: [&str; 2] = ["positions", "positions.copy"];

#[derive(Debug, Default)]
pub(super) struct Snapshot {
    /// The snapshot includes the changes of every entry before this offset.
    pub end: Offset,
    pub delivered: Offset,
    pub positions: Positions,
}

pub(super) fn save(queue: &Queue, delivered: Offset, positions: &Positions) -> io::Result<()> {
    let mut payload = Vec::new();
    payload.put_u64(queue.end().0);
    payload.put_u64(delivered.0);
    positions.encode(&mut payload);
    for name in NAMES {
        FORMAT.write_state(queue.disk(), &queue.folder().join(name), &payload)?;
    }
    Ok(())
}

pub(super) fn load(disk: &dyn Disk, folder: &Path) -> anyhow::Result<Snapshot> {
    let mut damaged = 0;
    // The first copy is always written first, so it is never older than the second.
    for path in NAMES.map(|name| folder.join(name)) {
        match FORMAT.read_state(disk, &path, decode) {
            Ok(snapshot) => return Ok(snapshot),
            Err(FileError::Missing) => {}
            Err(error @ FileError::Damaged(_)) => {
                tracing::warn!("{}: {error}", path.display());
                damaged += 1;
            }
            Err(error) => bail!("{}: {error}", path.display()),
        }
    }
    if damaged > 0 {
        tracing::warn!(
            "no saved positions are left, so files are read again, and lines may repeat"
        );
    }
    Ok(Snapshot::default())
}

fn decode(reader: &mut Reader<'_>) -> Result<Snapshot, Malformed> {
    Ok(Snapshot {
        end: Offset::plausible(reader.u64()?)?,
        delivered: Offset::plausible(reader.u64()?)?,
        positions: Positions::decode(reader)?,
    })
}
