//! An open file's text. In a gzip file, offsets count the decompressed bytes.

use std::fs::{File, Metadata};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use flate2::read::MultiGzDecoder;
use oklog_common::time::UnixMillis;
use rustix::fs::{OFlags, SeekFrom};

use crate::decode::GZIP_MAGIC;

/// This many NULs at the end of a gzip file are padding, as tapes and `dd` leave.
const PADDING_BYTES: usize = 16;
const STEP_BYTES: usize = 64 << 10;

/// A file, whatever its name. The time of birth tells a reused inode number from its last use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Inode {
    pub device: u64,
    pub number: u64,
    /// Nanoseconds since 1970, or 0 where the file system does not say.
    pub born: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Stat {
    pub inode: Inode,
    pub size: u64,
    pub modified: SystemTime,
    pub is_deleted: bool,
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
            is_deleted: metadata.nlink() == 0,
        })
    }

    pub(super) fn of(path: &Path) -> io::Result<Self> {
        Self::new(&path.metadata()?)
    }

    pub(super) fn modified_at(&self) -> UnixMillis {
        UnixMillis::MIN.saturating_add(
            self.modified.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
        )
    }
}

/// Why a path cannot be read, and what to do about it.
pub(super) fn explain(path: &Path, error: &io::Error) -> String {
    let remedy = match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "; give the agent's user access (system logs are often open to group adm), or --exclude it"
        }
        _ => "",
    };
    format!("cannot read {}: {error}{remedy}", path.display())
}

#[derive(Debug)]
struct Compressed {
    file: Arc<File>,
    offset: u64,
}

impl Read for Compressed {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.file.read_at(buffer, self.offset)?;
        self.offset += read as u64;
        Ok(read)
    }
}

/// Gzip can only be read forwards, so the text from the last offset asked for is kept.
#[derive(Debug)]
struct Inflater {
    decoder: MultiGzDecoder<Compressed>,
    window: Vec<u8>,
    window_start: u64,
    has_ended: bool,
    /// Why the text ended before the file said so.
    fault: Option<io::Error>,
}

impl Inflater {
    fn read_at(&mut self, offset: u64, len: usize) -> io::Result<&[u8]> {
        loop {
            let passed = (offset - self.window_start).min(self.window.len() as u64);
            self.window.drain(..passed as usize);
            self.window_start += passed;
            if self.has_ended || (self.window_start == offset && self.window.len() >= len) {
                return Ok(&self.window[..len.min(self.window.len())]);
            }
            match (&mut self.decoder).take(STEP_BYTES as u64).read_to_end(&mut self.window) {
                Ok(read) => self.has_ended = read == 0,
                Err(error) if error.raw_os_error().is_some() => return Err(error),
                // The text up to there is good.
                Err(error) => (self.has_ended, self.fault) = (true, Some(error)),
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct Content {
    file: Arc<File>,
    is_gzip: bool,
    inflater: Option<Box<Inflater>>,
}

impl Content {
    pub(super) fn open(path: &Path) -> io::Result<Self> {
        // Should the name have come to mean a FIFO, opening it must not block.
        let file =
            File::options().read(true).custom_flags(OFlags::NONBLOCK.bits() as i32).open(path)?;
        Stat::new(&file.metadata()?)?;
        let mut start = [0; 2];
        let read = file.read_at(&mut start, 0)?;
        Ok(Self {
            file: Arc::new(file),
            is_gzip: read > 0 && GZIP_MAGIC.starts_with(&start[..read]),
            inflater: None,
        })
    }

    /// Fails with `NotFound` if the name now means another file.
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

    pub(super) fn is_gzip(&self) -> bool {
        self.is_gzip
    }

    /// How much of a gzip file has been decompressed, if that is under way.
    pub(super) fn inflated_input(&self) -> Option<u64> {
        self.inflater.as_ref().map(|inflater| inflater.decoder.get_ref().offset)
    }

    /// What is wrong at the end of a gzip file that is read that far. `UnexpectedEof` may pass.
    pub(super) fn gzip_fault(&self) -> Option<&io::Error> {
        let mut last = [1; PADDING_BYTES];
        let start = self.stat().ok()?.size.saturating_sub(PADDING_BYTES as u64);
        let is_padded =
            self.file.read_exact_at(&mut last, start).is_ok() && last == [0; PADDING_BYTES];
        let is_only_padding = |fault: &io::Error| is_padded && fault.to_string().contains("header");
        self.inflater.as_ref()?.fault.as_ref().filter(|fault| !is_only_padding(fault))
    }

    /// Up to `len` bytes; fewer only at the end. `buffer` is scratch space.
    pub(super) fn read_at<'a>(
        &'a mut self,
        offset: u64,
        len: usize,
        buffer: &'a mut Vec<u8>,
    ) -> io::Result<&'a [u8]> {
        if self.is_gzip {
            self.inflater.take_if(|inflater| inflater.window_start > offset);
            let inflater = self.inflater.get_or_insert_with(|| {
                let decoder =
                    MultiGzDecoder::new(Compressed { file: Arc::clone(&self.file), offset: 0 });
                Box::new(Inflater {
                    decoder,
                    window: Vec::new(),
                    window_start: 0,
                    has_ended: false,
                    fault: None,
                })
            });
            return inflater.read_at(offset, len);
        }
        if buffer.len() < len {
            buffer.resize(len, 0);
        }
        // One call, so that a truncation cannot fall between the bytes that are
        // checked and the bytes that are taken. Regular files give short reads only at their end.
        let read = self.file.read_at(&mut buffer[..len], offset)?;
        Ok(&buffer[..read])
    }

    pub(super) fn read_vec(&mut self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        self.read_at(offset, len, &mut Vec::new()).map(<[u8]>::to_vec)
    }

    /// The length of the text. For gzip, that takes decompressing all of it.
    pub(super) fn text_len(&mut self) -> io::Result<u64> {
        if !self.is_gzip {
            return Ok(self.stat()?.size);
        }
        self.read_vec(u64::MAX, 0)?;
        Ok(self.inflater.as_ref().map_or(0, |inflater| inflater.window_start))
    }

    /// The offset of the first byte from `offset` on that is not NUL, if there is one.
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
            if !self.is_gzip {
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
