//! Keeps the start of a long line until its sender sends the rest.
//!
//! A sender of plain lines cannot be asked to resend, and may pause mid-line for ever. When the
//! memory for unfinished lines is used up, the line is therefore spilled to an anonymous temporary
//! file. No line is cut or dropped, and no sender waits for another.

use std::fs::File;
use std::io::{self, Read, Seek, Write};
use std::sync::Arc;

use tokio::task::block_in_place;

use super::Intake;
use crate::base::memory::{MemoryShare, Reservation};

/// A connection may keep this much without a reservation. Most lines are far shorter.
const UNRESERVED_BYTES: usize = 8 << 10;

#[derive(Debug)]
pub(crate) struct UnfinishedLine {
    intake: Arc<Intake>,
    share: MemoryShare,
    memory: Option<Reservation>,
    spilled: Option<File>,
}

impl UnfinishedLine {
    pub(crate) fn new(intake: &Arc<Intake>) -> Self {
        let (intake, share) = (Arc::clone(intake), intake.memory.lines.clone());
        Self { intake, share, memory: None, spilled: None }
    }

    /// Reserves memory for `line`, or else moves it to disk. Call [`Self::restore`] before using it
    /// again.
    pub(crate) fn set_aside(&mut self, line: &mut Vec<u8>) {
        self.memory = None;
        line.shrink_to(UNRESERVED_BYTES);
        if line.len() <= UNRESERVED_BYTES {
            return;
        }
        self.memory = self.share.try_reserve(line.len());
        if self.memory.is_some() {
            return;
        }
        match block_in_place(|| self.spill(line)) {
            Ok(file) => {
                (self.spilled, *line) = (Some(file), Vec::new());
                self.intake.environment.metrics.memory.spilled_lines.inc();
            }
            // Exceeding the memory budget is better than losing the line.
            Err(error) => {
                tracing::debug!("cannot move an unfinished line to disk: {error}");
                self.memory = Some(self.share.force(line.len()));
            }
        }
    }

    fn spill(&self, line: &[u8]) -> io::Result<File> {
        let mut file = tempfile::tempfile_in(&self.intake.settings.path)?;
        file.write_all(line)?;
        file.rewind().map(|()| file)
    }

    pub(crate) fn restore(&mut self, line: &mut Vec<u8>) -> io::Result<()> {
        match self.spilled.take() {
            Some(mut file) => block_in_place(|| file.read_to_end(line)).map(drop),
            None => Ok(()),
        }
    }
}
