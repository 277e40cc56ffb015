//! The validity window: records whose time is too far from now are refused, and counted.

use oklog_common::frame::{Batch, BatchBuilder, Frame};
use oklog_common::id::Counter;
use oklog_common::record::Record;
use oklog_common::time::UnixMillis;
use oklog_common::time_text::format_duration;

use super::Ingester;

/// What is left of a batch.
#[derive(Debug)]
pub(crate) struct Screened {
    pub frame: Option<Frame>,
    pub refused: u64,
    pub reason: Option<String>,
}

impl Ingester {
    /// Why a record of this time is refused, if it is.
    pub(super) fn objection(&self, time: UnixMillis, now: UnixMillis) -> Option<String> {
        let (limit, side, flag) =
            match (self.settings.max_record_age, self.settings.max_record_ahead) {
                (Some(age), _) if now.since(time) > age => (age, "ago", "max-age"),
                (_, Some(ahead)) if time.since(now) > ahead => (ahead, "ahead", "max-ahead"),
                _ => return None,
            };
        Some(format!(
            "a record's time, {time}, is over {} {side} (--ingest.{flag})",
            format_duration(limit)
        ))
    }

    /// `batch` is the decoded `frame`, which first arrived at `now`.
    pub(crate) fn screen(&self, frame: Frame, batch: &Batch, now: UnixMillis) -> Screened {
        let header = *frame.header();
        let ends = [header.times.from, header.times.to];
        let Some(reason) = ends.into_iter().find_map(|time| self.objection(time, now)) else {
            return Screened { frame: Some(frame), refused: 0, reason: None };
        };
        let is_valid = |record: &Record| self.objection(record.id.time(), now).is_none();
        let frame = frame_of(batch.records().filter(is_valid), header.sealed_at);
        let kept = frame.as_ref().map_or(0, |frame| frame.header().records);
        let refused = u64::from(header.records - kept);
        self.environment.metrics.refused_records.inc_by(refused);
        Screened { frame, refused, reason: Some(reason) }
    }
}

/// Makes a batch of some of another's records, which keep their IDs. `None` if there are none.
pub(super) fn frame_of(
    records: impl Iterator<Item = Record>,
    sealed_at: UnixMillis,
) -> Option<Frame> {
    let mut builder = BatchBuilder::default();
    for Record { id, source, text, continues, attributes, .. } in records {
        builder.push_with_id(id, &source, &text, continues, &attributes);
    }
    builder.seal(Counter::MIN, sealed_at)
}
