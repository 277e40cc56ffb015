//! Answers with counts: in all, over time, and by source.

use std::cmp::Reverse;
use std::sync::Arc;

use oklog_common::api::{Breakdown, SourceCount, Statistics};
use oklog_common::id::{IdRange, RecordId};
use oklog_common::runs::Run;
use oklog_common::time::{TimeSpan, UnixMillis};

use super::Search;
use super::criteria::Criteria;
use super::histogram::empty_histogram;
use super::merge::{Direction, Merge};

impl Search {
    pub(crate) fn statistics(
        &self,
        criteria: &Arc<Criteria>,
        breakdown: Breakdown,
        now: UnixMillis,
    ) -> Statistics {
        let mut statistics = Statistics::default();
        statistics.histogram =
            empty_histogram(self.shown_span(criteria.range, now), breakdown.buckets);
        let histogram = &mut statistics.histogram;
        let mut by_source: Vec<u64> = Vec::new();

        let mut merge = Merge::<Run>::new(self, criteria, criteria.range, Direction::OldestFirst);
        let mut bucket = 0;
        let mut bucket_end = histogram.span_of(bucket).to;
        while let Some(run) = merge.next_hit() {
            while run.first.time() > bucket_end && bucket + 1 < histogram.counts.len() {
                bucket += 1;
                bucket_end = histogram.span_of(bucket).to;
            }
            if by_source.len() <= run.source.get() {
                by_source.resize(run.source.get() + 1, 0);
            }
            by_source[run.source.get()] += u64::from(run.len);
            histogram.counts[bucket] += u64::from(run.len);
        }

        statistics.matches = by_source.iter().sum();
        statistics.sources = ranked_sources(criteria, &by_source);
        statistics.source_count = statistics.sources.len() as u64;
        statistics.sources.truncate(breakdown.sources as usize);
        statistics.summary = self.summarize(merge.report, statistics.matches);
        statistics
    }

    /// The range that was asked for, with an open end closed by the data, or by the present.
    fn shown_span(&self, range: IdRange, now: UnixMillis) -> TimeSpan {
        let stored = self.snapshot.stored().unwrap_or(TimeSpan::at(now));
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

fn ranked_sources(criteria: &Criteria, by_source: &[u64]) -> Vec<SourceCount> {
    let counted = criteria.chosen().into_iter().filter_map(|chosen| {
        let matches = by_source.get(chosen.number.get()).copied().filter(|&matches| matches > 0)?;
        Some(SourceCount { source: (*chosen.source).clone(), matches })
    });
    let mut sources: Vec<_> = counted.collect();
    sources.sort_by(|a, b| (Reverse(a.matches), &a.source).cmp(&(Reverse(b.matches), &b.source)));
    sources
}
