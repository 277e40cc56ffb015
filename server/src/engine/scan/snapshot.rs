//! The data that one search sees, fixed at its start.

use std::sync::Arc;

use oklog_common::id::IdRange;
use oklog_common::time::{TimeSpan, UnixMillis};

use crate::base::problem::Problem;
use crate::base::visibility::Visibility;
use crate::state::ingest::IngestView;
use crate::state::store::{Catalog, StoredSegment};

#[derive(Debug)]
pub(crate) struct Snapshot {
    pub ingest: Vec<IngestView>,
    pub store: Arc<Catalog>,
    pub archive: ArchivedSegments,
    /// The reason why one of this node's data folders is left out, if any is.
    pub unread: Option<Problem>,
    pub visibility: Arc<Visibility>,
}

/// The objects of the archive that this node reads in one search.
#[derive(Debug, Default)]
pub(crate) struct ArchivedSegments {
    pub segments: Vec<Arc<StoredSegment>>,
    pub problems: Vec<Problem>,
}

/// The number and total size of the segments that overlap a range.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Extent {
    pub segments: u64,
    pub disk_bytes: u64,
}

impl Snapshot {
    pub(crate) fn empty(visibility: Visibility) -> Self {
        Self {
            ingest: Vec::new(),
            store: Arc::default(),
            archive: ArchivedSegments::default(),
            unread: None,
            visibility: Arc::new(visibility),
        }
    }

    /// Returns the stored and archived segments that have not wholly expired.
    pub(super) fn segments(&self) -> impl Iterator<Item = &Arc<StoredSegment>> {
        let earliest = self.visibility.earliest_arrival();
        let all = self.store.segments.iter().chain(&self.archive.segments);
        all.filter(move |segment| segment.trailer.arrivals.to >= earliest)
    }

    /// Returns the problems that are known before anything is read.
    pub(crate) fn problems(&self) -> impl Iterator<Item = Problem> {
        self.store
            .unreadable
            .iter()
            .map(|segment| segment.problem.clone())
            .chain(self.archive.problems.iter().chain(&self.unread).cloned())
    }

    /// Returns the span from the oldest record's time to the newest record's.
    pub(crate) fn stored(&self) -> Option<TimeSpan> {
        let ingest = self.ingest.iter().map(|view| view.ids);
        let store = self.segments().map(|segment| segment.trailer.ids);
        let ids = ingest.chain(store).fold(IdRange::EMPTY, IdRange::union);
        (!ids.is_empty()).then(|| ids.times())
    }

    /// Estimates the fraction of the data in `range` that lies before `time`, from 0 to 1.
    pub(crate) fn fraction_before(&self, range: IdRange, time: UnixMillis) -> f64 {
        let ingest = self.ingest.iter().map(|view| (view.ids, view.size));
        let store = self.segments().map(|segment| (segment.trailer.ids, segment.size));
        let (mut before, mut total) = (0.0, 0.0);
        for (ids, size) in ingest.chain(store).filter(|(ids, _)| ids.overlaps(range)) {
            let millis = |from: UnixMillis, to: UnixMillis| to.since(from).as_millis() as f64;
            let (whole, unit) = (ids.times(), ids.intersection(range).times());
            let bytes_per_milli = size as f64 / (millis(whole.from, whole.to) + 1.0);
            let part_millis = millis(unit.from, unit.to) + 1.0;
            before += bytes_per_milli * millis(unit.from, time).min(part_millis);
            total += bytes_per_milli * part_millis;
        }
        if total > 0.0 { before / total } else { 1.0 }
    }

    pub(crate) fn extent(&self, range: IdRange) -> Extent {
        let ingest =
            self.ingest.iter().filter(|view| view.ids.overlaps(range)).map(|view| view.size);
        let store = self.segments().filter(|segment| segment.trailer.ids.overlaps(range));
        ingest.chain(store.map(|segment| segment.size)).fold(Extent::default(), |extent, size| {
            Extent { segments: extent.segments + 1, disk_bytes: extent.disk_bytes + size }
        })
    }
}
