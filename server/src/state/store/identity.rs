//! The file `STORE`, which holds the store's ID and its [`Coverage`]: how well its segments are
//! replicated.

use std::io;
use std::path::Path;

use anyhow::bail;
use oklog_common::codec::{Put, Reader};
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::id::NodeId;

use super::Store;
use crate::base::environment::Environment;
use crate::base::facts::Coverage;

const FORMAT: FileFormat = FileFormat { magic: *b"OKLW", version: 1 };
const NAME: &str = "STORE";

#[derive(Clone, Debug)]
pub(super) struct StoreIdentity {
    pub node: NodeId,
    pub coverage: Coverage,
    /// The fewest copies that a new segment was given since the latest repair began, or `u8::MAX`
    /// if there was no new segment.
    pub fewest_since_repair: u8,
    /// The identity has not been saved yet.
    pub is_new: bool,
}

impl StoreIdentity {
    pub(super) fn load(folder: &Path, environment: &Environment) -> anyhow::Result<Self> {
        let path = folder.join(NAME);
        let node = |reader: &mut Reader<'_>| reader.u64().map(NodeId::from_bits);
        let decode = |reader: &mut Reader<'_>| {
            Ok((
                node(reader)?,
                Coverage { fewest_copies: reader.u8()?, without: reader.list(node)? },
            ))
        };
        let ((node, coverage), is_new) = match FORMAT.read_state(&*environment.disk, &path, decode)
        {
            Ok(saved) => (saved, false),
            Err(FileError::Missing | FileError::Damaged(_)) => {
                ((NodeId::random(), Coverage::default()), true)
            }
            Err(error) => bail!("{}: {error}", path.display()),
        };
        Ok(Self { node, coverage, fewest_since_repair: u8::MAX, is_new })
    }
}

impl Store {
    pub(crate) fn node(&self) -> NodeId {
        self.identity.lock().node
    }

    /// Gives the folder a new random ID. The folder is a clone or a restored snapshot, so its saved
    /// coverage is discarded, and the next repair works it out again.
    pub(crate) fn take_new_id(&self) {
        let changing = self.changing_identity.lock();
        *self.identity.lock() = StoreIdentity {
            node: NodeId::random(),
            coverage: Coverage::default(),
            fewest_since_repair: 1,
            is_new: true,
        };
        drop(changing);
        self.save_new_identity();
    }

    /// Saves a new identity. Segments that the folder already holds may be the only copies, so its
    /// coverage then starts at one copy.
    pub(super) fn save_new_identity(&self) {
        let (mut identity, catalog) = (self.identity.lock(), self.snapshot());
        if identity.is_new && !(catalog.segments.is_empty() && catalog.unreadable.is_empty()) {
            identity.coverage.fewest_copies = 1;
        }
        drop(identity);
        // A full disk must not keep the node from starting.
        if let Err(error) = self.change_coverage(|_| {}) {
            tracing::warn!("cannot save the state in {}: {error}", self.settings.path.display());
        }
    }

    pub(crate) fn coverage(&self) -> Coverage {
        self.identity.lock().coverage.clone()
    }

    /// Applies `change` to the coverage and to `fewest_since_repair`, and saves the identity if it
    /// is new or its coverage has changed. Returns whether it was saved.
    fn change_identity(&self, change: impl FnOnce(&mut Coverage, &mut u8)) -> io::Result<bool> {
        let _changing = self.changing_identity.lock();
        let mut identity = self.identity.lock().clone();
        let mut coverage = identity.coverage.clone();
        change(&mut coverage, &mut identity.fewest_since_repair);
        self.identity.lock().fewest_since_repair = identity.fewest_since_repair;
        if coverage == identity.coverage && !identity.is_new {
            return Ok(false);
        }
        let mut payload = Vec::new();
        payload.put_u64(identity.node.to_bits());
        payload.put_u8(coverage.fewest_copies);
        payload.put_len(coverage.without.len());
        coverage.without.iter().for_each(|node| payload.put_u64(node.to_bits()));
        FORMAT
            .write_state(&*self.environment.disk, &self.settings.path.join(NAME), &payload)
            .inspect_err(|error| self.note_write(Some(error)))?;
        *self.identity.lock() = StoreIdentity { coverage, is_new: false, ..identity };
        Ok(true)
    }

    pub(crate) fn change_coverage(&self, change: impl FnOnce(&mut Coverage)) -> io::Result<bool> {
        self.change_identity(|coverage, _| change(coverage))
    }

    /// Records that a segment will have this many copies. Call this before keeping the segment.
    /// Returns true if the saved coverage changed, as when no other segment has so few.
    pub(crate) fn note_copies(&self, copies: usize) -> io::Result<bool> {
        let copies = u8::try_from(copies).unwrap_or(u8::MAX);
        self.change_identity(|coverage, since_repair| {
            *since_repair = copies.min(*since_repair);
            coverage.fewest_copies = copies.min(coverage.fewest_copies);
        })
    }

    pub(crate) fn note_repair_began(&self) {
        let _changing = self.changing_identity.lock();
        self.identity.lock().fewest_since_repair = u8::MAX;
    }

    /// Sets the coverage at the end of a repair. `found` describes only the segments that existed
    /// when the repair began, so it is lowered if a later segment has fewer copies.
    pub(crate) fn note_repair_ended(&self, found: Coverage) -> io::Result<bool> {
        self.change_identity(|coverage, since_repair| {
            *coverage = Coverage { fewest_copies: found.fewest_copies.min(*since_repair), ..found };
        })
    }
}
