//! Turns a segment into tasks for the blocks that remain after pruning by time, source and filter,
//! and runs a task of any kind.

use std::sync::Arc;

use oklog_common::file_format::FileError;
use oklog_common::id::IdRange;

use super::collect::Collector;
use super::criteria::Criteria;
use super::planned::PlannedSegment;
use super::read::{ScanJob, stored_problem};
use super::share::Share;
use super::task::{ScanUnit, Task, TaskOutcome};
use crate::base::problem::{FilePart, Problem};
use crate::base::visibility::Visibility;
use crate::state::ingest::IngestView;
use crate::state::store::StoredSegment;

/// A task covers several blocks where it can, because scheduling a task costs as much as reading a
/// block's description, and a tenth as much as scanning a block's text.
const MAX_TEXTS_IN_TASK: usize = 8;
const MAX_DESCRIPTIONS_IN_TASK: usize = 256;
const MAX_HITS_IN_TASK: u32 = 1 << 16;

impl<C: Collector> ScanJob<'_, C> {
    pub(super) fn plan_ingest(&mut self, view: &IngestView) {
        let work = &mut self.outcome.report.work;
        work.segments += 1;
        for span in
            view.spans().into_iter().filter(|span| span.arrivals.overlaps(self.criteria.arrivals))
        {
            let unit = || ScanUnit::BatchSpan(Arc::clone(&view.segment), span.clone());
            if let Some(task) = Task::within(IdRange::during(span.times), self.range, unit) {
                work.blocks_selected += 1;
                work.bytes_selected += span.text_bytes;
                self.outcome.tasks.push(task);
            }
        }
    }

    pub(super) fn plan_store(&mut self, segment: &Arc<StoredSegment>) -> Result<(), FileError> {
        let work = &mut self.outcome.report.work;
        work.segments += 1;
        let planned = Arc::new(PlannedSegment::new(segment, self.criteria, self.visibility)?);
        let (footer, reader) = (&planned.footer, segment.open()?);

        let mut wanted = Vec::with_capacity(footer.blocks.len());
        for block in &footer.blocks {
            let is_selected = block.ids.overlaps(self.range)
                && block.arrivals.overlaps(self.criteria.arrivals)
                && planned.wants(block, &reader, self.criteria);
            if is_selected {
                work.blocks_selected += 1;
                work.bytes_selected += u64::from(block.text_bytes);
            }
            wanted.push(is_selected);
        }
        if work.blocks_selected > 0
            && let Err(error) = planned.rule_out(&reader, self.criteria, &mut wanted)
        {
            tracing::warn!(
                "{}; searches are slower, and complete",
                stored_problem(FilePart::Filter, segment, &error)
            );
        }

        let wanted: Vec<_> = (0..wanted.len()).filter(|&index| wanted[index]).collect();
        work.blocks_skipped = work.blocks_selected - wanted.len() as u64;
        let is_rare = work.blocks_skipped > 3 * wanted.len() as u64;
        let reads_text = C::READS_FIELDS || !self.criteria.matches_everything();
        let most_blocks = match C::IS_SMALL {
            // Archived blocks get a task each, so that they are fetched in parallel.
            _ if segment.is_in_archive() => 1,
            true if !reads_text => MAX_DESCRIPTIONS_IN_TASK,
            // A search with a limit may need just one block.
            false if !is_rare => 1,
            _ => (wanted.len() / 4).clamp(1, MAX_TEXTS_IN_TASK),
        };
        let mut rest = &wanted[..];
        while !rest.is_empty() {
            let (mut hits, group) = (0, rest.iter().take(most_blocks));
            let fitting = group.take_while(|&&index| {
                hits += footer.blocks[index].most_runs(reads_text);
                hits <= MAX_HITS_IN_TASK
            });
            let indexes;
            (indexes, rest) = rest.split_at(fitting.count().max(1));
            let ids = indexes
                .iter()
                .fold(IdRange::EMPTY, |ids, &index| ids.union(footer.blocks[index].ids));
            self.outcome.tasks.extend(Task::within(ids, self.range, || {
                ScanUnit::Blocks(Arc::clone(&planned), indexes.into())
            }));
        }
        Ok(())
    }
}

impl Task {
    /// Plans a segment, or gives the matches in `share` of some blocks to `collector`.
    pub(super) fn run(
        &self,
        criteria: &Criteria,
        visibility: &Visibility,
        share: &Share,
        collector: &mut impl Collector,
    ) -> TaskOutcome {
        let (range, outcome) = (self.range, TaskOutcome::default());
        let mut job = ScanJob { criteria, visibility, range, share, collector, outcome };
        let failure = match &self.unit {
            ScanUnit::IngestSegment(view) => {
                job.plan_ingest(view);
                None
            }
            ScanUnit::StoreSegment(segment) => job
                .plan_store(segment)
                .err()
                .map(|error| stored_problem(FilePart::Whole, segment, &error)),
            ScanUnit::BatchSpan(segment, span) => job
                .scan_span(segment, span)
                .err()
                .map(|e| Problem::unreadable(FilePart::Batches, &segment.path(), &e)),
            ScanUnit::Blocks(planned, indexes) => job
                .scan_blocks(planned, indexes)
                .err()
                .map(|error| stored_problem(FilePart::Block, &planned.segment, &error)),
        };
        job.outcome.report.problems.extend(failure);
        job.outcome
    }
}
