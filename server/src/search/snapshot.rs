//! The data that one search sees, fixed at its start.

use std::sync::Arc;

use oklog_common::id::IdRange;
use oklog_common::time::{TimeSpan, UnixMillis};

use super::part::{Part, Task};
use crate::archive::ArchiveShare;
use crate::ingest::IngestView;
use crate::retention::Visibility;
use crate::store::{Catalog, StoredSegment};

#[derive(Debug)]
pub(crate) struct Snapshot {
    pub ingest: Vec<IngestView>,
    pub store: Arc<Catalog>,
    pub archive: ArchiveShare,
    /// Why a folder on this node is left out, if one is.
    pub unread: Option<String>,
    pub visibility: Arc<Visibility>,
}

/// The segments that overlap a range.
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
            archive: ArchiveShare::default(),
            unread: None,
            visibility: Arc::new(visibility),
        }
    }

    /// Those that are not wholly past their age.
    pub(super) fn segments(&self) -> impl Iterator<Item = &Arc<StoredSegment>> {
        let earliest = self.visibility.earliest_arrival();
        let all = self.store.segments.iter().chain(&self.archive.segments);
        all.filter(move |segment| segment.trailer.arrivals.to >= earliest)
    }

    /// What is known to be missing before anything is read.
    pub(super) fn problems(&self) -> impl Iterator<Item = String> {
        self.store
            .unreadable
            .iter()
            .map(|segment| segment.problem.clone())
            .chain(self.archive.problems.iter().chain(&self.unread).cloned())
    }

    /// The times of the oldest and newest record.
    pub(crate) fn stored(&self) -> Option<TimeSpan> {
        let ingest = self.ingest.iter().map(|view| view.ids);
        let store = self.segments().map(|segment| segment.trailer.ids);
        let ids = ingest.chain(store).fold(IdRange::EMPTY, IdRange::union);
        (!ids.is_empty()).then(|| ids.times())
    }

    /// A task for each segment that overlaps `range`.
    pub(super) fn tasks(&self, range: IdRange, arrivals: TimeSpan) -> Vec<Task> {
        let ingest = self
            .ingest
            .iter()
            .filter_map(|view| Task::within(view.ids, range, || Part::IngestSegment(view.clone())));
        let store = self
            .segments()
            .filter(|segment| segment.trailer.arrivals.overlaps(arrivals))
            .filter_map(|segment| {
                Task::within(segment.trailer.ids, range, || Part::StoreSegment(Arc::clone(segment)))
            });
        ingest.chain(store).collect()
    }

    /// About how much of the data in `range` lies before `time`, from 0 to 1.
    pub(super) fn share_before(&self, range: IdRange, time: UnixMillis) -> f64 {
        let ingest = self.ingest.iter().map(|view| (view.ids, view.size));
        let store = self.segments().map(|segment| (segment.trailer.ids, segment.size));
        let (mut before, mut total) = (0.0, 0.0);
        for (ids, size) in ingest.chain(store).filter(|(ids, _)| ids.overlaps(range)) {
            let millis = |from: UnixMillis, to: UnixMillis| to.since(from).as_millis() as f64;
            let (whole, part) = (ids.times(), ids.intersection(range).times());
            let bytes_per_milli = size as f64 / (millis(whole.from, whole.to) + 1.0);
            let part_millis = millis(part.from, part.to) + 1.0;
            before += bytes_per_milli * millis(part.from, time).min(part_millis);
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
