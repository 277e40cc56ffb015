//! A file's identity and times ([`Stat`]), and its text ([`Content`]). In a compressed file,
//! offsets count the decompressed bytes.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use oklog_common::time::UnixMillis;
use rustix::fs::{OFlags, SeekFrom};

use super::compression::{Compression, Decompressor, MAGIC_BYTES};
use super::rotation::is_named_compressed;

/// How much is read at a time while skipping NULs.
const STEP_BYTES: usize = 64 << 10;

/// Identifies a file whatever its name. The birth time distinguishes files that reuse an inode
/// number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Inode {
    pub device: u64,
    pub number: u64,
    /// Nanoseconds since 1970, or 0 where the file system does not say.
    pub born: u64,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Stat {
    pub inode: Inode,
    pub size: u64,
    pub modified: SystemTime,
    /// When the file was last written, renamed or deleted: its ctime.
    pub changed: SystemTime,
    pub is_deleted: bool,
}

/// Ignores `changed`, because a rename alone leaves the text as it is.
impl PartialEq for Stat {
    fn eq(&self, other: &Self) -> bool {
        let compared = |stat: &Self| (stat.inode, stat.size, stat.modified, stat.is_deleted);
        compared(self) == compared(other)
    }
}

/// Returns how long ago `time` was. A future time, from another host's clock, counts as long ago.
pub(super) fn since(time: SystemTime) -> Duration {
    time.elapsed().unwrap_or(Duration::MAX)
}

impl Stat {
    fn new(metadata: &Metadata) -> io::Result<Self> {
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file; pipe it to stdin instead"));
        }
        let born = metadata
            .created()
            .ok()
            .and_then(|time| time.duration_since(SystemTime::UNIX_EPOCH).ok());
        Ok(Self {
            inode: Inode {
                device: metadata.dev(),
                number: metadata.ino(),
                born: born.map_or(0, |since| since.as_nanos() as u64),
            },
            size: metadata.len(),
            modified: metadata.modified()?,
            changed: SystemTime::UNIX_EPOCH
                + Duration::from_secs(metadata.ctime().clamp(0, u32::MAX.into()) as u64)
                + Duration::from_nanos(metadata.ctime_nsec() as u64),
            is_deleted: metadata.nlink() == 0,
        })
    }

    pub(super) fn of(path: &Path) -> io::Result<Self> {
        Self::new(&path.metadata()?)
    }

    pub(super) fn born(&self) -> Option<SystemTime> {
        (self.inode.born > 0)
            .then(|| SystemTime::UNIX_EPOCH + Duration::from_nanos(self.inode.born))
    }

    /// Returns the time since the file's birth, or since its last change if the birth is unknown.
    pub(super) fn age(&self) -> Duration {
        since(self.born().unwrap_or(self.changed))
    }

    /// Returns whether the file was renamed after it was last written. A `chmod` looks the same.
    pub(super) fn was_renamed(&self) -> bool {
        self.changed > self.modified
    }

    pub(super) fn modified_at(&self) -> UnixMillis {
        UnixMillis::MIN.saturating_add(
            self.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
        )
    }
}

/// Returns a message that says why a path cannot be read, and what to do about it.
pub(super) fn explain(path: &Path, error: &io::Error) -> String {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "; give the agent's user access (system logs are often open to group adm), or --exclude it"
        }
        _ if error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error()) => {
            "; repair the link, or --exclude it"
        }
        _ => "",
    };
    format!("cannot read {}: {error}{remedy}", path.display())
}

/// Returns the error for a link that leads to no file.
pub(super) fn broken_link(link: &Path) -> io::Error {
    match (link.metadata(), link.read_link()) {
        (Err(error), _) if error.kind() != io::ErrorKind::NotFound => error,
        (Err(_), Ok(target)) => io::Error::other(format!(
            "it is a link to {}, which does not exist; repair the link, or --exclude it",
            target.display()
        )),
        // The link has changed since it was looked at.
        _ => io::ErrorKind::NotFound.into(),
    }
}

#[derive(Debug)]
pub(super) struct Content {
    file: Arc<File>,
    compression: Option<Compression>,
    decompressor: Option<Box<Decompressor>>,
}

impl Content {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        // The path may have been replaced by a FIFO, and opening that must not block.
        let file =
            File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)?;
        Stat::new(&file.metadata()?)?;
        let mut start = [0; MAGIC_BYTES];
        let read = file.read_at(&mut start, 0)?;
        let compression = Compression::of(&start[..read], is_named_compressed(path));
        Ok(Self { file: Arc::new(file), compression, decompressor: None })
    }

    /// Returns another reader of the same open file.
    pub(super) fn share(&self) -> Self {
        Self { file: Arc::clone(&self.file), compression: self.compression, decompressor: None }
    }

    /// Opens `path`, and fails with `NotFound` if it leads to a file other than `inode`.
    pub(super) fn open_expecting(path: &Path, inode: Inode) -> io::Result<Self> {
        let content = Self::open(path)?;
        if content.stat()?.inode == inode {
            Ok(content)
        } else {
            Err(io::ErrorKind::NotFound.into())
        }
    }

    pub(super) fn stat(&self) -> io::Result<Stat> {
        Stat::new(&self.file.metadata()?)
    }

    pub(super) fn is_compressed(&self) -> bool {
        self.compression.is_some()
    }

    /// Returns how many compressed bytes have been read, if decompression has begun.
    pub(super) fn compressed_read(&self) -> Option<u64> {
        self.decompressor.as_ref().map(|decompressor| decompressor.compressed_read)
    }

    /// Returns the decoding error that ended a compressed file's text. An `UnexpectedEof` may go
    /// away when the file grows.
    pub(super) fn fault(&self) -> Option<&io::Error> {
        self.decompressor.as_ref()?.fault.as_ref()
    }

    /// Reads `len` bytes, or fewer at the end of the text. `buffer` is scratch space.
    pub(super) fn read_at<'a>(
        &'a mut self,
        offset: u64,
        len: usize,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<&'a [u8]> {
        if let Some(compression) = self.compression {
            let decompressor = match self.decompressor.take() {
                Some(decompressor) if decompressor.buffer_start <= offset => decompressor,
                _ => Box::new(Decompressor::new(compression, Arc::clone(&self.file))?),
            };
            return self.decompressor.insert(decompressor).read_at(offset, len);
        }
        if buffer.len() < len {
            buffer.resize(len, 0);
        }
        // The caller checks the bytes before its position, and ships those after it. Both come from
        // one read, so that a truncation cannot fall between them. Regular files give short reads
        // only at their end.
        let read = self.file.read_at(&mut buffer[..len], offset)?;
        Ok(&buffer[..read])
    }

    pub(super) fn read_vec(&mut self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.read_at(offset, len, &mut Vec::new()).map(<[u8]>::to_vec)
    }

    /// Returns the length of the text. A compressed file must be decompressed whole for that.
    pub(super) fn text_len(&mut self) -> io::Result<u64> {
        if !self.is_compressed() {
            return Ok(self.stat()?.size);
        }
        // Reading past the end leaves the decompressor at the end of the text.
        self.read_vec(u64::MAX, 0)?;
        Ok(self.decompressor.as_ref().map_or(0, |decompressor| decompressor.buffer_start))
    }

    /// Returns the offset of the first byte at or after `offset` that is not NUL, if there is one.
    pub(super) fn skip_nuls(&mut self, mut offset: u64) -> io::Result<Option<u64>> {
        let mut buffer = Vec::new();
        let mut step = 512;
        loop {
            let bytes = self.read_at(offset, step, &mut buffer)?;
            match bytes.iter().position(|&byte| byte != 0) {
                Some(found) => return Ok(Some(offset + found as u64)),
                None if bytes.len() < step => return Ok(None),
                None => offset += step as u64,
            }
            step = STEP_BYTES;
            if !self.is_compressed() {
                // The file system knows where a sparse hole ends.
                match rustix::fs::seek(&*self.file, SeekFrom::Data(offset)) {
                    Ok(data) => offset = data,
                    Err(rustix::io::Errno::NXIO) => return Ok(None),
                    Err(_) => {}
                }
            }
        }
    }
}
