//! One file of a log, and the reading of its next chunk.

use std::io;
use std::time::{Duration, Instant, SystemTime};

use encoding_rs::Encoding;
use memchr::memmem;

use super::content::{Content, Stat};
use super::position::{Fingerprint, HEAD_BYTES, Position};
use crate::decode::{Decoder, ENOUGH_FOR_A_LINE, Line};

/// A log reads this much in one turn, so that a busy log starves no other.
const CHUNK_BYTES: usize = 256 << 10;
/// This many NULs in a row are a hole, left by a crash or a truncation. Fewer are text.
const HOLE: [u8; 32] = [0; 32];
/// NULs at the end of a file may turn into text with no other sign, as on NFS. They are checked
/// again at this interval, for up to `NUL_RECHECK_FOR`.
const NUL_RECHECK_INTERVAL: Duration = Duration::from_millis(500);
const NUL_RECHECK_FOR: Duration = Duration::from_secs(60);

/// An unfinished line at the end of a file.
#[derive(Clone, Copy, Debug)]
struct Fragment {
    end: u64,
    grew_at: Instant,
}

#[derive(Debug)]
pub(super) struct Generation {
    pub position: Position,
    /// The file's metadata at the last scan, or `None` before the first scan.
    pub stat: Option<Stat>,
    /// The file may hold more than was read.
    pub may_have_data: bool,
    /// When the file lost its name, or last grew after that. It is then read through its
    /// descriptor.
    pub unnamed_at: Option<Instant>,
    /// When the file was first seen to be truncated or deleted while a file had the log's name.
    pub replaced_at: Option<SystemTime>,
    /// Lines before the position that an editor changed, and that are still to be read.
    pub edited_lines: Vec<u8>,
    /// When to read again even if there is no sign of new data.
    pub recheck_at: Option<Instant>,
    /// How many compressed bytes have been read.
    compressed_read: u64,
    fragment: Option<Fragment>,
    has_checked_encoding: bool,
}

/// How a chunk is to be read.
#[derive(Clone, Copy, Debug)]
pub(super) struct ReadOptions {
    pub now: Instant,
    /// How long to wait for an unfinished last line to grow. Zero if no more text will come.
    pub line_timeout: Duration,
    pub encoding: Option<&'static Encoding>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ReadOutcome {
    More,
    AtEnd,
    /// The file no longer holds what was read from it.
    Changed,
}

impl Generation {
    pub(super) fn new(position: Position) -> Self {
        let replaced = position.gone.filter(|gone| gone.is_replaced);
        Self {
            position,
            stat: None,
            may_have_data: true,
            unnamed_at: None,
            replaced_at: replaced
                .map(|gone| SystemTime::UNIX_EPOCH + Duration::from_millis(gone.since.get())),
            edited_lines: Vec::new(),
            recheck_at: None,
            compressed_read: 0,
            fragment: None,
            has_checked_encoding: false,
        }
    }

    /// Makes the next scan verify the file's content, even if its size and time look unchanged.
    pub(super) fn doubt(&mut self) {
        self.stat.iter_mut().for_each(|stat| stat.modified = SystemTime::UNIX_EPOCH);
    }

    pub(super) fn is_doubted(&self) -> bool {
        self.stat.is_some_and(|stat| stat.modified == SystemTime::UNIX_EPOCH)
    }

    /// Returns whether the file ends in an unfinished line whose wait ends by `time`.
    pub(super) fn is_mid_line_until(&self, time: Instant) -> bool {
        self.fragment.is_some_and(|fragment| fragment.end > self.position.offset)
            && self.recheck_at.is_some_and(|at| at <= time)
    }

    /// Returns how many bytes on disk are still to be read.
    pub(super) fn lag(&self) -> u64 {
        let read = match self.position.done_at_size {
            Some(size) => size,
            None if self.compressed_read > 0 => self.compressed_read,
            None => self.position.offset,
        };
        self.stat.map_or(0, |stat| stat.size.saturating_sub(read))
    }

    /// Returns whether this is a compressed file that was skipped without being read.
    pub(super) fn was_passed_over(&self) -> bool {
        self.position.done_at_size.is_some() && self.position.offset == self.position.origin
    }

    /// Returns the disk space that the file takes if it is deleted but still open.
    pub(super) fn pinned_bytes(&self) -> u64 {
        self.stat
            .filter(|stat| stat.is_deleted && self.unnamed_at.is_some())
            .map_or(0, |stat| stat.size)
    }

    /// Passes the lines of the next chunk to `emit`, and moves the position past them.
    pub(super) fn read(
        &mut self,
        content: &mut Content,
        buffer: &mut Vec<u8>,
        options: ReadOptions,
        emit: &mut impl FnMut(Line<'_>),
    ) -> io::Result<ReadOutcome> {
        self.recheck_at = None;
        if !self.edited_lines.is_empty() {
            let lines = std::mem::take(&mut self.edited_lines);
            Decoder::new(&lines, options.encoding).split(&lines, true, &mut *emit);
        }
        let size_before = if content.is_compressed() { Some(content.stat()?.size) } else { None };
        if !std::mem::replace(&mut self.has_checked_encoding, true)
            && self.position.offset > self.position.origin
        {
            let head = content.read_vec(self.position.origin, HEAD_BYTES)?;
            if self.position.head.starts(&head) {
                self.position.decoder.declare(&head, options.encoding);
            }
        }
        let mut progress = self.read_chunk(content, buffer, CHUNK_BYTES, options, emit)?;
        if progress.is_none() {
            progress = self.read_chunk(content, buffer, ENOUGH_FOR_A_LINE, options, emit)?;
        }
        self.compressed_read = content.compressed_read().unwrap_or(0);
        if progress == Some(ReadOutcome::AtEnd) {
            self.position.done_at_size = size_before.filter(|_| self.fragment.is_none());
        }
        Ok(progress.unwrap_or(ReadOutcome::AtEnd))
    }

    /// Reads up to `len` new bytes. Returns `None` if they hold no whole line.
    fn read_chunk(
        &mut self,
        content: &mut Content,
        buffer: &mut Vec<u8>,
        len: usize,
        options: ReadOptions,
        emit: &mut impl FnMut(Line<'_>),
    ) -> io::Result<Option<ReadOutcome>> {
        let position = &mut self.position;
        // The fingerprinted bytes and the new bytes come from one read, so that the check holds for
        // both.
        let is_in_head = position.offset < position.origin + HEAD_BYTES as u64;
        let start = if is_in_head { position.origin } else { position.tail_start() };
        let known = (position.offset - start) as usize;
        let bytes = content.read_at(start, known + len, buffer)?;
        if !bytes
            .get(known - position.tail.len..known)
            .is_some_and(|tail| position.tail.starts(tail))
            || (is_in_head && !position.head.starts(bytes))
        {
            return Ok(Some(ReadOutcome::Changed));
        }
        if is_in_head {
            position.fingerprint_head(bytes);
        }

        let unit = position.decoder.unit_len();
        let fresh = &bytes[known..];
        let hole = memmem::find(fresh, &HOLE).map(|at| at.next_multiple_of(unit));
        let text = &fresh[..hole.unwrap_or(fresh.len())];
        let is_last_chunk = fresh.len() < len;
        let consumed = position.decoder.split(text, false, &mut *emit);
        if consumed > 0 {
            position.tail = Fingerprint::of_tail(&bytes[..known + consumed]);
            position.offset += consumed as u64;
        }
        if hole.is_none() && !is_last_chunk {
            return Ok((consumed > 0).then_some(ReadOutcome::More));
        }
        if hole.is_none() && consumed == text.len() {
            self.fragment = None;
            return Ok(Some(ReadOutcome::AtEnd));
        }

        // What is left is an unfinished line, before the end or before a hole.
        let before_end =
            bytes[..known + text.len()][known + consumed - position.tail.len..].to_vec();
        let fragment_len = text.len() - consumed;
        let end = position.offset + fragment_len as u64;
        let resumes_at = if hole.is_some() { content.skip_nuls(end)? } else { None };
        if resumes_at.is_some() || self.has_waited_for(end, hole.is_some(), options) {
            let position = &mut self.position;
            position.decoder.split(&before_end[before_end.len() - fragment_len..], true, emit);
            position.tail = Fingerprint::of_tail(&before_end);
            position.offset = end;
            self.fragment.take_if(|_| hole.is_none());
        }
        let Some(resumes_at) = resumes_at else { return Ok(Some(ReadOutcome::AtEnd)) };
        let position = &mut self.position;
        position.offset = resumes_at - (resumes_at - position.origin) % unit as u64;
        position.tail = Fingerprint::of(&[]);
        Ok(Some(ReadOutcome::More))
    }

    /// Returns whether the line that ends at `end` has stayed unfinished for long enough to ship
    /// it. Also sets when to check again.
    fn has_waited_for(&mut self, end: u64, ends_in_nuls: bool, options: ReadOptions) -> bool {
        let ReadOptions { now, line_timeout, .. } = options;
        let fragment = match self.fragment {
            Some(fragment) if fragment.end == end => fragment,
            _ => {
                // If the file has not grown since the last scan, the wait counts from its last
                // write.
                let unchanged_for = self
                    .stat
                    .filter(|stat| stat.size == end)
                    .and_then(|stat| stat.modified.elapsed().ok());
                let unchanged_for = unchanged_for.unwrap_or_default().min(line_timeout);
                *self.fragment.insert(Fragment {
                    end,
                    grew_at: now.checked_sub(unchanged_for).unwrap_or(now),
                })
            }
        };
        let deadline = fragment.grew_at + line_timeout;
        if ends_in_nuls && now < fragment.grew_at + NUL_RECHECK_FOR {
            self.recheck_at = Some(now + NUL_RECHECK_INTERVAL);
        } else if now < deadline {
            self.recheck_at = Some(deadline);
        }
        now >= deadline
    }
}
