//! The file that holds a reader's cursor, as one line.

use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use oklog_common::replace::Replacement;

/// Far more than any cursor needs. The limit keeps a wrong file from being read whole.
const MAX_BYTES: u64 = 1024;
/// A cursor is no secret, so the user's umask alone decides who may read it.
const FILE_MODE: u32 = 0o666;

pub(super) struct CursorFile {
    path: PathBuf,
    pub saved: Option<String>,
    /// The lock is on a separate file, because the cursor file itself is replaced at each save.
    _lock: File,
}

impl CursorFile {
    pub(super) fn open(path: &Path) -> anyhow::Result<Self> {
        let cannot_use = || format!("cannot use the cursor file {}", path.display());
        let lock = File::options()
            .append(true)
            .create(true)
            .open(path.with_added_extension("lock"))
            .with_context(cannot_use)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => {
                bail!("another reader is using {}; give each its own cursor file", path.display())
            }
            locked => locked.with_context(cannot_use)?,
        }
        let saved = match File::open(path)
            .and_then(|file| io::read_to_string(io::Read::take(file, MAX_BYTES)))
        {
            Ok(text) => Some(text.trim().to_owned()),
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            Err(error) => return Err(error).with_context(cannot_use),
        };
        Ok(Self { path: path.to_owned(), saved, _lock: lock })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// Saves the cursor. A crash at any point leaves either the old cursor or the new one.
    pub(super) fn save(&mut self, cursor: &str) -> anyhow::Result<()> {
        Replacement::with_mode(&self.path, FILE_MODE)
            .write(format!("{cursor}\n").as_bytes())
            .with_context(|| format!("cannot save the cursor in {}", self.path.display()))?;
        self.saved = Some(cursor.to_owned());
        Ok(())
    }
}
