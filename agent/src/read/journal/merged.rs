//! Reads the whole journal under one cursor, for as long as the agent itself sees no journal file.
//!
//! `journalctl` may be a wrapper that reads elsewhere, such as the host's journal from inside a
//! container.

use std::ffi::OsString;
use std::io;
use std::ops::ControlFlow::{Break, Continue};
use std::path::PathBuf;

use oklog_common::time::UnixMillis;

use super::entry::Entry;
use super::files::{LocalMachine, Scanner};
use super::journalctl::{Journalctl, OutputLine};
use super::queue::{Event, Outbox};

pub(super) struct MergedReader {
    pub folder: Option<PathBuf>,
    /// The cursor of the last entry that was read, or empty.
    pub cursor: String,
    /// Where to start without a cursor.
    pub since: Option<UnixMillis>,
    /// Whether an entry has been read in this way since the agent started.
    pub is_in_use: bool,
    /// How many unparsable lines after the cursor have already been reported.
    pub skipped_lines: u64,
}

impl MergedReader {
    fn selection(&self) -> Vec<OsString> {
        let start = match self.since {
            // `--after-cursor` would skip an unread entry if the cursor's own entry has been
            // vacuumed.
            _ if !self.cursor.is_empty() => Some(format!("--cursor={}", self.cursor)),
            since => {
                since.map(|time| format!("--since=@{}.{:03}", time.get() / 1000, time.get() % 1000))
            }
        };
        let folder = self.folder.iter().flat_map(|folder| ["--directory".into(), folder.into()]);
        start.map(OsString::from).into_iter().chain(folder).collect()
    }

    pub(super) fn read(
        &mut self,
        journalctl: &Journalctl,
        scanner: &mut Scanner,
        local: LocalMachine,
        outbox: &mut Outbox,
    ) -> io::Result<()> {
        let mut unparsed = 0;
        let complaint = journalctl.run(&self.selection(), |printed| {
            let entry = match printed {
                OutputLine::Line(line) => Entry::parse(line, None, local),
                OutputLine::TooLong => None,
            };
            let Some(entry) = entry else {
                unparsed += 1;
                if unparsed > self.skipped_lines {
                    self.skipped_lines = unparsed;
                    outbox.skip_line(printed, "the journal");
                }
                return Continue(());
            };
            if entry.cursor == self.cursor {
                return Continue(());
            }
            // The first file may have appeared since the last scan.
            if !self.is_in_use && !scanner.scan().files.is_empty() {
                return Break(());
            }
            (self.is_in_use, self.skipped_lines, unparsed) = (true, 0, 0);
            self.cursor.clone_from(&entry.cursor);
            outbox.send(Event::MergedEntry(entry))
        })?;
        outbox.pass_on(complaint);
        Ok(())
    }
}
