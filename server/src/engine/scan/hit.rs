//! What a scan yields: whole records, or just runs of IDs for counting.

use oklog_common::entries::Entry;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::record::Record;
use oklog_common::runs::Run;

use super::candidates::Candidates;
use super::numbering::{NumberedSource, SourceNumbering};

/// One or more matches with consecutive IDs.
pub(crate) trait Hit: Sized + Send + 'static {
    /// Whether the hit is small, because it depends on no text. [`Self::without_text`] then serves
    /// any search.
    const IS_SMALL: bool = false;

    fn new(
        id: RecordId,
        chosen: &NumberedSource,
        entry: Entry<'_>,
        numbering: &SourceNumbering,
    ) -> Self;

    /// Returns hits for all covered candidates, for a search in which every record matches. Returns
    /// `None` if this kind of hit needs the text.
    fn without_text(_: Candidates<'_>) -> Option<Vec<Self>> {
        None
    }

    fn ids(&self) -> IdRange;

    /// Returns the part of the hit that lies in `range`.
    fn within(self, range: IdRange) -> Option<Self>;

    /// Estimates the hit's size in memory, in bytes.
    fn weight(&self) -> usize;
}

impl Hit for Record {
    fn new(
        id: RecordId,
        chosen: &NumberedSource,
        entry: Entry<'_>,
        numbering: &SourceNumbering,
    ) -> Self {
        Self::from_entry(id, chosen.source(numbering), entry)
    }

    fn ids(&self) -> IdRange {
        IdRange::only(self.id)
    }

    fn within(self, range: IdRange) -> Option<Self> {
        range.contains(self.id).then_some(self)
    }

    fn weight(&self) -> usize {
        let attributes = self.attributes.iter().map(|pair| 64 + pair.key.len() + pair.value.len());
        size_of::<Self>() + self.text.len() + attributes.sum::<usize>()
    }
}

impl Hit for Run {
    const IS_SMALL: bool = true;

    fn new(id: RecordId, chosen: &NumberedSource, _: Entry<'_>, _: &SourceNumbering) -> Self {
        Self { first: id, len: 1, source: chosen.number }
    }

    fn without_text(candidates: Candidates<'_>) -> Option<Vec<Self>> {
        let mut runs = Vec::with_capacity(candidates.runs.as_slice().len());
        runs.extend(candidates.covered().map(|(run, _)| run));
        Some(runs)
    }

    fn ids(&self) -> IdRange {
        Run::ids(*self)
    }

    fn within(self, range: IdRange) -> Option<Self> {
        Run::within(self, range)
    }

    fn weight(&self) -> usize {
        size_of::<Self>()
    }
}
