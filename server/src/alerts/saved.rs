//! The rules' memories on disk, so that a restart repeats no notification and drops none.
//!
//! The file is a wrapper around JSON: an object with a memory for each rule's name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use oklog_common::alert::AlertName;
use oklog_common::codec::{Malformed, Reader};
use oklog_common::file_format::{FileError, FileFormat};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::memory::Memory;
use crate::node::Node;

const FILE_NAME: &str = "ALERTS";
const FORMAT: FileFormat = FileFormat { magic: *b"OKLF", version: 1 };
/// How soon what was copied from another node is saved, and a failed write is tried again.
const INTERVAL: Duration = Duration::from_secs(2);

type Memories = BTreeMap<AlertName, Memory>;

pub(super) struct SavedMemories {
    node: Arc<Node>,
    /// None if the file there is not this release's to replace.
    path: Option<PathBuf>,
    on_disk: Memories,
    is_failing: bool,
}

fn decode(reader: &mut Reader<'_>) -> Result<Memories, Malformed> {
    serde_json::from_slice(reader.rest()).map_err(|_| Malformed("it is not the state of alerts"))
}

fn lasting(memories: &Memories) -> Memories {
    memories.iter().map(|(name, memory)| (name.clone(), memory.clone().lasting())).collect()
}

impl SavedMemories {
    /// Gives each of the node's rules the memory that it had.
    pub(super) async fn load(node: Arc<Node>, folder: &Path) -> Self {
        let path = folder.join(FILE_NAME);
        let (disk, own_path) = (Arc::clone(&node.environment.disk), path.clone());
        let read = spawn_blocking(move || FORMAT.read_state(&*disk, &own_path, decode)).await;
        let read = read.unwrap_or_else(|error| Err(FileError::Io(error.into())));
        if let Some(error) =
            read.as_ref().err().filter(|error| !matches!(error, FileError::Missing))
        {
            tracing::warn!("{}: {error}; alerts that fired may be announced again", path.display());
        }
        let path = Some(path).filter(|_| !matches!(read, Err(FileError::Version(_))));
        let on_disk = read.unwrap_or_default();
        for slot in node.alerts.slots() {
            let mut state = slot.state.lock();
            state.memory = on_disk.get(&state.rule.settings.name).cloned().unwrap_or_default();
        }
        Self { node, path, on_disk, is_failing: false }
    }

    /// Saves whenever a rule has changed in more than its counts.
    pub(super) async fn keep_current(&mut self, stop: &CancellationToken) {
        let node = Arc::clone(&self.node);
        let wait = || timeout(INTERVAL, node.alerts.needs_saving.notified());
        while stop.run_until_cancelled(wait()).await.is_some() {
            if lasting(&self.current()) != lasting(&self.on_disk) {
                self.save_all().await;
            }
        }
    }

    fn current(&self) -> Memories {
        let slots = self.node.alerts.slots.lock();
        slots.iter().map(|(name, slot)| (name.clone(), slot.state.lock().memory.clone())).collect()
    }

    pub(super) async fn save_all(&mut self) {
        let current = self.current();
        let Some(path) = self.path.clone().filter(|_| current != self.on_disk) else { return };
        let disk = Arc::clone(&self.node.environment.disk);
        let write = move || {
            FORMAT.write_state(&*disk, &path, &serde_json::to_vec(&current)?)?;
            anyhow::Ok(current)
        };
        let written = spawn_blocking(write).await.unwrap_or_else(|error| Err(error.into()));
        let was_failing = std::mem::replace(&mut self.is_failing, written.is_err());
        match written {
            Ok(current) => self.on_disk = current,
            Err(_) if was_failing => {}
            Err(error) => tracing::warn!("cannot save the state of the alerts: {error}"),
        }
    }
}
