//! A disk in memory that promises no more than POSIX does.
//!
//! At a power cut, each write that was not synced is kept, lost or torn, and each change of a name
//! whose folder was not synced is kept or lost. A sync that fails drops what it was to write, as
//! Linux does.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use fastrand::Rng;
use oklog_common::disk::{Disk, DiskFile};
use parking_lot::{Mutex, MutexGuard};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The planned change and all later changes fail.
    PowerCut,
    /// Only the planned change fails, with EIO.
    Broken,
    /// Only the planned change fails, with ENOSPC.
    Full,
}

impl Fault {
    pub const ALL: [Self; 3] = [Self::PowerCut, Self::Broken, Self::Full];
}

#[derive(Clone, Debug, Default)]
pub struct PowerDisk(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    files: Vec<Content>,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    unsynced_names: Vec<Naming>,
    planned: Option<Fault>,
    /// The number of changes until the planned fault. It is negative once the fault has struck.
    changes_left: i64,
}

#[derive(Debug, Default)]
struct Content {
    seen: Vec<u8>,
    synced: Vec<u8>,
    unsynced: Vec<Edit>,
}

#[derive(Debug)]
enum Edit {
    Write { offset: usize, bytes: Vec<u8> },
    Resize(usize),
}

/// A creation, a removal or a rename.
#[derive(Debug)]
struct Naming {
    file: usize,
    from: Option<PathBuf>,
    to: Option<PathBuf>,
}

#[derive(Debug)]
struct OpenFile {
    disk: PowerDisk,
    file: usize,
}

impl Edit {
    fn apply(&self, content: &mut Vec<u8>) {
        match self {
            Self::Write { offset, bytes } => {
                content.resize(content.len().max(offset + bytes.len()), 0);
                content[*offset..][..bytes.len()].copy_from_slice(bytes);
            }
            Self::Resize(len) => content.resize(*len, 0),
        }
    }
}

impl Naming {
    fn apply(&self, names: &mut BTreeMap<PathBuf, usize>) {
        if self.from.is_some() {
            names.retain(|_, file| *file != self.file);
        }
        names.extend(self.to.clone().map(|to| (to, self.file)));
    }
}

impl PowerDisk {
    /// Plans a fault, which strikes once `changes` changes have succeeded.
    pub fn plan(&self, fault: Fault, changes: u32) {
        let mut state = self.0.lock();
        (state.planned, state.changes_left) = (Some(fault), changes.into());
    }

    pub fn has_struck(&self) -> bool {
        self.0.lock().changes_left < 0
    }

    /// Simulates a reboot: keeps a random state that a power cut could have left, and clears the
    /// fault.
    pub fn restart(&self, rng: &mut Rng) {
        let state = &mut *self.0.lock();
        let luck = rng.f32();
        for content in &mut state.files {
            for mut edit in content.unsynced.drain(..) {
                if let (Edit::Write { bytes, .. }, 0) = (&mut edit, rng.u8(..3)) {
                    let kept = rng.usize(..=bytes.len());
                    if rng.bool() { bytes.truncate(kept) } else { bytes[kept..].fill(0) }
                }
                if rng.f32() < luck {
                    edit.apply(&mut content.synced);
                }
            }
            content.seen.clone_from(&content.synced);
        }
        let kept = state.unsynced_names.drain(..).filter(|_| rng.f32() < luck);
        kept.for_each(|naming| naming.apply(&mut state.synced_names));
        state.names.clone_from(&state.synced_names);
        (state.planned, state.changes_left) = (None, 0);
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.0.lock();
        state.changes_left -= i64::from(state.planned.is_some());
        match (state.planned, state.changes_left) {
            (Some(Fault::PowerCut), ..0) => Err(io::Error::other("the power is off")),
            (Some(Fault::Broken), -1) => Err(io::Error::from_raw_os_error(5)),
            (Some(Fault::Full), -1) => Err(io::Error::from_raw_os_error(28)),
            _ => Ok(state),
        }
    }

    fn rename_or_remove(&self, from: &Path, to: Option<&Path>) -> io::Result<()> {
        let mut state = self.change()?;
        let file = *state.names.get(from).ok_or(io::ErrorKind::NotFound)?;
        state.name(Naming { file, from: Some(from.to_owned()), to: to.map(Path::to_owned) });
        Ok(())
    }
}

impl State {
    fn name(&mut self, naming: Naming) {
        naming.apply(&mut self.names);
        self.unsynced_names.push(naming);
    }

    fn edit(&mut self, file: usize, edit: Edit) {
        edit.apply(&mut self.files[file].seen);
        self.files[file].unsynced.push(edit);
    }
}

impl Disk for PowerDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.change()?;
        let file = state.names.get(path).copied().unwrap_or(state.files.len());
        if file == state.files.len() {
            state.files.push(Content::default());
            state.name(Naming { file, from: None, to: Some(path.to_owned()) });
        }
        state.edit(file, Edit::Resize(0));
        Ok(Box::new(OpenFile { disk: self.clone(), file }))
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        let file = *self.0.lock().names.get(path).ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(OpenFile { disk: self.clone(), file }))
    }

    fn open_for_writing(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.open(path)
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.rename_or_remove(from, Some(to))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.rename_or_remove(path, None)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        Ok(self
            .0
            .lock()
            .names
            .keys()
            .filter(|path| path.parent() == Some(folder))
            .cloned()
            .collect())
    }

    fn create_folder(&self, _: &Path) -> io::Result<()> {
        self.change().map(drop)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let state = &mut *self.change()?;
        let is_in_it = |naming: &mut Naming| {
            naming.to.iter().chain(&naming.from).any(|path| path.parent() == Some(folder))
        };
        state
            .unsynced_names
            .extract_if(.., is_in_it)
            .for_each(|naming| naming.apply(&mut state.synced_names));
        Ok(())
    }
}

impl DiskFile for OpenFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().files[self.file].seen.len() as u64)
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        let state = self.disk.0.lock();
        io::Read::read_exact(
            &mut state.files[self.file].seen.get(offset as usize..).unwrap_or_default(),
            buffer,
        )
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let outcome = self.disk.change().map(drop);
        let mut state = self.disk.0.lock();
        // The write that meets the fault is torn.
        if outcome.is_ok() || state.changes_left == -1 {
            let bytes =
                bytes[..if outcome.is_ok() { bytes.len() } else { bytes.len() / 2 }].to_vec();
            state.edit(self.file, Edit::Write { offset: offset as usize, bytes });
        }
        outcome
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.change().map(|mut state| state.edit(self.file, Edit::Resize(size as usize)))
    }

    fn sync(&self) -> io::Result<()> {
        let outcome = self.disk.change().map(drop);
        let state = &mut *self.disk.0.lock();
        let content = &mut state.files[self.file];
        if outcome.is_ok() {
            content.unsynced.drain(..).for_each(|edit| edit.apply(&mut content.synced));
        } else if state.planned != Some(Fault::PowerCut) {
            content.unsynced.retain(|edit| matches!(edit, Edit::Resize(_)));
        }
        outcome
    }
}
