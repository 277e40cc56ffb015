//! What a scan has read, and what it could not.

use oklog_common::api::Work;

use crate::base::problem::Problem;

/// A summary names at most this many problems, because one bad disk can cause thousands.
pub(crate) const MAX_PROBLEMS: usize = 20;

/// The work that a scan has done, and the problems that it has met.
#[derive(Clone, Debug, Default)]
pub(crate) struct ScanReport {
    pub work: Work,
    pub problems: Vec<Problem>,
}

impl ScanReport {
    pub(crate) fn add(&mut self, other: Self) {
        self.work.segments += other.work.segments;
        self.work.blocks_selected += other.work.blocks_selected;
        self.work.blocks_skipped += other.work.blocks_skipped;
        self.work.bytes_selected += other.work.bytes_selected;
        self.add_reading(other);
    }

    /// Adds the report of a further pass over data that is already counted as selected.
    pub(crate) fn add_reading(&mut self, other: Self) {
        self.work.blocks_scanned += other.work.blocks_scanned;
        self.work.bytes_scanned += other.work.bytes_scanned;
        self.work.cpu_ms += other.work.cpu_ms;
        self.work.paused_ms = self.work.paused_ms.max(other.work.paused_ms);
        other.problems.into_iter().for_each(|problem| self.add_problem(problem));
    }

    pub(crate) fn add_problem(&mut self, problem: Problem) {
        if self.problems.len() < MAX_PROBLEMS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }
}
