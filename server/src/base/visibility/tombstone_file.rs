//! The tombstones that this node knows, and the file that keeps them.
//!
//! Tombstones only accumulate, so nodes can exchange them in any order. They do so at a truncation,
//! at a start, whenever a search finds that two nodes differ, and periodically. Searches hide what
//! a tombstone covers, and compaction erases it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::bail;
use oklog_common::disk::Disk;
use oklog_common::file_format::FileError;
use parking_lot::Mutex;

use super::tombstones::{FORMAT, TombstoneDigest, Tombstones};
use crate::base::quarantine::quarantine;

const NAME: &str = "TRUNCATIONS";

/// This node's tombstones, in memory and in the `TRUNCATIONS` file.
#[derive(Debug)]
pub(crate) struct TombstoneFile {
    disk: Arc<dyn Disk>,
    path: OnceLock<PathBuf>,
    tombstones: Mutex<Arc<Tombstones>>,
    /// The digest of the tombstones in the file. The lock is held while the file is written, so
    /// that two saves do not interleave.
    saved: Mutex<TombstoneDigest>,
}

impl TombstoneFile {
    pub(crate) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, path: OnceLock::new(), tombstones: Mutex::default(), saved: Mutex::default() }
    }

    /// Loads the tombstones from `folder`, where later changes are also saved.
    pub(crate) fn load(&self, folder: &Path) -> anyhow::Result<()> {
        let path = self.path.get_or_init(|| folder.join(NAME));
        match FORMAT.read_state(&*self.disk, path, Tombstones::decode) {
            Ok(tombstones) => {
                *self.saved.lock() = tombstones.digest();
                *self.tombstones.lock() = Arc::new(tombstones);
            }
            Err(FileError::Missing) => {}
            Err(error @ FileError::Damaged(_)) => {
                tracing::error!(
                    "{}: {error}; unless another node or the archive has them, truncate again what was not erased yet",
                    path.display()
                );
                quarantine(&*self.disk, path)?;
            }
            Err(error) => bail!("{}: {error}", path.display()),
        }
        Ok(())
    }

    pub(crate) fn current(&self) -> Arc<Tombstones> {
        Arc::clone(&self.tombstones.lock())
    }

    /// Adds tombstones. They apply at once, and are synced to disk if this returns `Ok`. Blocks on
    /// the disk.
    pub(crate) fn learn(&self, news: &Tombstones) -> io::Result<()> {
        let mut saved = self.saved.lock();
        let tombstones = Arc::new(self.current().union(news));
        *self.tombstones.lock() = Arc::clone(&tombstones);
        if let Some(path) = self.path.get().filter(|_| *saved != tombstones.digest()) {
            FORMAT.write_state(&*self.disk, path, &tombstones.encode())?;
            *saved = tombstones.digest();
        }
        Ok(())
    }
}
