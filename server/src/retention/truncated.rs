//! Finds the segments that hold bytes which are to be erased.

use oklog_common::file_format::FileError;
use oklog_common::time::UnixMillis;

use super::{Lifeline, Remains, Visibility};
use crate::segment::{BlockEntry, Footer};
use crate::store::StoredSegment;

impl Visibility {
    /// Whether writing the segment again would leave out an expired stream, or a truncated record.
    /// It may read the segment, once for each set of markers.
    pub(crate) fn needs_cleaning(&self, segment: &StoredSegment) -> bool {
        if self.remains_of(segment) == Remains::Part {
            return true;
        }
        if segment.clean_as_of() == self.markers.digest() {
            return false;
        }
        let found = self.has_truncated(segment).inspect_err(|error| segment.note_error(error));
        if matches!(found, Ok(false)) {
            segment.set_clean_as_of(self.markers.digest());
        }
        found.unwrap_or(false)
    }

    fn has_truncated(&self, segment: &StoredSegment) -> Result<bool, FileError> {
        let (first, arrived) = (segment.trailer.ids.first, segment.trailer.arrivals.from);
        if !self.markers.iter().any(|(_, cut)| cut.covers(first, arrived)) {
            return Ok(false);
        }
        let footer = segment.footer()?;
        let cuts = footer.sources.iter().map(|entry| self.markers.cuts_of(entry.source.stream()));
        let lifelines: Vec<_> = cuts.map(Lifeline::by_cuts_alone).collect();
        for block in &footer.blocks {
            let mut own = block.sources.iter().map(|source| &lifelines[source.get()]);
            if own.any(|lifeline| lifeline.remains_of(block.ids, block.arrivals) != Remains::All)
                && hides_any(segment, &footer, block, &lifelines)?
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn hides_any(
    segment: &StoredSegment,
    footer: &Footer,
    block: &BlockEntry,
    lifelines: &[Lifeline],
) -> Result<bool, FileError> {
    let (reader, table) = (segment.open()?, segment.batch_table()?);
    let runs = reader.block(footer, block)?.runs;
    // A run may span batches, so each record is looked up.
    Ok(runs.records().any(|record| {
        let arrived = table.arrival_time_of(record.first).unwrap_or(UnixMillis::MAX);
        !lifelines[block.sources[record.source.get()].get()].shows(record.first, arrived)
    }))
}
