//! Answers the questions about many records: groups, fields, patterns and changes.

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::api::Summary;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_query::answer::{
    Comparison, Order, Period, field_rows, group_rows, pattern_grouping, pattern_rows,
};
use oklog_query::api::{ChangeRow, FieldRow, GroupRow, PatternRow, Rows};
use oklog_query::{Aggregate, AggregateSpec, CensusDetail, Grouping};

use super::Search;
use super::fold::{Folded, Reporter};
use super::histogram::empty_histogram;
use crate::engine::scan::{Criteria, ScanReport};

/// What every question about many records has.
pub(crate) struct Analysis<'a> {
    pub search: &'a Search,
    pub criteria: &'a Arc<Criteria>,
    pub now: UnixMillis,
    /// The most rows in the answer.
    pub limit: usize,
    /// Takes the share of the search that is done, at intervals.
    pub progress: &'a mut dyn FnMut(f64),
}

impl Analysis<'_> {
    pub(crate) fn top(mut self, grouping: &Grouping, order: &Order) -> Rows<GroupRow> {
        let (state, summary) = self.aggregate(&|| grouping.clone(), None);
        let mut answer = group_rows(&state.groups, order, self.limit, summary);
        answer.summary.span = grouping.every_ms.map(|_| self.shown_span());
        answer
    }

    /// Lists the fields, each with up to `values` of its commonest values.
    pub(crate) fn fields(mut self, values: usize) -> Rows<FieldRow> {
        let detail = if values == 0 { CensusDetail::Names } else { CensusDetail::Full };
        let (state, summary) = self.aggregate(&Grouping::default, Some(detail));
        field_rows(&state, self.limit, values, summary)
    }

    /// Lists the patterns, each with a histogram of up to `buckets` buckets.
    pub(crate) fn patterns(mut self, buckets: u32) -> Rows<PatternRow> {
        let (search, range, now) = (self.search, self.criteria.range, self.now);
        let histogram =
            std::cell::LazyCell::new(|| empty_histogram(search.shown_span(range, now), buckets));
        let (state, summary) =
            self.aggregate(&|| pattern_grouping(NonZeroU64::new(histogram.step_ms)), None);
        pattern_rows(&state.groups, &histogram, self.limit, summary)
    }

    /// Compares the range with `baseline`, or else with as long a time just before it.
    pub(crate) fn changes(mut self, baseline: Option<IdRange>) -> Rows<ChangeRow> {
        let (range, census) = (self.criteria.range, Some(CensusDetail::FewValues));
        let (by_pattern, mut report) = (|| pattern_grouping(None), ScanReport::default());
        let state = self.fold(self.criteria, &by_pattern, census, 0.0..0.45, &mut report);
        let (matches, span) = (state.groups.records(), self.stored_part(range));

        let baseline = baseline.unwrap_or_else(|| {
            let end = if range.last == RecordId::MAX { span.to } else { range.last.time() };
            let length = end.since(range.first.time()) + Duration::from_millis(1);
            let first =
                IdRange::during(TimeSpan::at(range.first.time().saturating_sub(length))).first;
            IdRange { first, ..IdRange::before(range.first) }
        });
        let earlier = self.criteria.narrowed(baseline, TimeSpan::ALL);
        let baseline = Period {
            state: self.fold(&earlier, &by_pattern, census, 0.45..0.9, &mut report),
            span: self.stored_part(baseline),
        };

        let mut comparison = Comparison::new(Period { state, span }, baseline);
        let lead = comparison.leading_condition().map(|own| self.criteria.with_condition(own));
        if let Some(Ok(lead)) = lead {
            comparison.explain(&self.fold(
                &lead,
                &Grouping::default,
                census,
                0.9..1.0,
                &mut report,
            ));
        }
        comparison
            .into_rows(self.limit, self.search.conclude(self.criteria, report, matches).summary)
    }

    fn shown_span(&self) -> TimeSpan {
        self.search.shown_span(self.criteria.range, self.now)
    }

    /// Returns the part of `range` in which records can be expected. Counts are compared by its
    /// length, so the time before the oldest record and after the newest must not count.
    fn stored_part(&self, range: IdRange) -> TimeSpan {
        let (asked, stored) = (self.search.shown_span(range, self.now), self.search.stored());
        match stored.filter(|stored| stored.overlaps(asked)) {
            Some(stored) => {
                TimeSpan { from: asked.from.max(stored.from), to: asked.to.min(stored.to) }
            }
            None => asked,
        }
    }

    fn aggregate(
        &mut self,
        grouping: &dyn Fn() -> Grouping,
        census: Option<CensusDetail>,
    ) -> (Aggregate, Summary) {
        let mut report = ScanReport::default();
        let state = self.fold(self.criteria, grouping, census, 0.0..1.0, &mut report);
        let summary = self.search.conclude(self.criteria, report, state.groups.records()).summary;
        (state, summary)
    }

    /// Folds the matches of `criteria`, which is the part `stage` of the whole answer's work.
    fn fold(
        &mut self,
        criteria: &Arc<Criteria>,
        grouping: &dyn Fn() -> Grouping,
        census: Option<CensusDetail>,
        stage: std::ops::Range<f64>,
        total: &mut ScanReport,
    ) -> Aggregate {
        let Folded { state, report } = self.search.fold(
            criteria,
            &|| Aggregate::new(AggregateSpec { grouping: grouping(), census }),
            &mut Reporter::new(&mut |so_far| {
                (self.progress)(stage.start + so_far.share * (stage.end - stage.start));
            }),
        );
        total.add(report);
        state
    }
}
