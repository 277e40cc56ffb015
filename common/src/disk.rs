//! The interface between oklog and the file system.
//!
//! Everything that oklog stores goes through [`Disk`], so that tests can fail
//! or tear any write.

use std::fmt::Debug;
use std::fs::{self, File, TryLockError};
use std::io;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use rustix::fs::{Advice, fadvise};

/// Logs often hold secrets, so other users get no access.
const FILE_MODE: u32 = 0o640;
const FOLDER_MODE: u32 = 0o750;

/// A file system.
pub trait Disk: Debug + Send + Sync {
    /// Makes an empty file, replacing any that is there.
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    fn open(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    fn open_for_writing(&self, path: &Path) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Lists the regular files directly in `folder`, sorted.
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>>;
    fn create_folder(&self, folder: &Path) -> io::Result<()>;
    /// Makes the names in `folder` survive a power cut.
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;

    /// Returns the size and the free space of the volume that holds `folder`.
    fn space(&self, folder: &Path) -> io::Result<Space> {
        let volume = rustix::fs::statvfs(folder)?;
        Ok(Space {
            total_bytes: volume.f_blocks.saturating_mul(volume.f_frsize),
            available_bytes: volume.f_bavail.saturating_mul(volume.f_frsize),
        })
    }
}

/// The size of a volume. Some file systems report a total of 0, which means that the size is
/// unknown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Space {
    pub total_bytes: u64,
    /// The space that is free for a process that is not root.
    pub available_bytes: u64,
}

/// An open file.
pub trait DiskFile: Debug + Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()>;
    /// Hands the bytes to the kernel: they survive the process, not a power cut.
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Makes the content survive a power cut.
    fn sync(&self) -> io::Result<()>;

    /// Hints that a range will not change again, so that its writeback can begin. This gives no
    /// durability.
    fn start_sync(&self, _range: Range<u64>) {}

    /// Hints which ranges will be read next, so that a remote file can fetch them together.
    fn prefetch(&self, _ranges: &mut dyn Iterator<Item = Range<u64>>) {}

    /// Reads `len` bytes. The caller bounds `len`.
    fn read_vec_at(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; len];
        self.read_exact_at(&mut bytes, offset)?;
        Ok(bytes)
    }
}

/// The host's file system.
#[derive(Clone, Copy, Debug)]
pub struct RealDisk;

/// Creates or empties a file on the host's disk. A new file gets the permissions `mode`.
pub(crate) fn create_file(path: &Path, mode: u32) -> io::Result<Box<dyn DiskFile>> {
    let mut options = File::options();
    options.read(true).write(true).create(true).truncate(true).mode(mode);
    Ok(Box::new(options.open(path)?))
}

impl Disk for RealDisk {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        create_file(path, FILE_MODE)
    }

    fn open(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File::open(path)?))
    }

    fn open_for_writing(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File::options().read(true).write(true).open(path)?))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        fs::remove_file(path)
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(folder)? {
            let path = entry?.path();
            if path.is_file() {
                files.push(path);
            }
        }
        files.sort();
        Ok(files)
    }

    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        if folder.is_dir() {
            return Ok(());
        }
        let parent = folder.parent().filter(|parent| !parent.as_os_str().is_empty());
        let parent = parent.unwrap_or(Path::new("."));
        self.create_folder(parent)?;
        fs::DirBuilder::new().recursive(true).mode(FOLDER_MODE).create(folder)?;
        self.sync_folder(parent)
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        File::open(folder)?.sync_all()
    }
}

impl DiskFile for File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        FileExt::read_exact_at(self, buffer, offset)
    }

    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        FileExt::write_all_at(self, bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    /// Linux responds to this advice by starting to write the dirty pages, and keeps them cached
    /// meanwhile.
    fn start_sync(&self, range: Range<u64>) {
        let _ =
            fadvise(self, range.start, NonZeroU64::new(range.end - range.start), Advice::DontNeed);
    }
}

/// A lock that keeps other processes out of a folder. The kernel releases it however the process
/// ends, so there is never a stale lock to remove.
#[derive(Debug)]
pub struct FolderLock {
    _file: File,
}

impl FolderLock {
    /// Locks `folder`, creating it if necessary. Fails with [`io::ErrorKind::WouldBlock`] if it is
    /// in use.
    pub fn acquire(folder: &Path) -> io::Result<Self> {
        RealDisk.create_folder(folder)?;
        let mut options = File::options();
        options.write(true).create(true).truncate(false).mode(FILE_MODE);
        let file = options.open(folder.join("LOCK"))?;
        match file.try_lock() {
            Ok(()) => Ok(Self { _file: file }),
            Err(TryLockError::WouldBlock) => Err(io::Error::new(
                io::ErrorKind::WouldBlock,
                "another oklog process is using it; stop that one, or choose another folder",
            )),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }
}
