//! Gives a new arrival to batches that readers passed while this node was forgotten.
//!
//! The batch is appended again before its first copy is cut off, so a crash in between leaves both,
//! and the next start does the same again. Stores take no segment until this is done.

use std::io;

use oklog_common::api::Mode;
use oklog_common::file_format::FileFormat;
use oklog_common::frame::{BatchBuilder, Frame};
use oklog_common::id::Counter;
use oklog_common::time::TimeSpan;

use super::format::{ArrivedBatch, read_batches};
use super::{IngestView, Ingester};
use crate::retention::Visibility;

impl Ingester {
    /// Returns how many records arrived again. This blocks on the disk, and must run off the runtime.
    pub(crate) fn rearrive(&self, skipped: TimeSpan, visibility: &Visibility) -> io::Result<u64> {
        // The new arrivals must lie past the readers, even if no peer has told a floor.
        self.raise_floor(skipped.to.just_after());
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
    let mut builder = BatchBuilder::default();
    for record in batch.records() {
        if visibility.of(&record.source).shows(record.id, arrived.arrival.time) {
            builder.push_with_id(
                record.id,
                &record.source,
                &record.text,
                record.continues,
                &record.attributes,
            );
        }
    }
    Ok(builder.seal(Counter::MIN, arrived.frame.header().sealed_at))
}
