//! Turns a segment into tasks: those of its blocks that time, source and filter leave.

use std::sync::Arc;

use oklog_common::file_format::FileError;
use oklog_common::id::IdRange;
use oklog_common::runs::{Runs, SourceIndex};

use super::criteria::Chosen;
use super::hit::Hit;
use super::part::{Job, Part, Task, stored_problem};
use crate::ingest::IngestView;
use crate::retention::{Lifeline, Remains};
use crate::segment::{BlockEntry, Footer, SourceEntry};
use crate::store::StoredSegment;

/// A task has several blocks where it can, because handing one out costs as much as reading a
/// description, and a tenth of scanning a text.
const MAX_TEXTS_IN_TASK: usize = 8;
const MAX_DESCRIPTIONS_IN_TASK: usize = 256;
const MAX_HITS_IN_TASK: u32 = 1 << 15;

/// What the blocks of one segment share.
#[derive(Debug)]
pub(super) struct PlannedSegment {
    pub segment: Arc<StoredSegment>,
    pub footer: Arc<Footer>,
    /// By position in the footer's sources.
    pub sources: Vec<Option<Chosen>>,
    lifelines: Vec<Lifeline>,
}

impl PlannedSegment {
    /// How much the search covers of one source's records in a block.
    pub(super) fn remains(&self, source: SourceIndex, block: &BlockEntry) -> Remains {
        self.sources[source.get()].as_ref().map_or(Remains::Nothing, |_| {
            self.lifelines[source.get()].remains_of(block.ids, block.arrivals)
        })
    }

    /// Gives the records that are past their age, or truncated, a source beyond the block's own.
    pub(super) fn hide_expired(&self, runs: &Runs, block: &BlockEntry) -> Result<Runs, FileError> {
        let (table, hidden) =
            (self.segment.batch_table()?, SourceIndex(block.sources.len() as u32));
        let mut shown = Runs::default();
        for record in runs.records() {
            let lifeline = &self.lifelines[block.sources[record.source.get()].get()];
            let arrived = table.arrival_time_of(record.first).unwrap_or(block.arrivals.to);
            shown.push(
                record.first,
                if lifeline.shows(record.first, arrived) { record.source } else { hidden },
            );
        }
        Ok(shown)
    }
}

impl<H: Hit> Job<'_, H> {
    pub(super) fn plan_ingest(&mut self, view: &IngestView) {
        let work = &mut self.outcome.report.work;
        work.segments += 1;
        for span in
            view.spans().into_iter().filter(|span| span.arrivals.overlaps(self.criteria.arrivals))
        {
            let part = || Part::Span(Arc::clone(&view.segment), span.clone());
            if let Some(task) = Task::within(IdRange::during(span.times), self.range, part) {
                work.blocks_selected += 1;
                work.bytes_selected += span.text_bytes;
                self.outcome.tasks.push(task);
            }
        }
    }

    pub(super) fn plan_store(&mut self, segment: &Arc<StoredSegment>) -> Result<(), FileError> {
        let work = &mut self.outcome.report.work;
        work.segments += 1;
        let footer = segment.footer()?;
        let choose = |entry: &SourceEntry| {
            let mean_bytes = (entry.text_bytes as f64 / entry.records.max(1) as f64) as f32;
            Some(Chosen { mean_bytes, ..self.criteria.choose(&entry.source)? })
        };
        let sources: Vec<_> = footer.sources.iter().map(choose).collect();
        let lifelines =
            footer.sources.iter().map(|entry| self.visibility.of(&entry.source)).collect();
        let planned =
            Arc::new(PlannedSegment { segment: Arc::clone(segment), footer, sources, lifelines });
        let footer = &planned.footer;

        let mut wanted = Vec::with_capacity(footer.blocks.len());
        for block in &footer.blocks {
            let is_selected = block.ids.overlaps(self.range)
                && block.arrivals.overlaps(self.criteria.arrivals)
                && block
                    .sources
                    .iter()
                    .any(|&source| planned.remains(source, block) != Remains::Nothing);
            if is_selected {
                work.blocks_selected += 1;
                work.bytes_selected += u64::from(block.text.raw_len);
            }
            wanted.push(is_selected);
        }
        let need = self.criteria.matcher.need();
        if work.blocks_selected > 0
            && !need.is_nothing()
            && let Err(error) = segment.open()?.rule_out(footer, need, &mut wanted)
        {
            tracing::warn!(
                "{}; searches are slower, and complete",
                stored_problem("a filter of ", segment, &error)
            );
        }

        let wanted: Vec<_> = (0..wanted.len()).filter(|&index| wanted[index]).collect();
        work.blocks_skipped = work.blocks_selected - wanted.len() as u64;
        let is_rare = work.blocks_skipped > 3 * wanted.len() as u64;
        let most_blocks = match H::IS_SMALL {
            // Those are fetched side by side.
            _ if segment.is_in_archive() => 1,
            true if self.criteria.matcher.matches_everything() => MAX_DESCRIPTIONS_IN_TASK,
            // A search with a limit may need just one block.
            false if !is_rare => 1,
            _ => (wanted.len() / 4).clamp(1, MAX_TEXTS_IN_TASK),
        };
        let mut rest = &wanted[..];
        while !rest.is_empty() {
            let (mut hits, group) = (0, rest.iter().take(most_blocks));
            let fitting = group.take_while(|&&index| {
                hits += footer.blocks[index].most_runs(!self.criteria.matcher.matches_everything());
                hits <= MAX_HITS_IN_TASK
            });
            let indexes;
            (indexes, rest) = rest.split_at(fitting.count().max(1));
            let ids = indexes
                .iter()
                .fold(IdRange::EMPTY, |ids, &index| ids.union(footer.blocks[index].ids));
            self.outcome.tasks.extend(Task::within(ids, self.range, || {
                Part::Blocks(Arc::clone(&planned), indexes.into())
            }));
        }
        Ok(())
    }
}
