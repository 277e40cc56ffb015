//! `MARK`: the store folder's high-water mark, by which peers notice that the folder was restored
//! to an earlier state.

use std::path::Path;

use anyhow::bail;
use oklog_common::file_format::{FileError, FileFormat};
use parking_lot::Mutex;

use super::Store;
use crate::base::environment::Environment;
use crate::base::facts::{FolderMarks, HighWaterMark};

const FORMAT: FileFormat = FileFormat { magic: *b"OKLH", version: 1 };
const NAME: &str = "MARK";

#[derive(Debug)]
pub(super) struct HighWater {
    opened_at: HighWaterMark,
    synced: Mutex<HighWaterMark>,
    /// Held while the file is written. It is separate from `synced`, so that readers of the mark
    /// never wait for the disk.
    writing: Mutex<()>,
}

impl HighWater {
    /// Loads the mark, which is zero if the file is missing or damaged. If peers remember a higher
    /// mark, the folder later takes a new ID.
    pub(super) fn load(folder: &Path, environment: &Environment) -> anyhow::Result<Self> {
        let path = folder.join(NAME);
        let mark = match FORMAT.read_state(&*environment.disk, &path, |reader| reader.u64()) {
            Ok(mark) => HighWaterMark(mark),
            Err(FileError::Missing | FileError::Damaged(_)) => HighWaterMark::default(),
            Err(error) => bail!("{}: {error}", path.display()),
        };
        Ok(Self { opened_at: mark, synced: Mutex::new(mark), writing: Mutex::default() })
    }
}

impl Store {
    pub(crate) fn marks(&self) -> FolderMarks {
        let reached = *self.high_water.synced.lock();
        FolderMarks { folder: self.node(), opened_at: self.high_water.opened_at, reached }
    }

    /// Raises and saves the mark, and wakes gossip. Call this for each segment of new records. On a
    /// full disk the mark stays as it is.
    pub(super) fn raise_mark(&self) {
        if self.try_raise_mark().is_ok() {
            self.environment.records_moved.notify_one();
        }
    }

    pub(super) fn try_raise_mark(&self) -> std::io::Result<()> {
        let _writing = self.high_water.writing.lock();
        let next = HighWaterMark(self.high_water.synced.lock().0.saturating_add(1));
        let path = self.settings.path.join(NAME);
        FORMAT.write_state(&*self.environment.disk, &path, &next.0.to_le_bytes())?;
        *self.high_water.synced.lock() = next;
        Ok(())
    }
}
