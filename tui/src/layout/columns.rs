//! The columns of the list of records, and how many rows each record takes.

use std::collections::VecDeque;
use std::ops::Range;

use oklog_common::record::Record;
use oklog_common::source::Source;
use ratatui::layout::Rect;

use crate::fields::leading_timestamp_len;
use crate::text::{width_of, wrap};

/// Sources are measured among this many records around the cursor.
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
        // Where all come from one source, its name would only take room.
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

    /// Wrapped, a record takes at most the whole area; the detail pane has the rest.
    pub(crate) fn height(&self, record: &Record) -> usize {
        if self.wraps { self.wrapped(record).count() } else { 1 }
    }

    /// Where the text is shown from: past its own timestamp, if the time column says the same.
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

    /// The positions of the records on screen.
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

/// On a narrow screen, only the part that most often differs.
pub(crate) fn source_name(source: &Source, screen_width: usize) -> String {
    let name = source.short_name();
    if screen_width >= 150 { name } else { name.rsplit(' ').next().unwrap_or_default().to_owned() }
}
