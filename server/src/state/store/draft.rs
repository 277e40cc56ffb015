//! A file that is being written in the store's folder. Unless it is kept, dropping it removes it.

use std::io;
use std::path::PathBuf;

use oklog_common::disk::DiskFile;
use oklog_common::id::RecordId;
use oklog_common::time::UnixMillis;

use super::stored::StoredSegment;
use super::{BUILDING_EXTENSION, SCRATCH_EXTENSION, SEGMENT_EXTENSION, Store};

pub(crate) struct Draft<'a> {
    store: &'a Store,
    pub path: PathBuf,
}

impl Store {
    /// Returns a draft for a segment whose first record arrived at about `arrival`. After a crash,
    /// recovery keeps the file if it is complete.
    pub(crate) fn draft(&self, arrival: UnixMillis) -> Draft<'_> {
        Draft { store: self, path: self.path_of(RecordId::unique_at(arrival), BUILDING_EXTENSION) }
    }

    /// Returns a draft for a temporary file, which is never kept.
    pub(crate) fn scratch(&self) -> Draft<'_> {
        let name = RecordId::unique_at(self.environment.clock.now());
        Draft { store: self, path: self.path_of(name, SCRATCH_EXTENSION) }
    }

    pub(super) fn path_of(&self, name: RecordId, extension: &str) -> PathBuf {
        self.settings.path.join(name.to_string()).with_extension(extension)
    }
}

impl Draft<'_> {
    pub(crate) fn create(&self) -> io::Result<Box<dyn DiskFile>> {
        self.store.environment.disk.create(&self.path)
    }

    /// Renames a synced segment to its final name, and syncs the folder. The caller must still add
    /// it to the catalog.
    pub(crate) fn keep(self) -> io::Result<StoredSegment> {
        let finished = self.path.with_extension(SEGMENT_EXTENSION);
        self.keep_as(finished)
    }

    pub(super) fn keep_as(self, finished: PathBuf) -> io::Result<StoredSegment> {
        let disk = &self.store.environment.disk;

        disk.rename(&self.path, &finished)?;
        disk.sync_folder(&self.store.settings.path)
            .and_then(|()| StoredSegment::load(&finished, self.store).map_err(io::Error::other))
            .inspect_err(|_| drop(disk.remove(&finished)))
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        // This fails if the file was kept or never created. After any other failure, recovery deals
        // with the file.
        let _ = self.store.environment.disk.remove(&self.path);
    }
}
