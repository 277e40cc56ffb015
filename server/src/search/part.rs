//! The work that a scan thread does: plan a segment, or scan some of its blocks.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;

use oklog_common::file_format::FileError;
use oklog_common::id::IdRange;
use oklog_common::runs::SourceIndex;

use super::Report;
use super::criteria::Criteria;
use super::hit::{Candidates, Hit};
use super::plan::PlannedSegment;
use crate::ingest::{IngestSegment, IngestView, Span};
use crate::retention::{Remains, Visibility};
use crate::segment::{BlockEntry, SegmentReader};
use crate::store::StoredSegment;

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
pub(super) fn stored_problem(part: &str, segment: &StoredSegment, error: &FileError) -> String {
    segment.note_error(error);
    problem(part, &segment.path, error)
}

pub(super) struct Job<'a, H> {
    pub criteria: &'a Criteria,
    pub visibility: &'a Visibility,

    pub range: IdRange,
    pub outcome: Outcome<H>,
}

impl<H: Hit> Job<'_, H> {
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
