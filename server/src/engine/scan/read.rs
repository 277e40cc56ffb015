//! Reads the blocks and batches of one task, and gives their matches to a collector.

use std::borrow::Cow;

use oklog_common::file_format::FileError;
use oklog_common::id::IdRange;
use oklog_common::runs::SourceIndex;
use oklog_segment::{BlockEntry, Screening, SegmentReader, Verdict};

use super::candidates::Candidates;
use super::collect::{Collector, TEXT};
use super::criteria::Criteria;
use super::planned::PlannedSegment;
use super::share::Share;
use super::task::TaskOutcome;
use crate::base::problem::{FilePart, Problem};
use crate::base::visibility::Visibility;
use crate::state::ingest::{BatchSpan, IngestSegment};
use crate::state::store::StoredSegment;

/// Turns a read error into a problem. Also marks the segment for repair, unless the error may be
/// transient.
pub(super) fn stored_problem(
    part: FilePart,
    segment: &StoredSegment,
    error: &FileError,
) -> Problem {
    segment.note_error(error);
    Problem::unreadable(part, &segment.path, error)
}

pub(super) struct ScanJob<'a, C> {
    pub criteria: &'a Criteria,
    pub visibility: &'a Visibility,
    pub range: IdRange,
    pub share: &'a Share,
    pub collector: &'a mut C,
    pub outcome: TaskOutcome,
}

impl<C: Collector> ScanJob<'_, C> {
    /// Scans the blocks at `indexes`. If a block fails, the matches of the others are still kept.
    pub(super) fn scan_blocks(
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
        let (criteria, mut block) = (self.criteria, reader.block(&planned.footer, entry));
        // A block may have none of a partial share's records, which its IDs show sooner than its text.
        let mut own_runs = None;
        if !self.share.is_whole() {
            let runs = planned.visible_runs(block.runs()?, entry)?;
            own_runs = self.share.mask(runs, SourceIndex(entry.sources.len() as u32));
            if own_runs.is_none() {
                return Ok(());
            }
        }
        let reads_fields = C::READS_FIELDS || criteria.fields.has_condition();
        if reads_fields || !criteria.matcher.matches_everything() {
            reader.prefetch(entry);
        }
        let verdicts = match criteria.screener().screen(&mut block)? {
            Screening::NoMatch => {
                self.note_scanned(entry.text_bytes.into());
                return Ok(());
            }
            Screening::Verdicts(verdicts) => Some(verdicts),
            Screening::Unscreened => {
                let is_sure =
                    reads_fields && entry.has_columns() && criteria.matcher.matches_everything();
                is_sure.then(|| vec![Verdict::Match; block.records() as usize])
            }
        };
        let runs = own_runs.map_or_else(|| planned.visible_runs(block.runs()?, entry), Ok)?;
        let sources = planned.numbered_sources(entry, reader, criteria)?;
        let candidates = Candidates { runs: &runs, sources: &sources, range: self.range, criteria };
        if let Some(mut verdicts) = verdicts {
            self.note_scanned(entry.text_bytes.into());
            return self.collector.take_columns(candidates, &mut verdicts, &mut block);
        }
        let is_taken = criteria.matches_everything() && self.collector.take_all(candidates);
        if !is_taken && !candidates.is_empty() {
            let entries = block.entries(TEXT.take())?;
            self.collector.take_text(candidates, &entries);
            TEXT.set(entries.into_text());
            self.note_scanned(entry.text_bytes.into());
        }
        Ok(())
    }

    /// Scans a span of an ingest segment. On an error, the matches that were found so far are still
    /// kept.
    pub(super) fn scan_span(
        &mut self,
        segment: &IngestSegment,
        span: &BatchSpan,
    ) -> Result<(), FileError> {
        let content = segment.read(span);
        self.note_scanned(span.text_bytes);
        for arrived in content.batches {
            if !IdRange::during(arrived.frame.header().times).overlaps(self.range) {
                continue;
            }
            let batch = arrived.frame.decode_into(TEXT.take())?;
            let mut runs = self.visibility.shown_runs(&batch, arrived.arrival.time);
            if !self.share.is_whole() {
                let own =
                    self.share.mask(runs.into_owned(), SourceIndex(batch.sources.len() as u32));
                let Some(own) = own else { continue };
                runs = Cow::Owned(own);
            }
            let sources: Vec<_> = batch
                .sources
                .iter()
                .map(|source| self.criteria.choose(source))
                .chain([None])
                .collect();
            let (range, criteria) = (self.range, self.criteria);
            let candidates = Candidates { runs: &runs, sources: &sources, range, criteria };
            self.collector.take_text(candidates, &batch.entries);
            TEXT.set(batch.entries.into_text());
        }
        content.fault.map_or(Ok(()), Err)
    }

    fn note_scanned(&mut self, text_bytes: u64) {
        self.outcome.report.work.blocks_scanned += 1;
        self.outcome.report.work.bytes_scanned += text_bytes;
    }
}
