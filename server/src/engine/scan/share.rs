//! The part of one segment that a fold scans. Its other records are scanned elsewhere.

use std::ops::Range;
use std::sync::Arc;

use oklog_common::runs::{Run, Runs, SourceIndex};
use oklog_common::time::TimeSpan;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Share {
    /// The counters of the share's records, in rising order, or `None` for all.
    pub counters: Option<Vec<Range<u128>>>,
    /// The times whose records are merged by ID, and so belong to no share.
    pub merged_times: Arc<[TimeSpan]>,
}

impl Share {
    pub(super) fn is_whole(&self) -> bool {
        self.counters.is_none() && self.merged_times.is_empty()
    }

    /// Returns the first of the share's ranges that ends after `counter`.
    fn next_range(&self, counter: u128) -> Range<u128> {
        let Some(counters) = &self.counters else { return 0..u128::MAX };
        let next = counters.get(counters.partition_point(|own| own.end <= counter));
        next.cloned().unwrap_or(u128::MAX..u128::MAX)
    }

    /// Returns `runs` with the records outside the share moved to the source `hidden`, or `None` if
    /// all of them are outside.
    pub(super) fn mask(&self, runs: Runs, hidden: SourceIndex) -> Option<Runs> {
        // Most blocks lie wholly inside one range, or wholly between two.
        let (mut least, mut end) = (u128::MAX, 0);
        for run in runs.as_slice() {
            let start = run.first.counter().get();
            (least, end) = (least.min(start), end.max(start + u128::from(run.len)));
        }
        let next = self.next_range(least);
        if end <= next.start {
            return None;
        } else if next.start <= least && end <= next.end && self.merged_times.is_empty() {
            return Some(runs);
        }

        let (mut masked, mut last, mut has_own) = (Runs::default(), next, false);
        for Run { first, source, .. } in runs.records() {
            let counter = first.counter().get();
            if !last.contains(&counter) {
                last = self.next_range(counter);
            }
            let is_merged = self.merged_times.iter().any(|span| span.contains(first.time()));
            let is_own = last.contains(&counter) && !is_merged;
            masked.push(first, if is_own { source } else { hidden });
            has_own |= is_own;
        }
        has_own.then_some(masked)
    }
}
