//! The ordered queue from the journal's thread to the reading thread, and the journal's warnings to
//! the operator.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{Receiver, SyncSender, TryRecvError, sync_channel};
use std::time::{Duration, Instant};

use super::boundary::Boundary;
use super::entry::Entry;
use super::files::FileId;
use super::journalctl::{Journalctl, OutputLine};
use super::position::{FilePositions, JournalPosition};
use crate::notices::{Notices, Topic};
use crate::shared::Shared;
use crate::stats::Stats;
use crate::waker::ReaderWaker;

/// When this many events or message bytes are queued, `journalctl` waits.
const MAX_QUEUED_EVENTS: usize = 512;
const MAX_QUEUED_BYTES: usize = 4 << 20;
const FULL_RETRY: Duration = Duration::from_millis(10);
/// The status lists skipped entries for this long after the last skip.
const SKIP_NOTICE_TIME: Duration = Duration::from_secs(3600);

pub(super) enum Event {
    /// An entry of a file, and the file's position after it.
    Entry(Entry, FileId, JournalPosition),
    /// An entry that was read under the single cursor, because the agent sees no journal file.
    MergedEntry(Entry),
    Moved(FileId, JournalPosition),
    Forgotten(FileId),
    /// The single cursor, if there was one, has been converted into these positions.
    Adopted(Option<Boundary>, FilePositions),
}

impl Event {
    pub(super) fn message_len(&self) -> usize {
        match self {
            Self::Entry(entry, ..) | Self::MergedEntry(entry) => entry.message.len(),
            _ => 0,
        }
    }
}

/// A kind of problem with a journal source. Each kind has at most one notice.
#[derive(Clone, Copy, Debug)]
pub(super) enum Problem {
    Access,
    Journalctl,
    Skipped,
}

/// The receiving end of the queue. Dropping it ends the journal's thread and its process.
pub(super) struct Inbox {
    events: Receiver<Event>,
    queued_bytes: Arc<AtomicUsize>,
    journalctl: Journalctl,
}

pub(super) struct Outbox {
    events: SyncSender<Event>,
    queued_bytes: Arc<AtomicUsize>,
    journalctl: Journalctl,
    source_name: String,
    stats: Arc<Stats>,
    notices: Arc<Notices>,
    waker: ReaderWaker,
    last_skip: Option<Instant>,
    last_complaint: String,
}

pub(super) fn connect(
    source_name: String,
    journalctl: &Journalctl,
    shared: &Shared,
) -> (Outbox, Inbox) {
    let (sender, events) = sync_channel(MAX_QUEUED_EVENTS);
    let inbox = Inbox { events, queued_bytes: Arc::default(), journalctl: journalctl.clone() };
    let outbox = Outbox {
        events: sender,
        queued_bytes: Arc::clone(&inbox.queued_bytes),
        journalctl: journalctl.clone(),
        source_name,
        stats: Arc::clone(&shared.stats),
        notices: Arc::clone(&shared.notices),
        waker: shared.waker.clone(),
        last_skip: None,
        last_complaint: String::new(),
    };
    (outbox, inbox)
}

impl Inbox {
    pub(super) fn take(&self) -> Result<Event, TryRecvError> {
        let event = self.events.try_recv()?;
        self.queued_bytes.fetch_sub(event.message_len(), Ordering::Relaxed);
        Ok(event)
    }
}

impl Drop for Inbox {
    fn drop(&mut self) {
        self.journalctl.cancel();
    }
}

impl Outbox {
    /// Queues an event, waiting for room if needed. Returns `Break` if the inbox is gone.
    pub(super) fn send(&self, event: Event) -> ControlFlow<()> {
        while self.queued_bytes.load(Ordering::Relaxed) > MAX_QUEUED_BYTES
            && !self.journalctl.is_cancelled()
        {
            std::thread::sleep(FULL_RETRY);
        }
        self.queued_bytes.fetch_add(event.message_len(), Ordering::Relaxed);
        let sent = self.events.send(event);
        self.waker.wake();
        sent.map_or(ControlFlow::Break(()), ControlFlow::Continue)
    }

    /// Lists a problem in the status, or clears it if `message` is `None`.
    pub(super) fn report(&self, problem: Problem, message: Option<String>) {
        let subject = format!("{problem:?} {}", self.source_name);
        match message {
            _ if self.journalctl.is_cancelled() => {}
            Some(message) => self.notices.raise(Topic::Journal, &subject, &message),
            None => self.notices.clear(Topic::Journal, &subject, None),
        }
    }

    pub(super) fn warn(&self, topic: Topic, message: &str) {
        self.notices.warn(topic, message);
    }

    /// Logs what `journalctl` wrote to stderr, unless it repeats the last such text.
    pub(super) fn pass_on(&mut self, complaint: String) {
        if !complaint.is_empty() && complaint != self.last_complaint {
            self.warn(Topic::Journal, &format!("journalctl: {complaint}"));
            self.last_complaint = complaint;
        }
    }

    /// Reports an unparsable line. The line is not quoted, since it may hold what `--redact` hides.
    pub(super) fn skip_line(&mut self, printed: OutputLine<'_>, place: &str) {
        let why = match printed {
            OutputLine::TooLong => "its message is over 128 MiB of text or 32 MiB of other bytes",
            OutputLine::Line(_) => "journalctl printed a line that is not an entry in JSON",
        };
        self.skip_entries(1, place, why);
    }

    pub(super) fn skip_entries(&mut self, count: u64, place: &str, why: &str) {
        let total = self.stats.unparsed_journal_entries.add(count);
        let message = format!(
            "a journal entry of {place} could not be parsed, and was skipped ({total} so far): {why}"
        );
        self.report(Problem::Skipped, Some(message));
        self.last_skip = Some(Instant::now());
    }

    /// Removes skipped entries from the status after [`SKIP_NOTICE_TIME`].
    pub(super) fn expire_skips(&mut self) {
        if self.last_skip.is_none_or(|at| at.elapsed() > SKIP_NOTICE_TIME) {
            self.report(Problem::Skipped, None);
        }
    }
}
