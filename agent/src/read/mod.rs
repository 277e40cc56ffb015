//! The reading thread: takes lines from every input, and puts them in the spool.
//!
//! While the spool is full or the disk refuses it, no lines are taken, but files
//! are still scanned and opened, so that a rotation meanwhile loses nothing.

mod batcher;
mod inputs;
mod journal;
mod preview;
mod stdin;

use std::collections::BTreeMap;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

use self::batcher::Batcher;
pub(crate) use self::inputs::Inputs;
use self::journal::Journal;
pub use self::preview::{Preview, PreviewRecord, check, preview};
use self::stdin::Stdin;
use crate::files::Files;
use crate::notices::Topic;
use crate::shared::Shared;
use crate::spool::{Parcel, Spool};
use crate::status::FileStatus;

/// The longest sleep, which bounds how stale the published file summary gets.
const TICK: Duration = Duration::from_secs(1);
const SUMMARY_INTERVAL: Duration = Duration::from_millis(250);
/// A write that the disk refused is retried this often.
const DISK_RETRY: Duration = Duration::from_millis(250);
/// A short pause after catching up, so that a file written line by line is read in chunks.
const REST: Duration = Duration::from_millis(5);

pub(crate) enum Command {
    Reload(Box<Inputs>),
    ListFiles(oneshot::Sender<Vec<FileStatus>>),
    Stop,
}

pub(crate) struct InputReader {
    inputs: Inputs,
    /// Kept whole, because a reload builds new inputs from it.
    shared: Shared,
    spool: Spool,
    batcher: Batcher,
    files: Files,
    stdin: Option<Stdin>,
    journals: Vec<Journal>,
    /// A parcel that is sealed, and that the spool has not yet accepted.
    pending: Option<Parcel>,
    /// When the oldest unsealed change was made.
    open_since: Option<Instant>,
    /// Settings that apply once everything read under the old settings is in the spool.
    next_inputs: Option<Box<Inputs>>,
    published_at: Option<Instant>,
}

impl InputReader {
    pub(crate) fn new(inputs: Inputs, spool: Spool, shared: Shared) -> std::io::Result<Self> {
        let positions = spool.positions();
        Ok(Self {
            batcher: Batcher::new(positions, &shared),
            files: Files::load(inputs.files.clone(), positions, &shared),
            stdin: inputs.stdin.as_ref().map(|rules| Stdin::start(rules, &shared)).transpose()?,
            journals: inputs.start_journals(positions, &shared),
            inputs,
            shared,
            spool,
            pending: None,
            open_since: None,
            next_inputs: None,
            published_at: None,
        })
    }

    /// Runs until told to stop. Calls `on_end` once every input has ended and is in the spool.
    pub(crate) fn run(mut self, commands: &Receiver<Command>, on_end: impl FnOnce()) {
        let mut on_end = Some(on_end);
        while self.handle_commands(commands) {
            let now = Instant::now();
            self.spool.tidy();
            self.pending.take_if(|parcel| self.spool.offer(parcel));
            if on_end.is_some() {
                self.files.refresh(now);
            }
            let has_read = self.pending.is_none() && on_end.is_some() && self.read(now);
            let has_ended = !has_read && self.has_ended();
            if self.pending.is_none()
                && (has_ended || self.next_inputs.is_some() || self.is_batch_due(now))
            {
                self.pending = self.seal().filter(|parcel| !self.spool.offer(parcel));
                if self.pending.is_none() {
                    self.reload();
                }
            }
            if has_ended && self.pending.is_none() {
                self.published_at = None;
                on_end.take().into_iter().for_each(|on_end| on_end());
            }
            if self.published_at.is_none_or(|at| now >= at + SUMMARY_INTERVAL) {
                self.files.publish_summary();
                self.published_at = Some(now);
            }
            if !has_read {
                self.sleep(on_end.is_none());
            }
        }
        self.close();
    }

    /// Handles the queued commands. Returns false on [`Command::Stop`].
    fn handle_commands(&mut self, commands: &Receiver<Command>) -> bool {
        for command in commands.try_iter() {
            match command {
                Command::Reload(inputs) => self.next_inputs = Some(inputs),
                // The requester may have stopped waiting.
                Command::ListFiles(reply) => _ = reply.send(self.files.status()),
                Command::Stop => return false,
            }
        }
        true
    }

    /// Gives each kind of input a turn. Returns false if no input had anything to read.
    fn read(&mut self, now: Instant) -> bool {
        let sink = &mut self.batcher;
        if let Some(next) = &self.next_inputs {
            self.files.prepare_reload(&next.files, sink);
            self.journals.iter_mut().for_each(|journal| journal.flush(sink));
            return true;
        }
        sink.start_turn();
        let mut has_read = self.files.take_turn(now, sink);
        has_read |= self.stdin.as_mut().is_some_and(|stdin| stdin.take_turn(now, sink));
        for journal in &mut self.journals {
            has_read |= journal.take_turn(now, sink);
        }
        if !sink.is_empty()
            || self.files.has_unsaved()
            || self.journals.iter().any(Journal::has_unsaved)
        {
            self.open_since.get_or_insert(now);
        }
        has_read
    }

    fn has_ended(&self) -> bool {
        self.inputs.ends
            && self.files.is_exhausted()
            && self.stdin.as_ref().is_none_or(Stdin::has_ended)
            && self.journals.iter().all(Journal::has_ended)
    }

    fn is_batch_due(&self, now: Instant) -> bool {
        self.batcher.has_reached(self.inputs.batch_bytes)
            || self.open_since.is_some_and(|since| now >= since + self.inputs.linger)
    }

    /// Seals everything that was read into a parcel, together with the positions after it.
    fn seal(&mut self) -> Option<Parcel> {
        self.open_since = None;
        let mut parcel = self.batcher.seal();
        self.files.save(&mut parcel.changes);
        self.journals.iter_mut().for_each(|journal| journal.save(&mut parcel.changes));
        (!parcel.frames.is_empty() || !parcel.changes.is_empty()).then_some(parcel)
    }

    fn reload(&mut self) {
        let Some(inputs) = self.next_inputs.take() else { return };
        self.spool.policy = inputs.policy;
        // Every shaper is rebuilt, and repeats its advice if the new settings fit no better.
        for topic in [Topic::Timestamps, Topic::Undated, Topic::Joins] {
            self.shared.notices.replace(topic, &BTreeMap::new());
        }
        self.files.reload(inputs.files.clone(), self.spool.positions(), &self.shared);
        self.journals.clear();
        self.journals = inputs.start_journals(self.spool.positions(), &self.shared);
        if let (Some(stdin), Some(rules)) = (&mut self.stdin, &inputs.stdin) {
            stdin.set_rules(rules, &mut self.batcher);
        }
        self.inputs = *inputs;
    }

    fn sleep(&self, has_ended: bool) {
        let now = Instant::now();
        let mut deadlines = vec![now + TICK];
        if self.pending.is_some() {
            deadlines.push(now + DISK_RETRY);
        } else if !has_ended {
            deadlines.extend(self.files.next_deadline());
            deadlines.extend(self.open_since.map(|since| since + self.inputs.linger));
            deadlines.extend(self.stdin.as_ref().and_then(Stdin::next_deadline));
            deadlines.extend(self.journals.iter().filter_map(Journal::next_deadline));
            // A pipe's buffer is too small to let its writer wait for the pause.
            if self.stdin.is_none() {
                std::thread::sleep(REST.min(self.inputs.linger));
            }
        }
        let deadline = deadlines.into_iter().min().unwrap_or(now);
        std::thread::park_timeout(deadline.saturating_duration_since(Instant::now()));
    }

    /// Spools what is left, and saves the state. Lines from a pipe cannot be read again, so they
    /// are written even if the spool is full.
    fn close(mut self) {
        if let Some(stdin) = &mut self.stdin {
            stdin.drain(&mut self.batcher);
        }
        let parcels = [self.pending.take(), self.seal()];
        // Stop at the first failure, because a later parcel's positions would cover the lost lines.
        if !parcels.iter().flatten().all(|parcel| self.spool.append_past_limit(parcel))
            && self.stdin.is_some()
        {
            tracing::error!(
                "the last lines from stdin are lost, because the spool cannot be written"
            );
        }
        self.spool.close();
    }
}
