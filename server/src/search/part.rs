//! The work that a scan thread does: plan a segment, or scan some of its blocks.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;

use oklog_common::file_format::FileError;
use oklog_common::id::IdRange;
use oklog_common::runs::{Runs, SourceIndex};

use super::Report;
use super::criteria::{Chosen, Criteria};
use super::hit::{Candidates, Hit};
use crate::ingest::{IngestSegment, IngestView, Span};
use crate::retention::{Lifeline, Remains, Visibility};
use crate::segment::{BlockEntry, Footer, SegmentReader, SourceEntry};
use crate::store::StoredSegment;

/// A task has several blocks where it can, because handing one out costs as much as reading a
/// description, and a tenth of scanning a text.
const MAX_TEXTS_IN_TASK: usize = 8;
const MAX_DESCRIPTIONS_IN_TASK: usize = 256;
const MAX_HITS_IN_TASK: u32 = 1 << 15;

thread_local! {
    /// The text of the last block, whose memory the next one reuses.
    static TEXT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

#[derive(Clone, Debug)]
pub(super) enum Part {
    IngestSegment(IngestView),
    StoreSegment(Arc<StoredSegment>),
    Span(Arc<IngestSegment>, Span),
    /// By their positions in the footer.
    Blocks(Arc<PlannedSegment>, Arc<[usize]>),
}

/// What the blocks of one segment share.
#[derive(Debug)]
pub(super) struct PlannedSegment {
    segment: Arc<StoredSegment>,
    footer: Arc<Footer>,
    /// By position in the footer's sources.
    sources: Vec<Option<Chosen>>,
    lifelines: Vec<Lifeline>,
}

impl PlannedSegment {
    /// How much the search covers of one source's records in a block.
    fn remains(&self, source: SourceIndex, block: &BlockEntry) -> Remains {
        self.sources[source.get()].as_ref().map_or(Remains::Nothing, |_| {
            self.lifelines[source.get()].remains_of(block.ids, block.arrivals)
        })
    }

    /// Gives the records that are past their age, or truncated, a source beyond the block's own.
    fn hide_expired(&self, runs: &Runs, block: &BlockEntry) -> Result<Runs, FileError> {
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

/// A part, and the IDs to take from it.
#[derive(Clone, Debug)]
pub(super) struct Task {
    pub range: IdRange,
    pub part: Part,
}

/// What came of a task.
pub(super) struct Outcome<H> {
    /// For a segment: its blocks that may hold a match.
    pub tasks: Vec<Task>,
    /// For a block: its matches, in any order.
    pub hits: Vec<H>,
    pub report: Report,
}

impl<H> Default for Outcome<H> {
    fn default() -> Self {
        Self { tasks: Vec::new(), hits: Vec::new(), report: Report::default() }
    }
}

impl Task {
    /// A task for a part that holds `ids`, unless none of them is in `range`.
    pub(super) fn within(
        ids: IdRange,
        range: IdRange,
        part: impl FnOnce() -> Part,
    ) -> Option<Self> {
        let range = ids.intersection(range);
        (!range.is_empty()).then(|| Self { range, part: part() })
    }

    pub(super) fn is_in_archive(&self) -> bool {
        match &self.part {
            Part::StoreSegment(segment) => segment.is_in_archive(),
            Part::Blocks(planned, _) => planned.segment.is_in_archive(),
            Part::IngestSegment(_) | Part::Span(..) => false,
        }
    }

    pub(super) fn run<H: Hit>(&self, criteria: &Criteria, visibility: &Visibility) -> Outcome<H> {
        let mut job = Job { criteria, visibility, range: self.range, outcome: Outcome::default() };
        let failure = match &self.part {
            Part::IngestSegment(view) => {
                job.plan_ingest(view);
                None
            }
            Part::StoreSegment(segment) => {
                job.plan_store(segment).err().map(|error| stored_problem("", segment, &error))
            }
            Part::Span(segment, span) => job
                .scan_span(segment, span)
                .err()
                .map(|e| problem("a part of ", &segment.path(), &e)),
            Part::Blocks(planned, indexes) => job
                .scan_blocks(planned, indexes)
                .err()
                .map(|error| stored_problem("a block of ", &planned.segment, &error)),
        };
        job.outcome.report.problems.extend(failure);
        job.outcome
    }
}

fn problem(part: &str, path: &Path, error: &FileError) -> String {
    format!("cannot read {part}{}: {error}", path.display())
}

/// Also has the segment replaced, unless the error may pass.
fn stored_problem(part: &str, segment: &StoredSegment, error: &FileError) -> String {
    segment.note_error(error);
    problem(part, &segment.path, error)
}

struct Job<'a, H> {
    criteria: &'a Criteria,
    visibility: &'a Visibility,

    range: IdRange,
    outcome: Outcome<H>,
}

impl<H: Hit> Job<'_, H> {
    fn plan_ingest(&mut self, view: &IngestView) {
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

    fn plan_store(&mut self, segment: &Arc<StoredSegment>) -> Result<(), FileError> {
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

    /// Keeps the matches of the blocks that can be read, even if it fails.
    fn scan_blocks(
        &mut self,
        planned: &PlannedSegment,
        indexes: &[usize],
    ) -> Result<(), FileError> {
        let (reader, range) = (planned.segment.open()?, self.range);
        let entries = indexes
            .iter()
            .map(|&index| &planned.footer.blocks[index])
            .filter(|entry| entry.ids.overlaps(range));
        entries.map(|entry| self.scan_block(&reader, planned, entry)).fold(Ok(()), Result::and)
    }

    fn scan_block(
        &mut self,
        reader: &SegmentReader,
        planned: &PlannedSegment,
        entry: &BlockEntry,
    ) -> Result<(), FileError> {
        if !self.criteria.matcher.matches_everything() {
            reader.prefetch(entry);
        }
        let mut block = reader.block(&planned.footer, entry)?;
        let remains = |source| planned.remains(source, entry);
        if entry.sources.iter().any(|&source| remains(source) == Remains::Part) {
            block.runs = planned.hide_expired(&block.runs, entry)?;
        }
        let covered = |&source: &SourceIndex| {
            planned.sources[source.get()].as_ref().filter(|_| remains(source) != Remains::Nothing)
        };
        let sources: Vec<_> = entry.sources.iter().map(covered).chain([None]).collect();
        let candidates = Candidates { runs: &block.runs, sources: &sources, range: self.range };
        if self.criteria.matcher.matches_everything()
            && let Some(hits) = H::without_text(candidates)
        {
            self.outcome.hits.extend(hits);
        } else if !candidates.is_empty() {
            let entries = block.entries(TEXT.take())?;
            candidates.scan(&entries, &self.criteria.matcher, &mut self.outcome.hits);
            TEXT.set(entries.into_text());
            self.note_scanned(entry.text.raw_len.into());
        }
        Ok(())
    }

    /// Keeps the matches of the batches that can be read, even if it fails.
    fn scan_span(&mut self, segment: &IngestSegment, span: &Span) -> Result<(), FileError> {
        let content = segment.read(span);
        self.note_scanned(span.text_bytes);
        for arrived in content.batches {
            if !IdRange::during(arrived.frame.header().times).overlaps(self.range) {
                continue;
            }
            let batch = arrived.frame.decode_into(TEXT.take())?;
            let runs = self.visibility.shown_runs(&batch, arrived.arrival.time);
            let chosen: Vec<_> = batch
                .sources
                .iter()
                .map(|source| self.criteria.choose(source))
                .chain([None])
                .collect();
            let sources: Vec<_> = chosen.iter().map(Option::as_ref).collect();
            let candidates = Candidates { runs: &runs, sources: &sources, range: self.range };
            candidates.scan(&batch.entries, &self.criteria.matcher, &mut self.outcome.hits);
            TEXT.set(batch.entries.into_text());
        }
        content.fault.map_or(Ok(()), Err)
    }

    fn note_scanned(&mut self, text_bytes: u64) {
        self.outcome.report.work.blocks_scanned += 1;
        self.outcome.report.work.bytes_scanned += text_bytes;
    }
}
