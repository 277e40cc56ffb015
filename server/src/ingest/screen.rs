//! The validity window: records whose time is too far from now are refused, and counted.

use oklog_common::frame::{Batch, BatchBuilder, Frame};
use oklog_common::id::Counter;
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

    /// `batch` is the decoded `frame`.
    pub(crate) fn screen(&self, frame: Frame, batch: &Batch) -> Screened {
        let (now, header) = (self.environment.clock.now(), *frame.header());
        let ends = [header.times.from, header.times.to];
        let Some(reason) = ends.into_iter().find_map(|time| self.objection(time, now)) else {
            return Screened { frame: Some(frame), refused: 0, reason: None };
        };
        let mut builder = BatchBuilder::default();
        for record in
            batch.records().filter(|record| self.objection(record.id.time(), now).is_none())
        {
            builder.push_with_id(
                record.id,
                &record.source,
                &record.text,
                record.continues,
                &record.attributes,
            );
        }
        let refused = u64::from(header.records - builder.len());
        self.environment.metrics.refused_records.inc_by(refused);
        Screened {
            frame: builder.seal(Counter::MIN, header.sealed_at),
            refused,
            reason: Some(reason),
        }
    }
}
