//! The counts of a view, and the part of their histogram that is selected.

use std::ops::RangeInclusive;

use oklog_common::api::{Histogram, Statistics};
use oklog_common::time::{TimeSpan, UnixMillis};

/// The selected part of the histogram. It is kept as times, so that it stays in place when the
/// counts are renewed.
#[derive(Clone, Copy, Debug)]
struct SelectedSpan {
    cursor: UnixMillis,
    /// The other end, while a span is being selected.
    anchor: Option<UnixMillis>,
}

#[derive(Debug, Default)]
pub(crate) struct Timeline {
    pub statistics: Option<Statistics>,
    /// The last search was cancelled, so the counts are incomplete or belong to an earlier search.
    pub is_cancelled: bool,
    pub has_failed: bool,
    /// If this is `None`, the tallest bucket is selected.
    selection: Option<SelectedSpan>,
}

impl Timeline {
    pub(super) fn show(&mut self, statistics: Statistics) {
        self.statistics = Some(statistics);
        (self.is_cancelled, self.has_failed) = (false, false);
    }

    pub(super) fn select_none(&mut self) {
        self.selection = None;
    }

    pub(crate) fn histogram(&self) -> Option<&Histogram> {
        let histogram = &self.statistics.as_ref()?.histogram;
        (!histogram.counts.is_empty() && histogram.step_ms > 0).then_some(histogram)
    }

    pub(crate) fn span(&self) -> Option<TimeSpan> {
        self.histogram().map(|histogram| {
            histogram.span_of(0).union(histogram.span_of(histogram.counts.len() - 1))
        })
    }

    /// Returns the bucket that holds `time`, or the nearest bucket.
    pub(crate) fn bucket_at(&self, time: UnixMillis) -> Option<usize> {
        let histogram = self.histogram()?;
        let index = time.get().saturating_sub(histogram.start.get()) / histogram.step_ms;
        Some((index as usize).min(histogram.counts.len() - 1))
    }

    fn cursor(&self) -> Option<usize> {
        match self.selection {
            Some(selection) => self.bucket_at(selection.cursor),
            None => {
                let counts = self.histogram()?.counts.iter().enumerate();
                counts
                    .max_by_key(|(_, count)| **count)
                    .filter(|(_, count)| **count > 0)
                    .map(|(index, _)| index)
            }
        }
    }

    pub(crate) fn is_extended(&self) -> bool {
        self.selection.is_some_and(|selection| selection.anchor.is_some())
    }

    pub(crate) fn selected(&self) -> Option<RangeInclusive<usize>> {
        let cursor = self.cursor()?;
        let anchor = self
            .selection
            .and_then(|selection| self.bucket_at(selection.anchor?))
            .unwrap_or(cursor);
        Some(cursor.min(anchor)..=cursor.max(anchor))
    }

    pub(crate) fn selected_span(&self) -> Option<TimeSpan> {
        let (histogram, selected) = (self.histogram()?, self.selected()?);
        Some(histogram.span_of(*selected.start()).union(histogram.span_of(*selected.end())))
    }

    /// Moves the cursor to `bucket`. With `extends`, the cursor's old position becomes the other
    /// end of a span.
    pub(super) fn select(&mut self, bucket: usize, extends: bool) {
        let Some(histogram) = self.histogram() else { return };
        let time = |bucket: usize| histogram.span_of(bucket.min(histogram.counts.len() - 1)).from;
        let anchor = self.selection.and_then(|selection| selection.anchor);
        let anchor = anchor.or_else(|| self.cursor().map(time).filter(|_| extends));
        self.selection = Some(SelectedSpan { cursor: time(bucket), anchor });
    }

    pub(super) fn step(&mut self, buckets: isize, extends: bool) {
        self.select(self.cursor().unwrap_or(0).saturating_add_signed(buckets), extends);
    }

    /// Ends the selection of a span, and returns whether one was under way.
    pub(super) fn drop_anchor(&mut self) -> bool {
        self.selection.as_mut().and_then(|selection| selection.anchor.take()).is_some()
    }
}
