//! The records of one block or batch, and how the matches among them are found.

use oklog_common::entries::{Entries, Entry};
use oklog_common::file_format::FileError;
use oklog_common::id::IdRange;
use oklog_common::runs::{Run, RunCursor, Runs};
use oklog_query::{RecordReader, Row, SourceFields, TreeOutcome};
use oklog_segment::{Block, Verdict};

use super::criteria::Criteria;
use super::numbering::NumberedSource;

/// Following a block's tree pays only if at least one in this many of its records is wanted.
const MIN_SHARE_FOR_TREE: usize = 16;

/// The records of a block or batch, and which of them a search covers.
#[derive(Clone, Copy)]
pub(crate) struct Candidates<'a> {
    pub runs: &'a Runs,
    /// The sources, by the runs' source index. `None` stands for a source that is not covered.
    pub sources: &'a [Option<NumberedSource>],
    pub range: IdRange,
    pub criteria: &'a Criteria,
}

impl<'a> Candidates<'a> {
    /// Returns each covered run with its source. The runs carry the search's source numbers.
    pub(crate) fn covered(self) -> impl Iterator<Item = (Run, &'a NumberedSource)> {
        self.runs.as_slice().iter().filter_map(move |run| {
            let chosen = self.sources[run.source.get()].as_ref()?;
            Some((Run { source: chosen.number, ..run.within(self.range)? }, chosen))
        })
    }

    /// Returns the source of a single record, if the search covers that record.
    #[inline]
    pub(super) fn source_of(self, record: Run) -> Option<&'a NumberedSource> {
        self.sources[record.source.get()].as_ref().filter(|_| self.range.contains(record.first))
    }

    pub(super) fn is_empty(self) -> bool {
        self.covered().next().is_none()
    }

    /// Passes each covered record that matches the patterns to `take`.
    pub(super) fn scan(
        self,
        entries: &Entries,
        mut take: impl FnMut(Run, &'a NumberedSource, Entry<'_>),
    ) {
        let mut cursor = RunCursor::new(self.runs);
        self.criteria.matcher.scan(entries, |index, entry| {
            if let Some(record) = cursor.record_at(index)
                && let Some(chosen) = self.source_of(record)
            {
                take(record, chosen, entry);
            }
        });
    }

    /// As [`Self::scan`], for the records that also meet the reader's condition.
    pub(super) fn scan_fields(
        self,
        entries: &Entries,
        reader: &mut RecordReader,
        mut take: impl FnMut(Run, &'a NumberedSource, Entry<'_>, &mut Row),
    ) {
        let mut known: Vec<Option<SourceFields>> = self.sources.iter().map(|_| None).collect();
        self.scan(entries, |record, chosen, entry| {
            let source = known[record.source.get()].get_or_insert_with(|| {
                reader.source_fields(chosen.source(&self.criteria.numbering))
            });
            if let Some(row) = reader.read(source, &entry.attributes(), entry.text()) {
                take(record, chosen, entry, row);
            }
        });
    }

    /// Reads the fields of each sure match from the block's columns, and renews its verdict. That
    /// becomes a miss if the record fails the reader's condition, and is what `passed` returns if it
    /// passes. The records that the columns cannot judge become maybes.
    pub(super) fn read_columns(
        self,
        verdicts: &mut [Verdict],
        block: &mut Block<'_>,
        reader: &mut RecordReader,
        mut passed: impl FnMut(Run, &mut Row) -> Verdict,
    ) -> Result<(), FileError> {
        let mut wanted = Vec::with_capacity(verdicts.len());
        let mut sources: Vec<Option<SourceFields>> = self.sources.iter().map(|_| None).collect();
        for (record, verdict) in self.runs.records().zip(&mut *verdicts) {
            let chosen = self.source_of(record).filter(|_| *verdict == Verdict::Match);
            if let Some(chosen) = chosen {
                sources[record.source.get()].get_or_insert_with(|| {
                    reader.source_fields(chosen.source(&self.criteria.numbering))
                });
            }
            wanted.push(chosen.map(|_| record));
            *verdict = Verdict::Maybe.min(*verdict);
        }
        let is_worthwhile = wanted.iter().flatten().count() * MIN_SHARE_FOR_TREE >= wanted.len();
        if !is_worthwhile || !reader.can_read_trees() {
            return Ok(());
        }
        let source_of = |position: u32| sources[wanted[position as usize]?.source.get()].as_ref();
        reader.read_tree(&mut block.tree()?, source_of, |position, outcome| {
            verdicts[position as usize] = match (outcome, wanted[position as usize]) {
                (TreeOutcome::Passes(row), Some(record)) => passed(record, row),
                (TreeOutcome::Fails, _) => Verdict::Miss,
                _ => Verdict::Maybe,
            };
        })
    }
}
