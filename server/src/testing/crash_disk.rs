//! A disk under a process that dies: from a chosen change on, none reaches it.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::SeqCst;

use oklog_common::disk::{Disk, DiskFile, RealDisk};

#[derive(Clone, Debug)]
pub(crate) struct CrashDisk {
    changes_left: Arc<AtomicI64>,
}

#[derive(Debug)]
struct CrashFile {
    file: Box<dyn DiskFile>,
    disk: CrashDisk,
}

impl CrashDisk {
    pub(crate) fn new() -> Self {
        Self { changes_left: Arc::new(AtomicI64::new(i64::MAX)) }
    }

    pub(crate) fn crash_after(&self, changes: u8) {
        self.changes_left.store(changes.into(), SeqCst);
    }

    /// True if it had crashed.
    pub(crate) fn revive(&self) -> bool {
        self.changes_left.swap(i64::MAX, SeqCst) < 0
    }

    fn change(&self) -> io::Result<()> {
        if self.changes_left.fetch_sub(1, SeqCst) > 0 {
            Ok(())
        } else {
            Err(io::Error::other("the process has died"))
        }
    }

    fn wrap(&self, file: Box<dyn DiskFile>) -> Box<dyn DiskFile> {
        Box::new(CrashFile { file, disk: self.clone() })
    }
}

/// A dying process loses nothing that the kernel has, so syncs are only counted.
impl Disk for CrashDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.change().and_then(|()| Ok(self.wrap(RealDisk.create(path)?)))
    }
    fn open(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(self.wrap(RealDisk.open(path)?))
    }
    fn open_for_writing(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(self.wrap(RealDisk.open_for_writing(path)?))
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.change().and_then(|()| RealDisk.rename(from, to))
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        self.change().and_then(|()| RealDisk.remove(path))
    }
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        RealDisk.list(folder)
    }
    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        self.change().and_then(|()| RealDisk.create_folder(folder))
    }
    fn sync_folder(&self, _: &Path) -> io::Result<()> {
        self.change()
    }
}

impl DiskFile for CrashFile {
    fn size(&self) -> io::Result<u64> {
        self.file.size()
    }
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file.read_exact_at(buffer, offset)
    }
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let torn = |_: &io::Error| _ = self.file.write_all_at(&bytes[..bytes.len() / 2], offset);
        self.disk.change().inspect_err(torn).and_then(|()| self.file.write_all_at(bytes, offset))
    }
    fn truncate(&self, size: u64) -> io::Result<()> {
        self.disk.change().and_then(|()| self.file.truncate(size))
    }
    fn sync(&self) -> io::Result<()> {
        self.disk.change()
    }
}
