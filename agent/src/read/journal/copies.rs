//! Recognises entries that were shipped from one file, and have been copied to another.
//!
//! A copy gets a new sequence number. journald makes copies at every boot, when it flushes `/run`
//! to `/var`. It writes to only one of the two at a time, so an entry within the monotonic times
//! that were read from a runtime file is a copy. A machine that uploads its journal to itself
//! copies everything that it logs. Other copies, such as an export that is imported twice, may be
//! mixed with new entries, so they must be proved by their digest.

use std::collections::HashMap;

use super::cursor::Identity;
use super::files::JournalFile;
use super::position::{Digest, FilePositions, Span};

/// The entries already read from other files, of which one file may hold copies.
pub(super) struct Originals {
    flushed: Vec<Span>,
    /// The spans read from this machine's own files. Empty unless the file in question was received
    /// by `systemd-journal-remote`.
    local: Vec<Span>,
    by_first_entry: HashMap<Identity, Vec<Digest>>,
}

impl Originals {
    pub(super) fn of(file: &JournalFile, positions: &FilePositions) -> Self {
        let takes_flushes = !file.is_runtime && file.name_starts_with("system");
        let mut originals =
            Self { flushed: Vec::new(), local: Vec::new(), by_first_entry: HashMap::new() };
        for other in positions.values() {
            originals.local.extend((other.is_local && file.is_received()).then_some(other.span));
            if other.is_runtime
                && takes_flushes
                && (file.is_local || other.machine == file.header.machine)
            {
                originals.flushed.push(other.span);
            } else if other.series != file.header.series && other.digest.entries > 0 {
                originals.by_first_entry.entry(other.digest.first).or_default().push(other.digest);
            }
        }
        originals
    }

    /// Returns whether the last entry of `read` was flushed from a runtime file, and was already
    /// read there.
    pub(super) fn was_flushed(&self, read: &Span) -> bool {
        let spans = || self.flushed.iter().filter(|span| span.boot == read.boot);
        let ties = spans().filter(|span| span.to == read.to).map(|span| span.ties);
        spans().any(|span| (span.from..span.to).contains(&read.to))
            || read.ties <= ties.fold(0, u64::saturating_add)
    }

    /// Returns whether an entry with this machine's ID is an upload of an entry that is read from
    /// the machine's own files.
    pub(super) fn was_uploaded(&self, host: &str, entry: &Identity) -> bool {
        self.local.iter().any(|span| span.boot == entry.boot && span.from <= entry.monotonic)
            && rustix::system::uname().nodename().to_bytes() == host.as_bytes()
    }

    /// Takes the digests of the runs that begin with `entry`. Each is returned only once, because
    /// verifying a run is slow.
    pub(super) fn take_runs_from(&mut self, entry: &Identity) -> Option<Vec<Digest>> {
        self.by_first_entry.remove(entry)
    }
}

#[cfg(test)]
mod tests {
    use oklog_common::codec::Reader;

    use super::super::cursor::{Cursor, Id128};
    use super::super::files::FileId;
    use super::super::position::JournalPosition;
    use super::*;

    /// Covers entries before and after the period in `/run`, equal times, rotations in `/run`, and
    /// any read position at the time of the flush.
    #[test]
    fn of_flushed_entries_exactly_the_unread_ones_are_new() {
        for seed in 0..500 {
            let mut random = fastrand::Rng::with_seed(seed);
            let (mut cursor, mut positions) = (Cursor::default(), FilePositions::new());
            cursor.identity.boot = Id128([1; 16]);
            let (before, in_runtime, after) =
                (random.usize(..5), random.usize(..30), random.usize(..5));
            let read = before..before + random.usize(..=in_runtime);
            let (mut all, mut runtime_file) = (Vec::new(), 0);
            for index in 0..before + in_runtime + after {
                let is_switch = [0, before, before + in_runtime].contains(&index);
                cursor.identity.monotonic.0 += random.u64(u64::from(is_switch)..2);
                runtime_file += u8::from(random.u8(..6) == 0);
                if read.contains(&index) {
                    let new = JournalPosition { is_runtime: true, ..JournalPosition::default() };
                    let id = FileId(Id128([runtime_file; 16]));
                    let mut position = *positions.entry(id).or_insert(new);
                    position.advance(&cursor);
                    let mut saved = Vec::new();
                    position.encode(&mut saved);
                    positions
                        .insert(id, JournalPosition::decode(&mut Reader::new(&saved)).unwrap());
                }
                all.push(cursor);
            }

            let file = JournalFile { path: "system.journal".into(), ..JournalFile::default() };
            let (originals, mut position) =
                (Originals::of(&file, &positions), JournalPosition::default());
            for (index, cursor) in all.iter().enumerate() {
                position.advance(cursor);
                let is_copy = originals.was_flushed(&position.span);
                assert_eq!(is_copy, read.contains(&index), "seed {seed}, entry {index}");
            }
        }
    }
}
