//! Gives a new arrival to batches that readers passed while this node was forgotten.
//!
//! The batch is appended again before its first copy is cut off, so a crash in between leaves both,
//! and the next start does the same again. Stores take no segment until this is done.

use std::io;

use oklog_common::api::Mode;
use oklog_common::file_format::FileFormat;
use oklog_common::frame::Frame;
use oklog_common::time::TimeSpan;

use super::format::{ArrivedBatch, read_batches};
use super::log::Log;
use super::screen::frame_of;
use super::segment::Stage;
use super::{IngestView, Ingester};
use crate::retention::Visibility;

impl Ingester {
    /// Returns how many records arrived again. The ingester must be held back. This blocks on the disk.
    pub(crate) fn rearrive(&self, skipped: TimeSpan, visibility: &Visibility) -> io::Result<u64> {
        // The new arrivals must lie past the readers, even if no peer has told a floor.
        self.raise_floor(skipped.to.just_after());
        self.close_all_segments();
        let mut records = 0;
        for view in self.snapshot() {
            let is_skipped = view.spans().iter().any(|span| span.arrivals.overlaps(skipped));
            // A damaged file is quarantined as it is.
            if is_skipped && !view.segment.is_damaged() {
                records += self.rearrive_from(&view, skipped, visibility)?;
            }
        }
        Ok(records)
    }

    /// A segment can be cut only once nothing writes to it.
    fn close_all_segments(&self) {
        let mut log = self.log.lock();
        log.close_active();
        self.work_to_do.notify_one();
        let is_open = |log: &mut Log| log.held.values().any(|held| held.stage == Stage::Active);
        self.work_done.wait_while(&mut log, is_open);
    }

    /// Moves the first skipped batch and all later ones, which no reader can have had either.
    fn rearrive_from(
        &self,
        view: &IngestView,
        skipped: TimeSpan,
        visibility: &Visibility,
    ) -> io::Result<u64> {
        let file = view.segment.open()?;
        let (mut cut, mut records, mut receipts) = (None, 0, Vec::new());
        for slot in read_batches(&*file, FileFormat::HEADER_LEN..view.size) {
            let slot = slot?;
            let batch = slot.batch.ok_or_else(|| io::Error::other("a batch fails its checksum"))?;
            if batch.arrival.time >= skipped.from {
                cut.get_or_insert(slot.range.start);
                if let Some(frame) = still_visible(batch, visibility)? {
                    records += u64::from(frame.header().records);
                    receipts.push(self.append_while_held_back(&frame, Mode::Durable)?);
                }
            }
        }
        receipts.into_iter().try_for_each(super::Receipt::wait_blocking)?;
        match cut {
            Some(FileFormat::HEADER_LEN) => self.commit(&[view.segment.id]),
            Some(offset) => view.segment.cut_at(offset)?,
            None => {}
        }
        Ok(records)
    }
}

/// Truncation and expiry go by arrival, so a new arrival must not bring their records back.
fn still_visible(arrived: ArrivedBatch, visibility: &Visibility) -> io::Result<Option<Frame>> {
    let batch = arrived.frame.decode().map_err(io::Error::other)?;
    if *visibility.shown_runs(&batch, arrived.arrival.time) == batch.runs {
        return Ok(Some(arrived.frame));
    }
    let shown = batch
        .records()
        .filter(|record| visibility.of(&record.source).shows(record.id, arrived.arrival.time));
    Ok(frame_of(shown, arrived.frame.header().sealed_at))
}
