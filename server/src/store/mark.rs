//! `MARK`: the store folder's high-water mark, by which peers notice that the folder went back.

use std::path::Path;

use anyhow::bail;
use oklog_common::file_format::{FileError, FileFormat};
use parking_lot::Mutex;

use super::Store;
use crate::cluster::{FolderMarks, Mark};
use crate::node::Environment;

const FORMAT: FileFormat = FileFormat { magic: *b"OKLH", version: 1 };
const NAME: &str = "MARK";

#[derive(Debug)]
pub(super) struct HighWater {
    opened_at: Mark,
    synced: Mutex<Mark>,
    /// Held during a write, which readers of the mark so need not wait for.
    writing: Mutex<()>,
}

impl HighWater {
    /// A folder with no mark starts from nothing. If peers remember one, it takes a new ID.
    pub(super) fn load(folder: &Path, environment: &Environment) -> anyhow::Result<Self> {
        let path = folder.join(NAME);
        let mark = match FORMAT.read_state(&*environment.disk, &path, |reader| reader.u64()) {
            Ok(mark) => Mark(mark),
            Err(FileError::Missing | FileError::Damaged(_)) => Mark::default(),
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

    /// Call at a start, and for each segment of new records. On a full disk the mark stays as it is.
    pub(super) fn raise_mark(&self) {
        if self.try_raise_mark().is_ok() {
            self.environment.records_moved.notify_one();
        }
    }

    pub(super) fn try_raise_mark(&self) -> std::io::Result<()> {
        let _writing = self.high_water.writing.lock();
        let next = Mark(self.high_water.synced.lock().0.saturating_add(1));
        let path = self.settings.path.join(NAME);
        FORMAT.write_state(&*self.environment.disk, &path, &next.0.to_le_bytes())?;
        *self.high_water.synced.lock() = next;
        Ok(())
    }
}
