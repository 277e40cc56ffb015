//! The systemd journal, read through `journalctl`.
//!
//! `journalctl` merges files by date, and skips what is older than the last entry that it printed.
//! Only within one file is the order certain. So each file is read by itself, and has its own
//! position, which is saved with the records.
//!
//! A thread (`follower`) watches the files' headers (`files`), and reads what is new (`pass`). It
//! leaves out what was shipped from another file (`copies`) or under an earlier release's single
//! cursor (`boundary`). The reading thread takes the entries (`queue`), turns them into records
//! (`assembly`), and saves the positions (`saved`).

mod assembly;
mod boundary;
mod copies;
mod cursor;
mod entry;
mod files;
mod follower;
mod journalctl;
mod merged;
mod pass;
mod position;
mod queue;
mod saved;

use std::sync::Arc;
use std::sync::mpsc::TryRecvError;
use std::time::{Duration, Instant};

use anyhow::ensure;
use oklog_common::time::UnixMillis;

use self::assembly::Assembly;
use self::boundary::Boundary;
use self::files::{LocalMachine, Scanner};
use self::follower::{FollowState, Follower};
use self::journalctl::Journalctl;
use self::merged::MergedReader;
use self::position::{FilePositions, JournalPosition};
use self::queue::{Event, Inbox};
use self::saved::{SavedJournal, last_read_at};
use crate::notices::Topic;
use crate::settings::SourceSettings;
use crate::shape::{RecordSink, Rules};
use crate::shared::Shared;
use crate::spool::{Changes, Positions};

const EVENTS_PER_TURN: usize = 1024;
const BYTES_PER_TURN: usize = 1 << 20;
const PREVIEW_TIMEOUT: Duration = Duration::from_secs(5);
const PREVIEW_PAUSE: Duration = Duration::from_millis(5);

pub(super) struct Journal {
    inbox: Inbox,
    assembly: Assembly,
    saved: SavedJournal,
    has_unsaved: bool,
    deadline: Option<Instant>,
    has_ended: bool,
}

impl Journal {
    /// Returns the name that distinguishes a journal source: its folder and its matches.
    pub(super) fn name(rules: &Rules) -> String {
        let folder = rules.settings.journal_dir.as_deref().unwrap_or("".as_ref());
        format!("{}\n{}", folder.display(), rules.settings.journal_matches.join("\n"))
    }

    pub(super) fn check(settings: &SourceSettings) -> anyhow::Result<()> {
        for text in &settings.journal_matches {
            let is_field = |field: &str| {
                !field.is_empty()
                    && field
                        .bytes()
                        .all(|b| b.is_ascii_uppercase() || b.is_ascii_digit() || b == b'_')
            };
            ensure!(
                text == "+" || text.split_once('=').is_some_and(|(field, _)| is_field(field)),
                "--journal-match {text:?} is not a match; write one such as _SYSTEMD_UNIT=nginx.service"
            );
        }
        Ok(())
    }

    pub(super) fn start(
        rules: &Arc<Rules>,
        once: bool,
        positions: &Positions,
        shared: &Shared,
    ) -> Self {
        let (settings, local) = (&rules.settings, LocalMachine::find());
        let mut scanner = Scanner::new(settings.journal_dir.clone(), local);
        let mut saved = SavedJournal::new(Self::name(rules), shared.clock.now());
        let (mut assembly, mut files) = (Assembly::new(rules), FilePositions::new());
        let is_new = !saved.exists(positions);
        if let Err(fault) = saved.load(positions, &mut assembly, &mut files) {
            let message = format!(
                "part of the journal's saved state cannot be used, as {fault}; some entries may \
                 be sent again, and a record that was being joined may be lost"
            );
            shared.notices.warn(Topic::Loss, &message);
        }
        if is_new {
            // The scan happens here and not on the journal's thread, so that no entry logged after
            // the start is skipped.
            let present = if settings.from_end { scanner.scan().files } else { Vec::new() };
            let at_end = present
                .iter()
                .zip(0..)
                .map(|(file, serial)| (file.header.id, JournalPosition::at_end(file, serial)));
            files.extend(at_end);
            saved.moved.extend(files.iter().map(|(&id, &position)| (id, Some(position))));
            saved.is_adopted = true;
        }

        let since = settings.from_end.then_some(saved.first_seen);
        let boundary = match saved.cursor.parse() {
            _ if saved.is_adopted => saved.boundary.clone(),
            Ok(cursor) => {
                Some(Boundary::after(cursor, last_read_at(positions).unwrap_or(UnixMillis::MAX)))
            }
            Err(_) => since.map(Boundary::since),
        };
        let merged = MergedReader {
            folder: settings.journal_dir.clone(),
            cursor: saved.cursor.clone(),
            since,
            is_in_use: false,
            skipped_lines: 0,
        };
        let start =
            FollowState { positions: files, boundary, must_adopt: !saved.is_adopted, merged };
        let journalctl = Journalctl::new(&settings.journal_matches);
        let (outbox, inbox) = queue::connect(Self::name(rules), &journalctl, shared);
        spawn(Follower::new(start, scanner, local, journalctl, outbox), once, shared);
        Self { inbox, assembly, saved, has_unsaved: is_new, deadline: None, has_ended: false }
    }

    /// Shapes the first entries that a run with no saved state would ship.
    pub(super) fn preview(
        rules: &Arc<Rules>,
        max_entries: usize,
        shared: &Shared,
        sink: &mut impl RecordSink,
    ) {
        let mut journal = Self::start(rules, true, &Positions::default(), shared);
        let (deadline, mut entries) = (Instant::now() + PREVIEW_TIMEOUT, 0);
        while entries < max_entries && Instant::now() < deadline {
            match journal.inbox.take() {
                Ok(event) => {
                    entries +=
                        usize::from(matches!(event, Event::Entry(..) | Event::MergedEntry(_)));
                    journal.take(event, Instant::now(), sink);
                }
                Err(TryRecvError::Empty) => std::thread::sleep(PREVIEW_PAUSE),
                Err(TryRecvError::Disconnected) => break,
            }
        }
        journal.flush(sink);
    }

    pub(super) fn has_ended(&self) -> bool {
        self.has_ended
    }

    pub(super) fn has_unsaved(&self) -> bool {
        self.has_unsaved
    }

    pub(super) fn next_deadline(&self) -> Option<Instant> {
        self.deadline
    }

    /// Shapes the queued entries, up to a limit. Returns false if none had arrived.
    pub(super) fn take_turn(&mut self, now: Instant, sink: &mut impl RecordSink) -> bool {
        let mut bytes = 0;
        for taken in 0..EVENTS_PER_TURN {
            match self.inbox.take() {
                Ok(event) => {
                    bytes += event.message_len();
                    self.take(event, now, sink);
                    if bytes >= BYTES_PER_TURN {
                        break;
                    }
                }
                Err(_) if taken > 0 => break,
                Err(TryRecvError::Empty) => {
                    let idled = self.assembly.idle(now, sink);
                    self.has_unsaved |= idled.has_changed;
                    self.deadline = idled.deadline;
                    return false;
                }
                Err(TryRecvError::Disconnected) => {
                    self.flush(sink);
                    self.has_ended = true;
                    return false;
                }
            }
        }
        true
    }

    fn take(&mut self, event: Event, now: Instant, sink: &mut impl RecordSink) {
        let saved = &mut self.saved;
        match event {
            Event::Entry(entry, id, position) => {
                saved.moved.insert(id, Some(position));
                saved.cursor.clone_from(&entry.cursor);
                self.assembly.push(entry, now, sink);
            }
            Event::MergedEntry(entry) => {
                saved.is_adopted = false;
                saved.cursor.clone_from(&entry.cursor);
                self.assembly.push(entry, now, sink);
            }
            Event::Moved(id, position) => _ = saved.moved.insert(id, Some(position)),
            Event::Forgotten(id) => _ = saved.moved.insert(id, None),
            Event::Adopted(boundary, positions) => {
                saved
                    .moved
                    .extend(positions.into_iter().map(|(id, position)| (id, Some(position))));
                (saved.boundary, saved.is_adopted) = (boundary, true);
            }
        }
        self.has_unsaved = true;
    }

    pub(super) fn flush(&mut self, sink: &mut impl RecordSink) {
        self.has_unsaved |= self.assembly.flush(sink);
        self.deadline = None;
    }

    pub(super) fn save(&mut self, changes: &mut Changes) {
        if std::mem::take(&mut self.has_unsaved) {
            self.saved.save(&self.assembly, changes);
        }
    }
}

fn spawn(follower: Follower, once: bool, shared: &Shared) {
    let (watched, waker) = (shared.supervisor.watch("journal"), shared.waker.clone());
    let run = move || {
        let _watched = watched;
        if once {
            follower.read_once()
        } else {
            follower.follow()
        }
        waker.wake();
    };
    if let Err(error) = std::thread::Builder::new().name("journal".into()).spawn(run) {
        shared.notices.raise(Topic::Journal, "", &format!("cannot read the journal: {error}"));
    }
}
