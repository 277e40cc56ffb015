//! Replaces a file atomically, so that a reader finds either the old content or the new.
//!
//! The new content is written to a temporary file beside the target and synced. The temporary file
//! is renamed over the target, and then the folder is synced.
//!
//! This module is a private part of oklog, and may change in any release.

use std::io;
use std::path::{Path, PathBuf};

use crate::disk::{Disk, RealDisk, create_file};

/// How to replace one file. By default, the replacement survives a power cut.
#[derive(Debug)]
#[must_use]
pub struct Replacement<'a> {
    disk: &'a dyn Disk,
    path: &'a Path,
    temporary: PathBuf,
    /// The new file's permissions. If `None`, the disk chooses them.
    mode: Option<u32>,
    syncs: bool,
}

impl<'a> Replacement<'a> {
    /// Prepares to replace a file of oklog's own data, by way of `<path>.new`.
    pub fn new(disk: &'a dyn Disk, path: &'a Path) -> Self {
        Self { disk, path, temporary: path.with_added_extension("new"), mode: None, syncs: true }
    }

    /// Prepares to replace a file on the host's disk. It gets the permissions `mode`, less the
    /// umask.
    pub fn with_mode(path: &'a Path, mode: u32) -> Self {
        Self { mode: Some(mode), ..Self::new(&RealDisk, path) }
    }

    /// Names the temporary file after this process, for a file that several replace without a lock.
    pub fn per_process(self) -> Self {
        Self { temporary: self.path.with_added_extension(std::process::id().to_string()), ..self }
    }

    /// Skips both syncs. A power cut may then leave the old file, or a damaged new one.
    pub fn without_sync(self) -> Self {
        Self { syncs: false, ..self }
    }

    /// Replaces the file with `content`, or creates it.
    pub fn write(self, content: &[u8]) -> io::Result<()> {
        let file = match self.mode {
            Some(mode) => create_file(&self.temporary, mode)?,
            None => self.disk.create(&self.temporary)?,
        };
        file.write_all_at(content, 0)?;
        if self.syncs {
            file.sync()?;
        }
        self.disk.rename(&self.temporary, self.path)?;
        if self.syncs {
            let folder = self.path.parent().filter(|folder| !folder.as_os_str().is_empty());
            self.disk.sync_folder(folder.unwrap_or(Path::new(".")))?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn the_new_file_has_its_content_and_mode_and_nothing_is_left_beside_it() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("state");
        Replacement::new(&RealDisk, &path).write(b"the longer content").unwrap();
        Replacement::with_mode(&path, 0o600).per_process().without_sync().write(b"short").unwrap();
        assert_eq!(std::fs::read(&path).unwrap(), b"short");
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
        assert_eq!(RealDisk.list(folder.path()).unwrap(), [path]);
    }
}
