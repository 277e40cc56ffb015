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

    /// Returns `runs` with the records outside the share moved to the source `hidden`.
    pub(super) fn mask(&self, runs: &Runs, hidden: SourceIndex) -> Runs {
        let (mut masked, mut last) = (Runs::default(), 0..0);
        for Run { first, source, .. } in runs.records() {
            let counter = first.counter().get();
            let is_own = self.counters.as_ref().is_none_or(|counters| {
                if !last.contains(&counter) {
                    let next = counters.get(counters.partition_point(|own| own.end <= counter));
                    last = next.cloned().unwrap_or_default();
                }
                last.contains(&counter)
            });
            let is_merged = self.merged_times.iter().any(|span| span.contains(first.time()));
            masked.push(first, if is_own && !is_merged { source } else { hidden });
        }
        masked
    }
}
