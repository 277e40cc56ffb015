//! What one search knows of one segment: which of its sources are covered, and which of its records
//! are visible. A source is looked at only when its stream alone does not decide, or when one of its
//! blocks has a match.

use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use oklog_common::file_format::FileError;
use oklog_common::runs::{Runs, SourceIndex};
use oklog_segment::{BlockEntry, Footer, SegmentReader, SourceEntry};

use super::criteria::Criteria;
use super::numbering::NumberedSource;
use crate::base::visibility::{Remains, SegmentFilter, Visibility, stream_sources};
use crate::state::store::StoredSegment;

/// The states of a source. Any other state is its number plus [`FIRST_NUMBER`].
const UNKNOWN: u32 = 0;
const NOT_COVERED: u32 = 1;
const COVERED: u32 = 2;
const FIRST_NUMBER: u32 = 3;

/// The data that all block tasks of one segment have in common.
#[derive(Debug)]
pub(super) struct PlannedSegment {
    pub segment: Arc<StoredSegment>,
    pub footer: Arc<Footer>,
    /// Whether the search may cover each of the footer's streams.
    streams: Vec<bool>,
    /// The state of each source. Tasks that race to set one reach the same result.
    sources: Box<[AtomicU32]>,
    visible: SegmentFilter,
}

impl PlannedSegment {
    pub(super) fn new(
        segment: &Arc<StoredSegment>,
        criteria: &Criteria,
        visibility: &Visibility,
    ) -> Result<Self, FileError> {
        let footer = segment.footer()?;
        Ok(Self {
            segment: Arc::clone(segment),
            streams: stream_sources(&footer)
                .map(|stream| criteria.covers_stream(&stream))
                .collect(),
            sources: footer.sources.indexes().map(|_| AtomicU32::new(UNKNOWN)).collect(),
            visible: visibility.of_segment(&footer),
            footer,
        })
    }

    /// Whether the search covers the source, and some of its records in `block` may be visible.
    fn is_wanted(
        &self,
        source: SourceIndex,
        block: &BlockEntry,
        reader: &SegmentReader,
        criteria: &Criteria,
    ) -> Result<bool, FileError> {
        if !self.streams[self.footer.sources.stream_of(source).get()]
            || self.visible.remains(source, block) == Remains::Nothing
        {
            return Ok(false);
        }
        let state = &self.sources[source.get()];
        if criteria.selects_by_labels() && state.load(Relaxed) == UNKNOWN {
            let is_covered = criteria.covers_encoded(reader.source(&self.footer, source)?.source);
            state.fetch_max(if is_covered { COVERED } else { NOT_COVERED }, Relaxed);
        }
        Ok(state.load(Relaxed) != NOT_COVERED)
    }

    /// Whether the block has a wanted source. An unreadable source counts as wanted, so that the
    /// scan of its block reports the damage.
    pub(super) fn wants(
        &self,
        block: &BlockEntry,
        reader: &SegmentReader,
        criteria: &Criteria,
    ) -> bool {
        let is_wanted = |&source| self.is_wanted(source, block, reader, criteria).unwrap_or(true);
        block.sources.iter().any(is_wanted)
    }

    /// Clears each of the `wanted` blocks in which the filters show that nothing matches.
    pub(super) fn rule_out(
        &self,
        reader: &SegmentReader,
        criteria: &Criteria,
        wanted: &mut [bool],
    ) -> Result<(), FileError> {
        let (footer, plan) = (&self.footer, &criteria.fields.plan);
        if !criteria.matcher.need().is_nothing() {
            reader.rule_out(footer, &criteria.matcher, wanted)?;
        }
        let Some(needed_text) = plan.needed_text() else { return Ok(()) };
        let mut has_text = wanted.to_vec();
        reader.rule_out_decoded(footer, needed_text, &mut has_text)?;
        // A label is a field too, and is in no filter.
        let mut has_label = vec![None; self.sources.len()];
        let mut is_labelled = |&index: &SourceIndex| {
            *has_label[index.get()].get_or_insert_with(|| {
                plan.needed_keys().any(|key| {
                    !reader
                        .source(footer, index)
                        .is_ok_and(|entry| entry.source.label(key).is_none())
                })
            })
        };
        for ((wanted, has_text), block) in wanted.iter_mut().zip(has_text).zip(&footer.blocks) {
            *wanted = *wanted && (has_text || block.sources.iter().any(&mut is_labelled));
        }
        Ok(())
    }

    /// Returns each of the block's sources if it is wanted, and then `None` for the hidden records.
    pub(super) fn numbered_sources(
        &self,
        block: &BlockEntry,
        reader: &SegmentReader,
        criteria: &Criteria,
    ) -> Result<Vec<Option<NumberedSource>>, FileError> {
        let number = |&index: &SourceIndex| {
            if !self.is_wanted(index, block, reader, criteria)? {
                return Ok(None);
            }
            let SourceEntry { source, totals } = reader.source(&self.footer, index)?;
            let state = &self.sources[index.get()];
            if state.load(Relaxed) < FIRST_NUMBER {
                state.store(
                    FIRST_NUMBER + criteria.numbering.lock().number_encoded(source).0,
                    Relaxed,
                );
            }
            let mean_bytes = (totals.text_bytes as f64 / totals.records.max(1) as f64) as f32;
            Ok(Some(NumberedSource::new(
                SourceIndex(state.load(Relaxed) - FIRST_NUMBER),
                mean_bytes,
            )))
        };
        block.sources.iter().map(number).chain([Ok(None)]).collect()
    }

    /// Returns `runs` with the expired and truncated records moved to a source index just past the
    /// block's sources. No search covers that index, so those records are hidden.
    pub(super) fn visible_runs(&self, runs: &Runs, block: &BlockEntry) -> Result<Runs, FileError> {
        if block.sources.iter().all(|&source| self.visible.remains(source, block) != Remains::Part)
        {
            return Ok(runs.clone());
        }
        let (table, hidden) =
            (self.segment.batch_table()?, SourceIndex(block.sources.len() as u32));
        let mut shown = Runs::default();
        for record in runs.records() {
            let source =
                if self.visible.shows(record, &table, block) { record.source } else { hidden };
            shown.push(record.first, source);
        }
        Ok(shown)
    }
}
