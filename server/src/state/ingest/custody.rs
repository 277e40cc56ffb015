//! Tracks which acknowledged batches are stored or still held, by their receipts. Agents ask for
//! this, because they keep each batch until it is stored.
//!
//! Forgetting a receipt is always safe: the agent then resends a batch that was not lost.
//! So the sets are bounded, and their file is never synced.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use oklog_common::disk::Disk;
use oklog_common::file_format::FileFormat;
use oklog_common::receipt::{Custody, Receipt, Receipts};
use oklog_common::replace::Replacement;
use parking_lot::Mutex;

use super::Ingester;
use super::log::Log;

const FORMAT: FileFormat = FileFormat { magic: *b"OKLC", version: 1 };
const NAME: &str = "COMMITTED";
/// The most runs of consecutive receipts in each set. Each start and each failed write adds a run.
const MAX_RUNS: usize = 1024;

#[derive(Debug)]
pub(super) struct CustodyFile {
    custody: Mutex<Custody>,
    disk: Arc<dyn Disk>,
    /// The lock is held while the file is written, so that two saves do not interleave.
    path: Mutex<PathBuf>,
}

impl CustodyFile {
    pub(super) fn load(disk: &Arc<dyn Disk>, folder: &Path, log: &Log) -> Self {
        let path = folder.join(NAME);
        let stored = FORMAT.read_state(&**disk, &path, Receipts::decode).unwrap_or_default();
        let custody = Mutex::new(Custody { stored, safe: Receipts::default() });
        let file = Self { custody, disk: Arc::clone(disk), path: Mutex::new(path) };
        file.note_loss(log);
        file
    }

    pub(super) fn note_taken(&self, receipt: Receipt) {
        let safe = &mut self.custody.lock().safe;
        safe.insert(receipt);
        safe.keep_newest(MAX_RUNS);
    }

    pub(super) fn note_stored(&self, receipts: &Receipts) {
        let stored = &mut self.custody.lock().stored;
        stored.extend(receipts);
        stored.keep_newest(MAX_RUNS);
    }

    /// Resets the safe set to the batches that are stored or in `log`. Call this when batches may
    /// have been lost.
    pub(super) fn note_loss(&self, log: &Log) {
        let mut custody = self.custody.lock();
        custody.safe = custody.stored.clone();
        log.held.values().for_each(|held| custody.safe.extend(&held.receipts));
    }

    /// Writes the stored set to the file, without syncing it. This blocks on the disk.
    pub(super) fn save(&self) {
        let (path, mut payload) = (self.path.lock(), Vec::new());
        self.custody.lock().stored.encode(&mut payload);
        let written =
            Replacement::new(&*self.disk, &path).without_sync().write(&FORMAT.wrap(&payload));
        if let Err(error) = written {
            tracing::debug!("cannot write {}: {error}", path.display());
        }
    }
}

impl Ingester {
    /// Returns the custody of the receipts from `oldest` on. This never waits for the disk.
    pub(crate) fn custody_since(&self, oldest: Receipt) -> Custody {
        let Custody { stored, safe } = &*self.custody.custody.lock();
        Custody { stored: stored.since(oldest), safe: safe.since(oldest) }
    }
}
