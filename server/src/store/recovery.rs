//! Reads the store's folder at start. Files that are not oklog's are left alone.

use std::io;
use std::path::Path;
use std::sync::Arc;

use oklog_common::file_format::FileError;
use oklog_common::id::RecordId;

use super::{BUILDING_EXTENSION, SEGMENT_EXTENSION, Store, StoredSegment};
use crate::segment::FORMAT;

impl Store {
    pub(super) fn recover(&self) -> io::Result<()> {
        for path in self.environment.disk.list(&self.settings.path)? {
            match path.extension().and_then(|extension| extension.to_str()) {
                Some(SEGMENT_EXTENSION) => self.recover_segment(&path),
                Some(BUILDING_EXTENSION) if has_own_name(&path) => {
                    self.recover_unfinished(&path)?
                }
                _ => {}
            }
        }
        Ok(())
    }

    fn recover_segment(&self, path: &Path) {
        let has_magic =
            || self.environment.disk.open(path).is_ok_and(|file| FORMAT.is_kind_of(&*file));
        match StoredSegment::load(path, self) {
            Ok(segment) => self.add(segment),
            Err(error) if has_own_name(path) || has_magic() => {
                let problem = format!(
                    "cannot read {}: {error}; restore it from a backup or move it away, and restart",
                    path.display()
                );
                tracing::error!("{problem}");
                Arc::make_mut(&mut self.catalog.lock()).problems.push(problem);
            }
            Err(_) => {}
        }
    }

    /// One that is whole gets its name. Any other was never committed, so its
    /// records are still at the ingester.
    fn recover_unfinished(&self, path: &Path) -> io::Result<()> {
        let disk = &self.environment.disk;
        let mut is_whole = true;
        match crate::inspect::inspect_segment(disk.open(path)?, &mut |_| Ok(()), &mut |_| {
            is_whole = false
        }) {
            Ok(()) if is_whole => {
                let finished = path.with_extension(SEGMENT_EXTENSION);
                disk.open(path)?.sync()?;
                disk.rename(path, &finished)?;
                self.recover_segment(&finished);
            }
            Ok(()) | Err(FileError::Damaged(_)) => {
                tracing::info!("removing {}, which was never finished", path.display());
                disk.remove(path)?;
            }
            Err(error) => tracing::warn!("leaving {} alone: {error}", path.display()),
        }
        Ok(())
    }
}

fn has_own_name(path: &Path) -> bool {
    let stem = path.file_stem().and_then(|stem| stem.to_str());
    stem.is_some_and(|stem| stem.parse::<RecordId>().is_ok())
}
