//! Reads the state folder at start: the snapshot, then the entries written after it.

use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use oklog_common::disk::Disk;
use oklog_common::envelope::EnvelopeReader;
use oklog_common::file_format::{FileError, FileFormat};

use super::kept::KeptBatches;
use super::queue::{EXTENSION, Extent};
use super::snapshot::{self, Snapshot};
use super::{Offset, Positions, Queue, entry};
use crate::shared::Shared;

pub(super) struct Recovered {
    pub queue: Queue,
    pub positions: Positions,
    pub snapshot_delivered: Offset,
}

pub(super) fn recover(
    disk: Arc<dyn Disk>,
    folder: &Path,
    shared: &Shared,
) -> anyhow::Result<Recovered> {
    let mut state = snapshot::load(&*disk, folder)?;
    let snapshot_delivered = state.delivered;
    let mut extent = Extent { end: state.end, ..Extent::default() };
    let files: Vec<_> =
        disk.list(folder)?.into_iter().filter_map(|p| Some((start_of(&p)?, p))).collect();
    for (number, (start, path)) in files.iter().enumerate() {
        let size = replay(&*disk, path, *start, number + 1 == files.len(), &mut state)
            .with_context(|| format!("cannot read {}", path.display()))?;
        if size > FileFormat::HEADER_LEN {
            extent.files.push_back(*start..start.plus(size));
            extent.end = extent.end.max(start.plus(size));
        } else {
            disk.remove(path)?;
        }
    }
    extent.delivered = state.delivered.min(extent.end);
    let is_on_disk = |entry| extent.files.iter().any(|file| file.contains(&entry));
    extent.kept = KeptBatches::load(&state.positions, is_on_disk);
    let queue = Queue::new(disk, folder, extent, shared);
    Ok(Recovered { queue, positions: state.positions, snapshot_delivered })
}

fn start_of(path: &Path) -> Option<Offset> {
    let stem = path.file_stem()?.to_str().filter(|stem| stem.len() == 20)?;
    Offset::plausible(stem.parse().ok()?)
        .ok()
        .filter(|_| path.extension().is_some_and(|e| e == EXTENSION))
}

/// Applies the file's entries that the snapshot lacks, and returns the file's size.
fn replay(
    disk: &dyn Disk,
    path: &Path,
    start: Offset,
    is_last: bool,
    state: &mut Snapshot,
) -> Result<u64, FileError> {
    let file = disk.open_for_writing(path)?;
    match entry::FORMAT.check_header(&*file) {
        Ok(()) | Err(FileError::Damaged(_)) => {}
        Err(error) => return Err(error),
    }
    let size = file.size()?;
    let mut whole_end = state.end.0.saturating_sub(start.0).max(FileFormat::HEADER_LEN);
    for stretch in EnvelopeReader::new(&*file, whole_end..size) {
        let stretch = stretch?;
        if let Some(entry) = entry::parse(&stretch.content) {
            state.positions.apply(&entry.changes);
            state.delivered = state.delivered.max(entry.delivered);
            whole_end = stretch.range.end;
        }
    }
    // No position covers what follows the last whole entry, so its lines are read again.
    let size = if is_last && whole_end < size {
        tracing::info!("trimming an unfinished write from {}", path.display());
        file.truncate(whole_end)?;
        whole_end
    } else {
        size
    };
    file.sync()?;
    Ok(size)
}
