//! Gives a new arrival to batches that readers passed while this node was forgotten.
//!
//! The batch is appended again before its first copy is cut off, so a crash in between leaves both,
//! and the next start does the same again. Stores take no segment until this is done.

use std::io;

use oklog_common::api::Mode;
use oklog_common::file_format::FileFormat;
use oklog_common::frame::Frame;
use oklog_common::receipt::Receipts;
use oklog_common::time::TimeSpan;

use super::format::read_batches;
use super::log::{Log, Placement};
use super::screen::frame_of;
use super::segment::Stage;
use super::{IngestView, Ingester};
use crate::arrival::Arrival;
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
        let (mut cut, mut records, mut moved) = (None, 0, Vec::new());
        for slot in read_batches(&*file, FileFormat::HEADER_LEN..view.size) {
            let slot = slot?;
            let batch = slot.batch.ok_or_else(|| io::Error::other("a batch fails its checksum"))?;
            let is_skipped = batch.arrival.time >= skipped.from;
            if is_skipped {
                cut.get_or_insert(slot.range.start);
            }
            // Late batches are in no order, so one that keeps its arrival may lie behind the cut.
            let (frame, placement) = match is_skipped {
                true => (still_visible(batch.frame, batch.arrival, visibility)?, Placement::Next),
                false => (cut.map(|_| batch.frame), Placement::Late(batch.arrival)),
            };
            if let Some(frame) = frame {
                records += u64::from(frame.header().records);
                moved.push(self.write(self.log.lock(), &frame, Mode::Durable, placement)?);
            }
        }
        moved.into_iter().try_for_each(super::Appended::wait_blocking)?;
        if cut.is_some() {
            // The commit of this segment no longer shows that the batches are stored.
            let mut log = self.log.lock();
            log.held.entry(view.segment.id).and_modify(|held| held.receipts = Receipts::default());
            self.custody.note_loss(&log);
        }
        match cut {
            Some(FileFormat::HEADER_LEN) => self.commit(&[view.segment.id]),
            Some(offset) => view.segment.cut_at(offset)?,
            None => {}
        }
        Ok(records)
    }
}

/// Truncation and expiry go by arrival, so a new arrival must not bring their records back.
pub(crate) fn still_visible(
    frame: Frame,
    arrival: Arrival,
    visibility: &Visibility,
) -> io::Result<Option<Frame>> {
    let batch = frame.decode().map_err(io::Error::other)?;
    if *visibility.shown_runs(&batch, arrival.time) == batch.runs {
        return Ok(Some(frame));
    }
    let shown = batch
        .records()
        .filter(|record| visibility.of(&record.source).shows(record.id, arrival.time));
    Ok(frame_of(shown, frame.header().sealed_at))
}
