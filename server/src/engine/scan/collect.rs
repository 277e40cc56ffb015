//! What a scan does with the matches of a block or batch.

use std::cell::Cell;

use oklog_common::entries::Entries;
use oklog_common::file_format::FileError;
use oklog_common::runs::{RunCursor, Runs};
use oklog_query::{Aggregate, NeedsText, RecordReader};
use oklog_segment::{Block, Verdict};

use super::candidates::Candidates;
use super::hit::Hit;

thread_local! {
    /// The buffer that held the previous block's text, which is reused for the next block.
    pub(super) static TEXT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Takes the matches that a scan finds.
pub(crate) trait Collector {
    /// Whether a task's matches take little memory, however much text they have.
    const IS_SMALL: bool;
    /// Whether the matches' fields are read even if the search has no condition.
    const READS_FIELDS: bool = false;

    /// Takes all covered candidates as matches. Returns false if that needs their text.
    fn take_all(&mut self, _: Candidates<'_>) -> bool {
        false
    }

    /// Takes the matches among the candidates, whose text is `entries`.
    fn take_text(&mut self, candidates: Candidates<'_>, entries: &Entries);

    /// Takes the matches of a block of columns. `verdicts` tell which records match the patterns.
    fn take_columns(
        &mut self,
        candidates: Candidates<'_>,
        verdicts: &mut [Verdict],
        block: &mut Block<'_>,
    ) -> Result<(), FileError>;
}

/// Takes the matches among the records that are not misses. A record is rebuilt only if it must
/// still be judged, or the collector needs its text.
fn take_screened<C: Collector>(
    collector: &mut C,
    candidates: Candidates<'_>,
    verdicts: &[Verdict],
    block: &mut Block<'_>,
) -> Result<(), FileError> {
    let (mut counted, mut rebuilt, mut positions) = (Runs::default(), Runs::default(), Vec::new());
    let mut cursor = RunCursor::new(candidates.runs);
    for (position, &verdict) in (0..).zip(verdicts).filter(|(_, own)| **own != Verdict::Miss) {
        match cursor.record_at(position).filter(|&record| candidates.source_of(record).is_some()) {
            Some(record) if C::IS_SMALL && verdict == Verdict::Match => {
                counted.push(record.first, record.source);
            }
            Some(record) => {
                rebuilt.push(record.first, record.source);
                positions.push(position);
            }
            None => {}
        }
    }
    collector.take_all(Candidates { runs: &counted, ..candidates });
    if !positions.is_empty() {
        let entries = block.entries_at(&positions, TEXT.take())?;
        collector.take_text(Candidates { runs: &rebuilt, ..candidates }, &entries);
        TEXT.set(entries.into_text());
    }
    Ok(())
}

impl<H: Hit> Collector for Vec<H> {
    const IS_SMALL: bool = H::IS_SMALL;

    fn take_all(&mut self, candidates: Candidates<'_>) -> bool {
        H::without_text(candidates).map(|hits| self.extend(hits)).is_some()
    }

    fn take_text(&mut self, candidates: Candidates<'_>, entries: &Entries) {
        let (fields, numbering) = (&candidates.criteria.fields, &candidates.criteria.numbering);
        if !fields.has_condition() {
            return candidates.scan(entries, |record, chosen, entry| {
                self.push(H::new(record.first, chosen, entry, numbering));
            });
        }
        fields.with_reader(|reader| {
            candidates.scan_fields(entries, reader, |record, chosen, entry, _| {
                self.push(H::new(record.first, chosen, entry, numbering));
            });
        });
    }

    fn take_columns(
        &mut self,
        candidates: Candidates<'_>,
        verdicts: &mut [Verdict],
        block: &mut Block<'_>,
    ) -> Result<(), FileError> {
        let fields = &candidates.criteria.fields;
        if fields.has_condition() {
            fields.with_reader(|reader| {
                candidates.read_columns(verdicts, block, reader, |_, _| Verdict::Match)
            })?;
        }
        take_screened(self, candidates, verdicts, block)
    }
}

/// Folds matches into an [`Aggregate`].
#[derive(Debug)]
pub(crate) struct Aggregator {
    pub state: Aggregate,
    pub reader: RecordReader,
}

impl Collector for Aggregator {
    const IS_SMALL: bool = true;
    const READS_FIELDS: bool = true;

    fn take_text(&mut self, candidates: Candidates<'_>, entries: &Entries) {
        candidates.scan_fields(entries, &mut self.reader, |record, _, entry, row| {
            // With the text, adding cannot fail.
            let _ = self.state.add(record.first, row, Some(entry.text()));
        });
    }

    fn take_columns(
        &mut self,
        candidates: Candidates<'_>,
        verdicts: &mut [Verdict],
        block: &mut Block<'_>,
    ) -> Result<(), FileError> {
        // A record that has been added becomes a miss, so that only maybes are left to rebuild.
        candidates.read_columns(verdicts, block, &mut self.reader, |record, row| {
            match self.state.add(record.first, row, None) {
                Ok(()) => Verdict::Miss,
                Err(NeedsText) => Verdict::Maybe,
            }
        })?;
        take_screened(self, candidates, verdicts, block)
    }
}
