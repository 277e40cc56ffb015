//! Reads one file, from its position to the end that its header gave.
//!
//! The file may be rotated at any moment, and its path then leads to its successor. The successor's
//! entries have later sequence numbers or another series, so they end the pass and are not shipped
//! by it.

use std::io;
use std::ops::ControlFlow::{self, Break, Continue};

use super::boundary::Boundary;
use super::copies::Originals;
use super::cursor::Cursor;
use super::entry::Entry;
use super::files::{JournalFile, LocalMachine};
use super::journalctl::{Journalctl, OutputLine};
use super::position::{Digest, JournalPosition};
use super::queue::{Event, Outbox};

pub(super) struct Pass<'a> {
    pub file: &'a JournalFile,
    pub position: &'a mut JournalPosition,
    pub originals: Originals,
    pub boundary: Option<&'a Boundary>,
    pub local: LocalMachine,
    pub journalctl: &'a Journalctl,
    pub outbox: &'a mut Outbox,
}

/// A line of `journalctl`'s output, classified for the current pass.
enum ParsedLine {
    Entry(Box<Entry>, Cursor),
    AlreadyRead,
    PastTheEnd,
    Unparsed,
}

impl Pass<'_> {
    /// Runs the pass. The position advances with each entry, even if the pass later fails.
    pub(super) fn run(&mut self) -> io::Result<()> {
        loop {
            let (mut suspects, mut ends_unparsed) = (None, false);
            let selection = Journalctl::of_file(self.file, self.position.seqnum);
            let complaint = self.journalctl.run(&selection, |printed| {
                match self.parse(printed, self.position.seqnum) {
                    ParsedLine::Entry(entry, cursor) => {
                        ends_unparsed = false;
                        if cursor.seqnum > self.position.copies_through {
                            suspects = self.originals.take_runs_from(&cursor.identity);
                        }
                        if suspects.is_some() { Break(()) } else { self.take(*entry, &cursor) }
                    }
                    ParsedLine::AlreadyRead => Continue(()),
                    ParsedLine::PastTheEnd => Break(()),
                    ParsedLine::Unparsed => {
                        ends_unparsed = true;
                        self.position.unreadable = self.position.unreadable.saturating_add(1);
                        self.outbox.skip_line(printed, &self.file.path.to_string_lossy());
                        Continue(())
                    }
                }
            })?;
            self.outbox.pass_on(complaint);
            match suspects {
                Some(runs) => self.find_copies(&runs)?,
                None => {
                    // An unparsable last line gives no sequence number. Skip to the header's last
                    // one, so that the line is not read again.
                    if ends_unparsed && self.file.is_in_place() {
                        self.position.seqnum =
                            self.position.seqnum.max(self.file.header.last_seqnum);
                    }
                    return Ok(());
                }
            }
        }
    }

    fn parse(&self, printed: OutputLine<'_>, after: u64) -> ParsedLine {
        let OutputLine::Line(line) = printed else { return ParsedLine::Unparsed };
        let Some(entry) = Entry::parse(line, Some(self.file), self.local) else {
            return ParsedLine::Unparsed;
        };
        let header = &self.file.header;
        match entry.cursor.parse::<Cursor>() {
            Err(_) => ParsedLine::Unparsed,
            Ok(cursor) if cursor.series != header.series || cursor.seqnum > header.last_seqnum => {
                ParsedLine::PastTheEnd
            }
            Ok(cursor) if cursor.seqnum <= after => ParsedLine::AlreadyRead,
            Ok(cursor) => ParsedLine::Entry(Box::new(entry), cursor),
        }
    }

    fn take(&mut self, entry: Entry, cursor: &Cursor) -> ControlFlow<()> {
        let position = &mut *self.position;
        position.advance(cursor);
        let boundary = self.boundary.filter(|_| position.is_before_boundary);
        let boundary = boundary.filter(|boundary| boundary.covers(cursor, self.file));
        position.is_before_boundary = boundary.is_some_and(|boundary| !boundary.ends_at(cursor));
        if boundary.is_some()
            || cursor.seqnum <= position.copies_through
            || self.originals.was_flushed(&position.span)
            || entry.has_local_machine_id
                && self.originals.was_uploaded(&entry.origin.host, &cursor.identity)
        {
            return Continue(());
        }
        self.outbox.send(Event::Entry(entry, self.file.header.id, *position))
    }

    /// Reads ahead, to learn whether the next entries are one of the `runs` read from other files.
    fn find_copies(&mut self, runs: &[Digest]) -> io::Result<()> {
        let longest = runs.iter().map(|run| run.entries).max().unwrap_or(0);
        let (after, mut ahead) = (self.position.seqnum, Digest::default());
        let complaint = self.journalctl.run(&Journalctl::of_file(self.file, after), |printed| {
            match self.parse(printed, after) {
                ParsedLine::Entry(_, cursor) => {
                    ahead.add(cursor.identity);
                    if runs.contains(&ahead) {
                        self.position.copies_through = cursor.seqnum;
                    }
                }
                ParsedLine::AlreadyRead | ParsedLine::Unparsed => {}
                ParsedLine::PastTheEnd => return Break(()),
            }
            if ahead.entries < longest { Continue(()) } else { Break(()) }
        })?;
        self.outbox.pass_on(complaint);
        Ok(())
    }
}
