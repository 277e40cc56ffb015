//! A value that is read from files, and read again when they change.
//!
//! If the changed files cannot be used, the old value stays. That matters because a certificate and
//! its key are never replaced in the same instant.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use parking_lot::Mutex;

const CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// A file of settings cannot be used. The message names the file and the fix, and never quotes a
/// secret.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct BadFile(String);

impl BadFile {
    pub fn new(name: impl std::fmt::Display, problem: impl std::fmt::Display) -> Self {
        Self(format!("{name}: {problem}"))
    }
}

#[derive(PartialEq)]
struct Stamp {
    inode: u64,
    size: u64,
    modified: Option<SystemTime>,
    /// The inode's change time, which also advances when the file's permissions are fixed.
    changed_seconds: i64,
}

fn stamp(path: &Path) -> Option<Stamp> {
    let file = path.metadata().ok()?;
    Some(Stamp {
        inode: file.ino(),
        size: file.len(),
        modified: file.modified().ok(),
        changed_seconds: file.ctime(),
    })
}

struct State<T> {
    value: Arc<T>,
    paths: Vec<PathBuf>,
    stamps: Vec<Option<Stamp>>,
    checked_at: Instant,
    load: Box<dyn Fn() -> Result<T, BadFile> + Send>,
}

/// A value that is loaded from files. Using it checks the files for changes, at most once a second.
pub struct Watched<T>(Mutex<State<T>>);

impl<T> std::fmt::Debug for Watched<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Watched").field(&self.0.lock().paths).finish()
    }
}

impl<T> Watched<T> {
    pub fn new(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, BadFile> + Send + 'static,
    ) -> Result<Self, BadFile> {
        let stamps = paths.iter().map(|path| stamp(path)).collect();
        let value = Arc::new(load()?);
        Ok(Self(Mutex::new(State {
            value,
            paths,
            stamps,
            checked_at: Instant::now(),
            load: Box::new(load),
        })))
    }

    pub fn get(&self) -> Arc<T> {
        let mut state = self.0.lock();
        if state.checked_at.elapsed() >= CHECK_INTERVAL {
            state.checked_at = Instant::now();
            let stamps: Vec<_> = state.paths.iter().map(|path| stamp(path)).collect();
            if stamps != state.stamps {
                state.stamps = stamps;
                match (state.load)() {
                    Ok(value) => {
                        state.value = Arc::new(value);
                        state
                            .paths
                            .iter()
                            .take(1)
                            .for_each(|path| tracing::info!("read {} anew", path.display()));
                    }
                    Err(error) => tracing::error!("{error}; what was read before still applies"),
                }
            }
        }
        Arc::clone(&state.value)
    }

    /// Takes over the value and the files of `newer`.
    pub fn replace(&self, newer: Self) {
        *self.0.lock() = newer.0.into_inner();
    }
}
