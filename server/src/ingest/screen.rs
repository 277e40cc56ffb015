//! The validity window: records whose time is too far from now are refused, and counted.

use oklog_common::frame::{Batch, BatchBuilder, Frame};
use oklog_common::id::Counter;
use oklog_common::time::{TimeSpan, UnixMillis};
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
    /// `batch` is the decoded `frame`.
    pub(crate) fn screen(&self, frame: Frame, batch: &Batch) -> Screened {
        let (now, header) = (self.environment.clock.now(), *frame.header());
        let (max_age, max_ahead) = (self.settings.max_record_age, self.settings.max_record_ahead);
        let valid = TimeSpan {
            from: max_age.map_or(UnixMillis::MIN, |age| now.saturating_sub(age)),
            to: max_ahead.map_or(UnixMillis::MAX, |ahead| now.saturating_add(ahead)),
        };
        let too_old = max_age.filter(|_| header.times.from < valid.from).map(|age| {
            format!(
                "a record's time, {}, is over {} ago (--ingest.max-age)",
                header.times.from,
                format_duration(age)
            )
        });
        let too_new = max_ahead.filter(|_| header.times.to > valid.to).map(|ahead| {
            format!(
                "a record's time, {}, is over {} ahead (--ingest.max-ahead)",
                header.times.to,
                format_duration(ahead)
            )
        });
        let Some(reason) = too_old.or(too_new) else {
            return Screened { frame: Some(frame), refused: 0, reason: None };
        };

        let mut builder = BatchBuilder::default();
        for record in batch.records().filter(|record| valid.contains(record.id.time())) {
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
