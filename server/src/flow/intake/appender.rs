//! Writes the frames of every input to the ingester, and waits for their sync or commit.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use oklog_common::api::Mode;
use oklog_common::frame::Frame;
use oklog_common::receipt::Receipt;
use tokio::task::spawn_blocking;

use super::Intake;
use super::admitter::Admitter;
use crate::flow::reader::Cursor;
use crate::state::ingest::Appended;

/// A sender is slowed once this many of its batches await their sync or commit.
pub(super) const MAX_PENDING_BATCHES: usize = 1024;

/// Writes one sender's frames, and tracks those that are not yet as durable as its mode requires.
#[derive(Debug)]
pub(super) struct Appender {
    pub admitter: Admitter,
    pub mode: Mode,
    /// How many records have been written.
    pub records: u64,
    /// The batches that still await their sync or commit, oldest first.
    pending_batches: VecDeque<Appended>,
}

impl Appender {
    pub(super) fn new(admitter: Admitter, mode: Mode) -> Self {
        Self { admitter, mode, records: 0, pending_batches: VecDeque::new() }
    }

    /// Writes a frame, which is searchable from then on. This blocks on the disk.
    pub(super) fn append(&mut self, frame: &Frame) -> io::Result<Receipt> {
        let appended = self.admitter.intake.ingester.append(frame, self.mode)?;
        Ok(self.track(appended, frame))
    }

    /// Runs [`Self::append`] on a blocking thread, for an async caller.
    pub(super) async fn append_off_runtime(&mut self, frame: &Frame) -> io::Result<Receipt> {
        let (ingester, own, mode) =
            (Arc::clone(&self.admitter.intake.ingester), frame.clone(), self.mode);
        let appended = spawn_blocking(move || ingester.append(&own, mode)).await??;
        Ok(self.track(appended, frame))
    }

    /// Writes a resent batch, which ends at `end`. Returns `None` if all of its records have been
    /// truncated or have expired.
    pub(super) async fn append_resent(
        &mut self,
        frame: &Frame,
        end: Cursor,
    ) -> io::Result<Option<Receipt>> {
        let Intake { resends, ingester, .. } = &*self.admitter.intake;
        let appended = resends.append(Arc::clone(ingester), frame.clone(), self.mode, end).await?;
        Ok(appended.map(|appended| self.track(appended, frame)))
    }

    fn track(&mut self, appended: Appended, frame: &Frame) -> Receipt {
        self.admitter.keep_sources();
        self.records += u64::from(frame.header().records);
        self.pending_batches.push_back_mut(appended).receipt
    }

    pub(super) fn is_backed_up(&self) -> bool {
        self.pending_batches.len() > MAX_PENDING_BATCHES
    }

    /// Waits until at most `may_remain` batches are less durable than the mode requires.
    pub(super) async fn wait(&mut self, may_remain: usize) -> io::Result<()> {
        while self.pending_batches.len() > may_remain
            && let Some(appended) = self.pending_batches.pop_front()
        {
            appended.wait().await?;
        }
        Ok(())
    }
}
