//! Answers a search with counts of its matches: in total, over time, and by source.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use oklog_common::api::{Breakdown, SourceCount, Statistics};
use oklog_common::id::{IdRange, RecordId};
use oklog_common::runs::SourceIndex;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_segment::EncodedSource;

use super::Search;
use super::counts::MatchCounts;
use super::fold::{Folded, Progress, Reporter};
use super::histogram::empty_histogram;
use crate::engine::scan::Criteria;

impl MatchCounts {
    /// Returns the statistics so far, with an empty summary.
    fn statistics(&self, criteria: &Criteria, breakdown: Breakdown) -> Statistics {
        let mut statistics = Statistics::default();
        statistics.matches = self.by_source.iter().sum();
        statistics.histogram = self.histogram.clone();
        statistics.sources = top_sources(criteria, &self.by_source, breakdown.sources as usize);
        statistics.source_count =
            self.by_source.iter().filter(|&&matches| matches > 0).count() as u64;
        statistics
    }
}

impl Search {
    /// Counts the matches. If that takes long, `report` is called at intervals with the counts so
    /// far.
    pub(crate) fn statistics(
        &self,
        criteria: &Arc<Criteria>,
        breakdown: Breakdown,
        now: UnixMillis,
        mut report: Option<&mut dyn FnMut(Statistics)>,
    ) -> Statistics {
        let range = criteria.range;
        let empty =
            || MatchCounts::new(empty_histogram(self.shown_span(range, now), breakdown.buckets));
        let mut pass_on = |progress: Progress<'_, MatchCounts>| {
            let Some(report) = &mut report else { return };
            let mut so_far = progress.state.statistics(criteria, breakdown);
            so_far.progress = Some(progress.share);
            if !criteria.is_limited() {
                so_far.summary.work = progress.report.work;
            }
            report(so_far);
        };
        let reporter = &mut Reporter::new(&mut pass_on);
        // Listing every segment's batches would cost a rare search more than its whole scan.
        let Folded { state, report } = match criteria.seeks_id() {
            true => self.fold_by_id(criteria, range, &empty, reporter),
            false => self.fold(criteria, &empty, reporter),
        };
        let mut statistics = state.statistics(criteria, breakdown);
        statistics.summary = self.conclude(criteria, report, statistics.matches).summary;
        statistics
    }

    /// Returns the span that the histogram covers: `range`, with an open end replaced by the time
    /// of the oldest or newest record, or by `now`.
    pub(super) fn shown_span(&self, range: IdRange, now: UnixMillis) -> TimeSpan {
        let stored = self.stored().unwrap_or(TimeSpan::at(now));
        let mut span = range.times();
        let has_start = range.first != RecordId::MIN;
        if !has_start {
            span.from = stored.from.min(span.to);
        }
        if range.last == RecordId::MAX {
            span.to = if has_start { stored.to.max(now) } else { stored.to };
        }
        span
    }
}

/// Returns the `limit` sources with the most matches. Only those are decoded.
fn top_sources(criteria: &Criteria, by_source: &[u64], limit: usize) -> Vec<SourceCount> {
    if limit == 0 {
        return Vec::new();
    }
    let (numbered, mut top) = (criteria.numbering.lock(), BinaryHeap::new());
    for (number, &matches) in
        (0..).map(SourceIndex).zip(by_source).filter(|(_, matches)| **matches > 0)
    {
        let ranked = (Reverse(matches), numbered.get(number));
        if top.len() < limit {
            top.push(ranked);
        } else if let Some(mut last) = top.peek_mut().filter(|last| ranked < **last) {
            *last = ranked;
        }
    }
    let count = |(Reverse(matches), source): (_, EncodedSource<'_>)| SourceCount {
        source: source.decode(),
        matches,
    };
    top.into_sorted_vec().into_iter().map(count).collect()
}
