//! Gives a new arrival to batches that readers passed while this node was forgotten.
//!
//! Each batch is appended again before its first copy is cut off. So a crash in between leaves both
//! copies, and the next start repeats the work. Stores claim no segment until this is done.

use std::io;

use oklog_common::api::Mode;
use oklog_common::file_format::FileFormat;
use oklog_common::frame::{BatchBuilder, Frame};
use oklog_common::id::Counter;
use oklog_common::receipt::Receipts;
use oklog_common::record::Record;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_segment::Arrival;

use super::Ingester;
use super::format::read_batches;
use super::log::{Log, Placement};
use super::segment::{IngestView, Stage};
use crate::base::visibility::Visibility;

impl Ingester {
    /// Gives new arrivals to the batches that readers `skipped`, and returns how many records were
    /// written again. The ingester must be held back. This blocks on the disk.
    pub(crate) fn rearrive(&self, skipped: TimeSpan, visibility: &Visibility) -> io::Result<u64> {
        // The new arrivals must lie past the readers, even if no peer has reported a floor.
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

    /// Closes the open segments and waits until they are flushed. A segment can be cut only once
    /// nothing writes to it.
    fn close_all_segments(&self) {
        let mut log = self.log.lock();
        log.close_active();
        self.work_to_do.notify_one();
        let is_open = |log: &mut Log| log.held.values().any(|held| held.stage == Stage::Active);
        self.work_done.wait_while(&mut log, is_open);
    }

    /// Appends the first skipped batch and all later ones again, and cuts them off the segment. No
    /// reader can have received the later ones either.
    fn rearrive_from(
        &self,
        view: &IngestView,
        skipped: TimeSpan,
        visibility: &Visibility,
    ) -> io::Result<u64> {
        let file = view.segment.open()?;
        let (mut cut, mut records, mut moved) = (None, 0, Vec::new());
        for entry in read_batches(&*file, FileFormat::HEADER_LEN..view.size) {
            let entry = entry?;
            let batch =
                entry.batch.ok_or_else(|| io::Error::other("a batch fails its checksum"))?;
            let is_skipped = batch.arrival.time >= skipped.from;
            if is_skipped {
                cut.get_or_insert(entry.range.start);
            }
            // Late batches are not in arrival order, so one that keeps its arrival may lie after
            // the cut.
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
            // The batches have moved, so committing this segment must not report them as stored.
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

/// Returns `frame` without the records that are truncated or expired at its old `arrival`, or
/// `None` if no record is left. Both go by arrival, so a new arrival would otherwise bring those
/// records back.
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

/// Builds a frame from records of another batch, which keep their IDs. Returns `None` if there are
/// no records.
pub(crate) fn frame_of(
    records: impl Iterator<Item = Record>,
    sealed_at: UnixMillis,
) -> Option<Frame> {
    let mut builder = BatchBuilder::default();
    for Record { id, source, text, continues, attributes, .. } in records {
        builder.push_with_id(id, &source, &text, continues, &attributes);
    }
    builder.seal(Counter::MIN, sealed_at)
}
