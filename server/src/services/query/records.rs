//! Answers a search with its matching records: all of them, the oldest N, or the newest N.

use std::sync::Arc;

use oklog_common::api::Summary;
use oklog_common::id::IdRange;
use oklog_common::query::{Page, Take};
use oklog_common::record::Record;

use super::context::Neighbours;
use super::matches::Matches;
use super::sink::AnswerSink;
use super::{Conclusion, Search};
use crate::engine::scan::{Criteria, Direction, Hit, ScanReport, Step};

/// Passes matches on, with their context if that is asked for.
struct Output<'a> {
    sink: &'a mut dyn AnswerSink,
    context: Option<Neighbours<'a>>,
    limit: u64,
    matches: u64,
}

impl Output<'_> {
    fn push(&mut self, record: Record) {
        self.matches += 1;
        match &mut self.context {
            Some(context) => context.surround(record, self.matches == self.limit, self.sink),
            None => self.sink.record(record),
        }
    }
}

impl Search {
    /// Gives the page's records to `sink`, oldest first.
    pub(crate) fn records(
        &self,
        criteria: &Arc<Criteria>,
        page: Page,
        sink: &mut dyn AnswerSink,
    ) -> Summary {
        self.records_with_problems(criteria, page, sink).summary
    }

    /// Like [`Self::records`], but also returns the typed problems, for a caller that combines them
    /// with others.
    pub(crate) fn records_with_problems(
        &self,
        criteria: &Arc<Criteria>,
        page: Page,
        sink: &mut dyn AnswerSink,
    ) -> Conclusion {
        let limit = match page.take {
            Take::Oldest(limit) | Take::Newest(limit) => limit,
            _ => u64::MAX,
        };
        let context = (page.context > 0).then(|| Neighbours::new(self, criteria, page.context));
        let mut output = Output { sink, context, limit, matches: 0 };
        let mut report = match page.take {
            Take::Newest(_) => self.newest(criteria, &mut output),
            _ => self.oldest(criteria, criteria.range, &mut output),
        };
        if let Some(context) = output.context {
            report.add_reading(context.report);
        }
        let mut conclusion = self.conclude(criteria, report, output.matches);
        conclusion.summary.limited = output.matches == limit;
        conclusion
    }

    fn oldest(
        &self,
        criteria: &Arc<Criteria>,
        range: IdRange,
        output: &mut Output<'_>,
    ) -> ScanReport {
        let mut merge = Matches::new(self, criteria, range, Direction::OldestFirst);
        while output.matches < output.limit
            && let Some(step) = merge.next()
        {
            match step {
                Step::Hit(record) => output.push(record),
                Step::Waiting => output.sink.waiting(),
            }
        }
        merge.finish()
    }

    /// Finds the newest matches by searching backwards, and outputs them oldest first. If they are
    /// too large to hold in memory and reverse, only their ID range is kept, and that range is read
    /// again forwards.
    fn newest(&self, criteria: &Arc<Criteria>, output: &mut Output<'_>) -> ScanReport {
        let mut merge =
            Matches::<Record>::new(self, criteria, criteria.range, Direction::NewestFirst);
        let mut held = Vec::new();
        let (mut found, mut found_bytes, mut found_ids) = (0, 0, IdRange::EMPTY);
        while found < output.limit
            && let Some(record) = merge.next_hit()
        {
            found += 1;
            found_bytes += record.weight();
            found_ids = found_ids.union(record.ids());
            if found_bytes <= self.scan.max_held_bytes {
                held.push(record);
            }
        }
        let mut report = merge.finish();
        if found_bytes <= self.scan.max_held_bytes {
            held.into_iter().rev().for_each(|record| output.push(record));
        } else {
            drop(held);
            report.add_reading(self.oldest(criteria, found_ids, output));
        }
        report
    }
}
