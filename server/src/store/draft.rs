//! A file that is being written in the store's folder. Unless it is kept, it goes when dropped.

use std::io;
use std::path::PathBuf;

use oklog_common::disk::DiskFile;
use oklog_common::id::RecordId;
use oklog_common::time::UnixMillis;

use super::{BUILDING_EXTENSION, SCRATCH_EXTENSION, SEGMENT_EXTENSION, Store, StoredSegment};

pub(crate) struct Draft<'a> {
    store: &'a Store,
    pub path: PathBuf,
}

impl Store {
    /// For a segment whose first record arrived at about this time. If it is whole at a crash, it is kept.
    pub(crate) fn draft(&self, arrival: UnixMillis) -> Draft<'_> {
        Draft { store: self, path: self.path_of(RecordId::unique_at(arrival), BUILDING_EXTENSION) }
    }

    /// For a file that is never kept.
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

    /// Gives a synced segment its name, for good. It is in no catalog yet.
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
        // It may have been kept, or never made. Else recovery removes it.
        let _ = self.store.environment.disk.remove(&self.path);
    }
}
