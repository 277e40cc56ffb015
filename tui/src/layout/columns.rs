//! The columns of the list of records, and how many rows each record takes.

use std::collections::VecDeque;
use std::ops::Range;

use oklog_common::record::Record;
use oklog_common::source::Source;
use ratatui::layout::Rect;

use crate::fields::leading_timestamp_len;
use crate::text::{width_of, wrap};

/// The width of the source column is measured on this many records around the cursor.
const SOURCE_SAMPLE: usize = 200;

/// How the width is shared: a gutter, the time, the source and the text.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Columns {
    pub time_format: &'static str,
    pub time: usize,
    pub source: usize,
    pub text: usize,
    rows: usize,
    wraps: bool,
}

impl Columns {
    pub(crate) fn new(area: Rect, records: &VecDeque<Record>, cursor: usize, wraps: bool) -> Self {
        let width = usize::from(area.width);
        let (time_format, time) = match width {
            ..40 => ("", 0),
            40..100 => ("%H:%M:%S ", 9),
            100..150 => ("%H:%M:%S%.3f ", 13),
            _ => ("%Y-%m-%d %H:%M:%S%.3f ", 24),
        };
        let near =
            records.iter().skip(cursor.saturating_sub(SOURCE_SAMPLE / 2)).take(SOURCE_SAMPLE);
        let mut sources: Vec<_> = near.map(|record| &record.source).collect();
        sources.dedup();
        // If all records come from one source, its name is left out to save room.
        let source = match sources.len() > 1 && width >= 60 {
            true => {
                sources
                    .iter()
                    .map(|source| width_of(&source_name(source, width)))
                    .max()
                    .unwrap_or(0)
                    .min(width / 6)
                    + 1
            }
            false => 0,
        };
        let text = width.saturating_sub(1 + time + source);
        Self { time_format, time, source, text, rows: area.height.into(), wraps }
    }

    /// Returns the number of rows that a record takes. A wrapped record takes at most the whole
    /// area, and the detail pane shows the rest.
    pub(crate) fn height(&self, record: &Record) -> usize {
        if self.wraps { self.wrapped(record).count() } else { 1 }
    }

    /// Returns the offset from which the text is shown. A leading timestamp is skipped if the time
    /// column shows the same time.
    pub(crate) fn start(&self, record: &Record) -> usize {
        if self.time == 0 { 0 } else { leading_timestamp_len(record) }
    }

    pub(crate) fn wrapped<'a>(
        &self,
        record: &'a Record,
    ) -> impl Iterator<Item = Range<usize>> + use<'a> {
        let start = self.start(record);
        let rows = wrap(&record.text[start..], self.text).take(self.rows.max(1));
        rows.map(move |row| row.start + start..row.end + start)
    }

    /// Returns the indexes of the records that fit on screen, ending with `bottom`.
    pub(crate) fn visible(&self, records: &VecDeque<Record>, bottom: usize) -> Range<usize> {
        let end = records.len().min(bottom + 1);
        let mut used = 0;
        let fitting = records.range(..end).rev().take_while(|record| {
            used += self.height(record);
            used <= self.rows
        });
        end - fitting.count()..end
    }
}

/// Returns a source's name. On a narrow screen, that is only the last part, which differs most
/// often.
pub(crate) fn source_name(source: &Source, screen_width: usize) -> String {
    let name = source.short_name();
    if screen_width >= 150 { name } else { name.rsplit(' ').next().unwrap_or_default().to_owned() }
}
