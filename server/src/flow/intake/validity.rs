//! The validity window: records whose time is too far from now are refused, and counted.

use oklog_common::frame::{Batch, Frame};
use oklog_common::record::Record;
use oklog_common::time::UnixMillis;
use oklog_common::time_text::format_duration;

use super::Intake;
use crate::state::ingest::frame_of;

/// A batch after the records outside the validity window have been removed.
#[derive(Debug)]
pub(crate) struct Screened {
    pub frame: Option<Frame>,
    pub refused: u64,
    pub reason: Option<String>,
}

impl Intake {
    /// Returns the reason to refuse a record with this time, or `None` if the time is valid.
    pub(super) fn refusal_reason(&self, time: UnixMillis, now: UnixMillis) -> Option<String> {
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

    /// Removes the records that are outside the validity window. `batch` is the decoded `frame`,
    /// and `now` is the time at which the batch first arrived.
    pub(crate) fn screen(&self, frame: Frame, batch: &Batch, now: UnixMillis) -> Screened {
        let header = *frame.header();
        let ends = [header.times.from, header.times.to];
        let Some(reason) = ends.into_iter().find_map(|time| self.refusal_reason(time, now)) else {
            return Screened { frame: Some(frame), refused: 0, reason: None };
        };
        let is_valid = |record: &Record| self.refusal_reason(record.id.time(), now).is_none();
        let frame = frame_of(batch.records().filter(is_valid), header.sealed_at);
        let kept = frame.as_ref().map_or(0, |frame| frame.header().records);
        let refused = u64::from(header.records - kept);
        self.environment.metrics.refused_records.inc_by(refused);
        Screened { frame, refused, reason: Some(reason) }
    }
}
