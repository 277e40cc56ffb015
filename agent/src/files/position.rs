//! How far a file is read, and the fingerprints by which the file is recognised.
//!
//! Only hashes are kept, never text, so a position holds no secret.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use encoding_rs::Encoding;
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::time::UnixMillis;
use xxhash_rust::xxh3::xxh3_64;

use super::LogName;
use super::content::{Content, Inode};
use crate::decode::Decoder;

pub(super) const HEAD_BYTES: usize = 1024;
const TAIL_BYTES: usize = 512;
/// This many NULs at the start of a file are a hole, left by a writer that kept its old offset
/// after a truncation.
const MIN_LEADING_HOLE: u64 = 4;
/// `--from-end` looks this far back for the start of the last line.
const LAST_LINE_REACH: u64 = 64 << 10;

/// The length and hash of some bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint {
    pub len: usize,
    hash: u64,
}

impl Fingerprint {
    pub(super) fn of(bytes: &[u8]) -> Self {
        Self { len: bytes.len(), hash: xxh3_64(bytes) }
    }

    /// Returns the fingerprint of the last [`TAIL_BYTES`] of `bytes`.
    pub(super) fn of_tail(bytes: &[u8]) -> Self {
        Self::of(&bytes[bytes.len().saturating_sub(TAIL_BYTES)..])
    }

    /// Returns whether `bytes` starts with the fingerprinted bytes.
    pub(super) fn starts(self, bytes: &[u8]) -> bool {
        bytes.get(..self.len).is_some_and(|bytes| xxh3_64(bytes) == self.hash)
    }

    fn encode(self, out: &mut Vec<u8>) {
        out.put_len(self.len);
        out.put_u64(self.hash);
    }

    fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(Self { len: reader.varint::<u16>()?.into(), hash: reader.u64()? })
    }
}

/// The start of a file's text.
#[derive(Clone, Debug, Default)]
pub(super) struct TextStart {
    /// The offset at which the text starts, after any leading hole.
    pub origin: u64,
    /// Empty if there is no text yet.
    pub bytes: Vec<u8>,
}

impl TextStart {
    pub(super) fn read(content: &mut Content) -> io::Result<Self> {
        let Some(first) = content.skip_nuls(0)? else { return Ok(Self::default()) };
        let origin = if first >= MIN_LEADING_HOLE { first } else { 0 };
        Ok(Self { origin, bytes: content.read_vec(origin, HEAD_BYTES)? })
    }
}

/// Marks a generation whose file cannot be found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Gone {
    pub since: UnixMillis,
    /// The file was seen to be deleted or replaced, so a file under the log's name is a new one.
    pub is_replaced: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Position {
    pub log: LogName,
    /// Where the file was last seen, with links resolved.
    pub path: PathBuf,
    pub inode: Inode,
    pub origin: u64,
    /// The fingerprint of the first two lines, since one line may be a mere header. `head` covers
    /// up to [`HEAD_BYTES`]. Both start at the origin, and grow with the file.
    pub opening: Fingerprint,
    pub head: Fingerprint,
    /// The fingerprint of the first line. It is not saved, so after a restart it is empty until the
    /// head is fingerprinted again.
    pub first_line: Fingerprint,
    /// The offset of the next byte to read.
    pub offset: u64,
    /// The fingerprint of the bytes just before the offset.
    pub tail: Fingerprint,
    pub decoder: Decoder,
    /// A compressed file needs no reading while it has this size.
    pub done_at_size: Option<u64>,
    pub gone: Option<Gone>,
}

impl Position {
    /// Creates a position at the start of a file.
    pub(super) fn new(
        log: LogName,
        start: &TextStart,
        encoding: Option<&'static Encoding>,
    ) -> Self {
        let empty = Fingerprint::of(&[]);
        let mut position = Self {
            log,
            path: PathBuf::new(),
            inode: Inode::default(),
            origin: start.origin,
            opening: empty,
            head: empty,
            first_line: empty,
            offset: start.origin,
            tail: empty,
            decoder: Decoder::new(&start.bytes, encoding),
            done_at_size: None,
            gone: None,
        };
        position.fingerprint_head(&start.bytes);
        position
    }

    /// Updates the fingerprints of the file's start. `bytes` is the text from the origin on.
    pub(super) fn fingerprint_head(&mut self, bytes: &[u8]) {
        let head = &bytes[..bytes.len().min(HEAD_BYTES)];
        // NULs near the end may be space that is yet to be filled.
        let head = &head[..head.iter().rposition(|&byte| byte != 0).map_or(0, |last| last + 1)];
        self.head = Fingerprint::of(head);
        let mut line_ends = memchr::memchr_iter(b'\n', head).map(|at| at + 1);
        self.first_line = Fingerprint::of(&head[..line_ends.next().unwrap_or(head.len())]);
        self.opening = Fingerprint::of(&head[..line_ends.next().unwrap_or(head.len())]);
    }

    pub(super) fn move_to(&mut self, offset: u64, content: &mut Content) -> io::Result<()> {
        let from = offset.saturating_sub(TAIL_BYTES as u64).max(self.origin).min(offset);
        self.tail = Fingerprint::of(&content.read_vec(from, (offset - from) as usize)?);
        self.offset = offset;
        Ok(())
    }

    /// Skips the file's current content. With `keep_fragment`, stops before an unfinished last
    /// line.
    pub(super) fn skip_to_end(
        &mut self,
        content: &mut Content,
        keep_fragment: bool,
    ) -> io::Result<()> {
        let size = content.stat()?.size;
        if content.is_compressed() {
            self.done_at_size = Some(size);
            return Ok(());
        }
        // An even distance from the origin keeps UTF-16 code units aligned.
        let from = self.origin + (size.saturating_sub(self.origin + LAST_LINE_REACH) & !1);
        let last = content.read_vec(from, size.saturating_sub(from) as usize)?;
        let line_start = self.decoder.skip_lines(&last).or((from == self.origin).then_some(0));
        let skipped = line_start
            .filter(|_| keep_fragment)
            .unwrap_or(last.len() - last.len() % self.decoder.unit_len());
        self.move_to(from + skipped as u64, content)
    }

    /// Returns whether `content` has the text that was read: the same head, and the same bytes
    /// before the offset.
    pub(super) fn is_in(&self, content: &mut Content) -> io::Result<bool> {
        if !self.head.starts(&content.read_vec(self.origin, self.head.len)?) {
            return Ok(false);
        }
        if let Some(size) = self.done_at_size {
            if content.is_compressed() && content.stat()?.size == size {
                return Ok(true);
            }
            if self.tail.len == 0 {
                return Ok(false);
            }
        }
        Ok(self.tail.starts(&content.read_vec(self.tail_start(), self.tail.len)?))
    }

    /// Returns the end of the text that has been read or fingerprinted.
    pub(super) fn known_end(&self) -> u64 {
        self.offset.max(self.origin + self.head.len as u64)
    }

    pub(super) fn tail_start(&self) -> u64 {
        self.offset.saturating_sub(self.tail.len as u64)
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_blob(self.log.as_os_str().as_bytes());
        out.put_blob(if *self.path == *self.log { &[] } else { self.path.as_os_str().as_bytes() });
        for number in
            [self.inode.device, self.inode.number, self.inode.born, self.origin, self.offset]
        {
            out.put_varint(number);
        }
        for mark in [self.opening, self.head, self.tail] {
            mark.encode(out);
        }
        self.decoder.encode(out);
        out.put_varint(self.done_at_size.unwrap_or(0));
        out.put_u8(self.gone.map_or(0, |gone| 1 + u8::from(gone.is_replaced)));
        self.gone.iter().for_each(|gone| out.put_time(gone.since));
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let log = Path::new(OsStr::from_bytes(reader.blob()?));
        let path = Path::new(OsStr::from_bytes(reader.blob()?));
        let position = Self {
            log: log.into(),
            path: if path.as_os_str().is_empty() { log } else { path }.to_owned(),
            inode: Inode {
                device: reader.varint()?,
                number: reader.varint()?,
                born: reader.varint()?,
            },
            origin: reader.varint()?,
            offset: reader.varint()?,
            opening: Fingerprint::decode(reader)?,
            head: Fingerprint::decode(reader)?,
            first_line: Fingerprint::of(&[]),
            tail: Fingerprint::decode(reader)?,
            decoder: Decoder::decode(reader)?,
            done_at_size: Some(reader.varint()?).filter(|&size| size > 0),
            gone: match reader.u8()? {
                0 => None,
                state => Some(Gone { since: reader.time()?, is_replaced: state == 2 }),
            },
        };
        let read =
            position.offset.checked_sub(position.origin).filter(|_| position.offset < 1 << 62);
        if read.is_none_or(|read| read < position.tail.len as u64) {
            return Err(Malformed("a position lies outside its file"));
        }
        Ok(position)
    }
}
