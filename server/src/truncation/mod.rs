//! Truncation: markers that say which records are gone for good.
//!
//! Markers only accumulate, so nodes exchange them in any order: at the truncation, at a
//! start, whenever a search finds that two differ, and now and then in between. Searches
//! hide what a marker covers, and compaction erases it.

mod markers;
mod reach;
mod spread;

use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use anyhow::bail;
use oklog_common::disk::Disk;
use oklog_common::file_format::{FileError, FileFormat};
use parking_lot::Mutex;

pub(crate) use self::markers::{Cut, Digest, Markers};
pub(crate) use self::spread::{exchange, keep_spreading, truncate};
use crate::quarantine::quarantine;

/// The file, the object in the archive, and what nodes send each other.
const FORMAT: FileFormat = FileFormat { magic: *b"OKLT", version: 1 };
const NAME: &str = "TRUNCATIONS";

/// The markers that this node knows.
#[derive(Debug)]
pub(crate) struct Truncations {
    disk: Arc<dyn Disk>,
    path: OnceLock<PathBuf>,
    markers: Mutex<Arc<Markers>>,
    /// Of those in the file. It is held while that is written.
    saved: Mutex<Digest>,
}

impl Truncations {
    pub(crate) fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, path: OnceLock::new(), markers: Mutex::default(), saved: Mutex::default() }
    }

    /// They are kept in `folder` from here on.
    pub(crate) fn load(&self, folder: &Path) -> anyhow::Result<()> {
        let path = self.path.get_or_init(|| folder.join(NAME));
        match FORMAT.read_state(&*self.disk, path, Markers::decode) {
            Ok(markers) => {
                *self.saved.lock() = markers.digest();
                *self.markers.lock() = Arc::new(markers);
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

    pub(crate) fn markers(&self) -> Arc<Markers> {
        Arc::clone(&self.markers.lock())
    }

    /// They apply at once, and are synced when this succeeds. Blocks on the disk.
    pub(crate) fn learn(&self, news: &Markers) -> io::Result<()> {
        let mut saved = self.saved.lock();
        let markers = Arc::new(self.markers().union(news));
        *self.markers.lock() = Arc::clone(&markers);
        if let Some(path) = self.path.get().filter(|_| *saved != markers.digest()) {
            FORMAT.write_state(&*self.disk, path, &markers.encode())?;
            *saved = markers.digest();
        }
        Ok(())
    }
}
