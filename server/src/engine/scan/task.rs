//! The units of work in a scan: a segment to plan, or some of its blocks to read.

use std::sync::Arc;

use oklog_common::id::IdRange;
use oklog_common::time::TimeSpan;

use super::planned::PlannedSegment;
use super::report::ScanReport;
use super::snapshot::Snapshot;
use crate::base::problem::Problem;
use crate::state::ingest::{BatchSpan, IngestSegment, IngestView};
use crate::state::store::StoredSegment;

#[derive(Clone, Debug)]
pub(super) enum ScanUnit {
    IngestSegment(IngestView),
    StoreSegment(Arc<StoredSegment>),
    BatchSpan(Arc<IngestSegment>, BatchSpan),
    /// Some blocks of a segment, given by their positions in the footer.
    Blocks(Arc<PlannedSegment>, Arc<[usize]>),
}

/// A unit to scan, and the range of IDs to take from it.
#[derive(Clone, Debug)]
pub(super) struct Task {
    pub range: IdRange,
    pub unit: ScanUnit,
}

/// The result of running a task, apart from its matches.
#[derive(Default)]
pub(super) struct TaskOutcome {
    /// If the task planned a segment, the tasks for the blocks that may hold a match.
    pub tasks: Vec<Task>,
    pub report: ScanReport,
}

impl TaskOutcome {
    pub(super) fn of_problem(problem: Problem) -> Self {
        let mut outcome = Self::default();
        outcome.report.add_problem(problem);
        outcome
    }
}

impl Task {
    /// Returns a task for each segment of the snapshot that overlaps `range`. A stored segment must
    /// overlap `arrivals` too.
    pub(super) fn for_segments(
        snapshot: &Snapshot,
        range: IdRange,
        arrivals: TimeSpan,
    ) -> Vec<Self> {
        let ingest = snapshot.ingest.iter().filter_map(|view| {
            Self::within(view.ids, range, || ScanUnit::IngestSegment(view.clone()))
        });
        let store = snapshot
            .segments()
            .filter(|segment| segment.trailer.arrivals.overlaps(arrivals))
            .filter_map(|segment| {
                Self::within(segment.trailer.ids, range, || {
                    ScanUnit::StoreSegment(Arc::clone(segment))
                })
            });
        ingest.chain(store).collect()
    }

    /// Returns a task for a unit that holds `ids`, unless none of them is in `range`.
    pub(super) fn within(
        ids: IdRange,
        range: IdRange,
        unit: impl FnOnce() -> ScanUnit,
    ) -> Option<Self> {
        let range = ids.intersection(range);
        (!range.is_empty()).then(|| Self { range, unit: unit() })
    }

    /// Returns the size of the segment that the task plans, or 0 if it reads blocks.
    pub(super) fn disk_bytes(&self) -> u64 {
        match &self.unit {
            ScanUnit::IngestSegment(view) => view.size,
            ScanUnit::StoreSegment(segment) => segment.size,
            ScanUnit::BatchSpan(..) | ScanUnit::Blocks(..) => 0,
        }
    }

    pub(super) fn is_in_archive(&self) -> bool {
        match &self.unit {
            ScanUnit::StoreSegment(segment) => segment.is_in_archive(),
            ScanUnit::Blocks(planned, _) => planned.segment.is_in_archive(),
            ScanUnit::IngestSegment(_) | ScanUnit::BatchSpan(..) => false,
        }
    }
}
