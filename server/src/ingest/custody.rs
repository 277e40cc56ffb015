//! What became of the batches that got receipts. Agents keep each batch until it is stored.
//!
//! Forgetting a receipt is always safe: the agent then resends a batch that was not lost.
//! So the sets are bounded, and their file is never synced.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use oklog_common::disk::Disk;
use oklog_common::file_format::FileFormat;
use oklog_common::receipt::{Custody, Receipt, Receipts};
use parking_lot::Mutex;

use super::Ingester;
use super::log::Log;

const FORMAT: FileFormat = FileFormat { magic: *b"OKLC", version: 1 };
const NAME: &str = "COMMITTED";
/// A start adds one run, and so does a failed write.
const MAX_RUNS: usize = 1024;

#[derive(Debug)]
pub(super) struct CustodyFile {
    custody: Mutex<Custody>,
    disk: Arc<dyn Disk>,
    /// It is held while the file is written.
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

    /// From now on, only the batches that are stored or in the log count as safe.
    pub(super) fn note_loss(&self, log: &Log) {
        let mut custody = self.custody.lock();
        custody.safe = custody.stored.clone();
        log.held.values().for_each(|held| custody.safe.extend(&held.receipts));
    }

    /// This blocks on the disk.
    pub(super) fn save(&self) {
        let (path, mut payload) = (self.path.lock(), Vec::new());
        self.custody.lock().stored.encode(&mut payload);
        let aside = path.with_added_extension("new");
        let written = self.disk.create(&aside).and_then(|file| {
            file.write_all_at(&FORMAT.wrap(&payload), 0)?;
            self.disk.rename(&aside, &path)
        });
        if let Err(error) = written {
            tracing::debug!("cannot write {}: {error}", path.display());
        }
    }
}

impl Ingester {
    /// What became of this receipt and the later ones. It never waits for the disk.
    pub(crate) fn custody_since(&self, oldest: Receipt) -> Custody {
        let Custody { stored, safe } = &*self.custody.custody.lock();
        Custody { stored: stored.since(oldest), safe: safe.since(oldest) }
    }
}
