//! The journal's thread, which scans the files in rounds and reads each file that has grown.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::retry::Backoff;

use super::boundary::Boundary;
use super::copies::Originals;
use super::files::{FileId, JournalFile, LocalMachine, Scan, Scanner};
use super::journalctl::Journalctl;
use super::merged::MergedReader;
use super::pass::Pass;
use super::position::{FilePositions, JournalPosition};
use super::queue::{Event, Outbox, Problem};
use crate::notices::Topic;

/// The shortest pause between rounds. journald itself wakes its readers no more often.
const ROUND_PAUSE: Duration = Duration::from_millis(250);
/// The pause grows by this much for each file that was read, which bounds the CPU time spent on
/// starting processes.
const PAUSE_PER_FILE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// `--once` runs at most this many rounds to get one that no rotation disturbs.
const MAX_ROUNDS_ONCE: usize = 20;
/// The positions of this many removed files are kept, because a file or a copy of it may come back.
const MAX_GONE_FILES: usize = 4096;

/// How far the follower has read the journal.
pub(super) struct FollowState {
    pub positions: FilePositions,
    pub boundary: Option<Boundary>,
    /// The boundary has yet to be converted into positions, which happens when files are first
    /// found.
    pub must_adopt: bool,
    pub merged: MergedReader,
}

pub(super) struct Follower {
    state: FollowState,
    scanner: Scanner,
    local: LocalMachine,
    journalctl: Journalctl,
    outbox: Outbox,
    /// Why `journalctl` fails on a file, or under `None` on the journal as a whole.
    failures: BTreeMap<Option<FileId>, String>,
    /// Files that failed, and a journal without files, are not retried before this time.
    retry_at: Instant,
    retries: Backoff,
    /// Each file's count of entries at its last pass, kept until a second pass confirms that no
    /// match was missed.
    unconfirmed: HashMap<FileId, u64>,
    has_warned_of_no_files: bool,
}

#[derive(Default)]
struct Round {
    files_read: u32,
    /// A file moved before it was read to its end.
    is_disturbed: bool,
}

impl Follower {
    pub(super) fn new(
        state: FollowState,
        scanner: Scanner,
        local: LocalMachine,
        journalctl: Journalctl,
        outbox: Outbox,
    ) -> Self {
        Self {
            state,
            scanner,
            local,
            journalctl,
            outbox,
            failures: BTreeMap::new(),
            retry_at: Instant::now(),
            retries: Backoff::new(ROUND_PAUSE, LONGEST_PAUSE),
            unconfirmed: HashMap::new(),
            has_warned_of_no_files: false,
        }
    }

    pub(super) fn follow(mut self) {
        while !self.journalctl.is_cancelled() {
            self.outbox.expire_skips();
            let pause = PAUSE_PER_FILE * self.round().files_read;
            std::thread::sleep(pause.clamp(ROUND_PAUSE, LONGEST_PAUSE));
        }
    }

    pub(super) fn read_once(mut self) {
        if (0..MAX_ROUNDS_ONCE).all(|_| self.round().is_disturbed) {
            let message = "the journal's files keep moving, so some were not read; run again";
            self.outbox.report(Problem::Journalctl, Some(message.to_owned()));
        }
    }

    fn round(&mut self) -> Round {
        let scan = self.scanner.scan();
        let may_retry = Instant::now() >= self.retry_at;
        let has_no_files = scan.files.is_empty() && self.state.positions.is_empty();
        let round = match has_no_files || self.state.merged.is_in_use {
            true => self.read_merged(may_retry),
            false => self.read_files(&scan, may_retry),
        };
        if self.failures.is_empty() && (!has_no_files || self.state.merged.is_in_use) {
            self.retries.reset();
            self.retry_at = Instant::now();
        } else if may_retry {
            self.retry_at = Instant::now() + self.retries.next_pause();
        }
        let access = first_of(scan.problems.iter()).filter(|_| !self.state.merged.is_in_use);
        self.outbox.report(Problem::Access, access);
        self.outbox.report(Problem::Journalctl, first_of(self.failures.values()));
        round
    }

    fn read_merged(&mut self, may_retry: bool) -> Round {
        if !may_retry {
            return Round::default();
        }
        self.failures.clear();
        let merged = &mut self.state.merged;
        match merged.read(&self.journalctl, &mut self.scanner, self.local, &mut self.outbox) {
            Err(error) => {
                _ = self.failures.insert(None, format!("cannot read the journal: {error}"))
            }
            Ok(()) if merged.is_in_use || !merged.cursor.is_empty() => {}
            Ok(()) if !self.scanner.scan().files.is_empty() => {
                return Round { files_read: 0, is_disturbed: true };
            }
            Ok(()) if std::mem::replace(&mut self.has_warned_of_no_files, true) => {}
            Ok(()) => self.outbox.warn(
                Topic::Journal,
                "there are no journal files yet; check that journald runs, or see --journal-dir",
            ),
        }
        Round::default()
    }

    fn read_files(&mut self, scan: &Scan, may_retry: bool) -> Round {
        let present: HashSet<_> = scan.files.iter().map(|file| file.header.id).collect();
        if self.state.must_adopt && !scan.files.is_empty() {
            self.adopt(&scan.files);
        }
        scan.files.iter().for_each(|file| self.note_present(file));
        if !scan.is_incomplete {
            self.note_gone(&present, &scan.files);
        }
        self.failures.retain(|id, _| id.is_some_and(|id| present.contains(&id)));
        self.unconfirmed.retain(|id, _| present.contains(id));

        let mut round =
            Round { files_read: 0, is_disturbed: scan.is_incomplete && scan.problems.is_empty() };
        for file in &scan.files {
            let id = file.header.id;
            let has_grown = self.position_of(file).entries_at_end != file.header.entries;
            if !has_grown || !may_retry && self.failures.contains_key(&Some(id)) {
                continue;
            }
            round.files_read += 1;
            self.failures.remove(&Some(id));
            let outcome = self.read_file(file);
            match outcome {
                _ if self.journalctl.is_cancelled() => return Round::default(),
                Ok(true) => {}
                Err(error) if file.is_in_place() => {
                    let path = file.path.display();
                    self.failures
                        .insert(Some(id), format!("cannot read the journal file {path}: {error}"));
                }
                Ok(false) | Err(_) => {
                    round.is_disturbed = true;
                    // A runtime file's entries must be read before any copies of them.
                    if file.is_runtime {
                        break;
                    }
                }
            }
        }
        round
    }

    /// Reads a file to its end. Returns false if the file has moved, so that the end may not have
    /// been reached.
    fn read_file(&mut self, file: &JournalFile) -> io::Result<bool> {
        let (header, mut position) = (&file.header, self.position_of(file));
        let mut outcome = self.pass(file, &mut position);
        // Try twice: `journalctl` may fail on a file that is being written, and skips damage
        // silently.
        if file.is_in_place() && (outcome.is_err() || self.count_missing(file, &position) > 0) {
            outcome = self.pass(file, &mut position);
        }
        let outcome = outcome.map(|()| position.seqnum >= header.last_seqnum || file.is_in_place());
        if let Ok(true) = outcome {
            if let missing @ 1.. = self.count_missing(file, &position) {
                position.unreadable += missing;
                let why = "the file is damaged; see journalctl --verify";
                self.outbox.skip_entries(missing, &file.path.to_string_lossy(), why);
            }
            // An entry is counted in the header just before a match can find it.
            let is_certain = !self.journalctl.has_matches()
                || !header.is_online
                || position.seqnum >= header.last_seqnum
                || self.unconfirmed.insert(header.id, header.entries) == Some(header.entries);
            if is_certain {
                position.entries_at_end = header.entries;
                position.is_finished = header.is_archived;
            }
            position.seqnum_at_end = header.last_seqnum;
            position.is_before_boundary = false;
        }
        self.set(header.id, position);
        outcome
    }

    fn pass(&mut self, file: &JournalFile, position: &mut JournalPosition) -> io::Result<()> {
        let originals = Originals::of(file, &self.state.positions);
        let Self { state, local, journalctl, outbox, .. } = self;
        let boundary = state.boundary.as_ref();
        Pass { file, position, originals, boundary, local: *local, journalctl, outbox }.run()
    }

    /// Returns how many of the entries that the header counts were neither printed nor reported.
    fn count_missing(&self, file: &JournalFile, position: &JournalPosition) -> u64 {
        if self.journalctl.has_matches() || position.has_skipped {
            return 0;
        }
        file.header
            .entries
            .saturating_sub(position.digest.entries)
            .saturating_sub(position.unreadable)
    }

    fn position_of(&self, file: &JournalFile) -> JournalPosition {
        let known = self.state.positions.get(&file.header.id).copied();
        known.unwrap_or_else(|| JournalPosition::at_start(file, self.next_serial()))
    }

    fn next_serial(&self) -> u64 {
        let last = self.state.positions.values().map(|position| position.serial).max();
        last.map_or(0, |serial| serial.saturating_add(1))
    }

    fn set(&mut self, id: FileId, position: JournalPosition) {
        if self.state.positions.insert(id, position) != Some(position) {
            _ = self.outbox.send(Event::Moved(id, position));
        }
    }

    fn adopt(&mut self, files: &[Arc<JournalFile>]) {
        self.state.must_adopt = false;
        let mut adopted = FilePositions::new();
        if let Some(mut boundary) = self.state.boundary.take() {
            boundary.find_later_boots(files, self.local);
            for file in files {
                let own = self.position_of(file);
                let position = match boundary.covers_all_of(file) {
                    true => JournalPosition::at_end(file, own.serial),
                    false => JournalPosition {
                        is_before_boundary: own.entries_at_end != file.header.entries,
                        ..own
                    },
                };
                self.state.positions.insert(file.header.id, position);
                adopted.insert(file.header.id, position);
            }
            self.state.boundary = Some(boundary);
        }
        _ = self.outbox.send(Event::Adopted(self.state.boundary.clone(), adopted));
    }

    fn note_present(&mut self, file: &JournalFile) {
        let position = self.position_of(file);
        let is_finished = file.header.is_archived && position.entries_at_end == file.header.entries;
        // Since systemd 254, an empty file may change its series with its first entry.
        let series = file.header.series;
        self.set(
            file.header.id,
            JournalPosition { series, is_finished, is_gone: false, ..position },
        );
    }

    fn note_gone(&mut self, present: &HashSet<FileId>, files: &[Arc<JournalFile>]) {
        let absent = self.state.positions.iter().filter(|(id, _)| !present.contains(id));
        if absent.clone().all(|(_, position)| position.is_gone) {
            return;
        }
        let mut absent: Vec<_> = absent.map(|(&id, &position)| (id, position)).collect();
        absent.sort_by_key(|(_, position)| position.serial);
        let excess = absent.len().saturating_sub(MAX_GONE_FILES);
        for (index, (id, position)) in absent.into_iter().enumerate() {
            if !position.is_gone && may_have_lost_entries(&position, files) {
                self.outbox.warn(
                    Topic::Loss,
                    "a journal file was removed before the agent saw its end, so entries may be \
                     lost; let journald keep more, as with SystemMaxUse or RuntimeMaxUse",
                );
            }
            self.set(id, JournalPosition { is_gone: true, ..position });
            if index < excess {
                self.state.positions.remove(&id);
                _ = self.outbox.send(Event::Forgotten(id));
            }
        }
    }
}

/// Returns whether a removed file may have had unread entries, judging by the files that remain.
fn may_have_lost_entries(gone: &JournalPosition, files: &[Arc<JournalFile>]) -> bool {
    let series = || files.iter().filter(|file| file.header.series == gone.series);
    let is_continued = series().map(|file| &file.header).any(|next| match next.entries {
        0 => next.last_seqnum == gone.seqnum_at_end,
        _ => next.first_seqnum.checked_sub(1) == Some(gone.seqnum_at_end),
    });
    let was_flushed = gone.is_runtime
        && !series().any(|file| file.is_runtime)
        && files.iter().any(|file| !file.is_runtime);
    !(gone.is_finished || is_continued || was_flushed)
}

/// Returns the first problem, with a count of the others.
fn first_of<'a>(mut problems: impl ExactSizeIterator<Item = &'a String>) -> Option<String> {
    let first = problems.next()?;
    Some(match problems.len() {
        0 => first.clone(),
        more => format!("{first} (and {more} more)"),
    })
}
