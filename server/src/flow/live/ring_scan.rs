//! Finds the matches in a batch of the ring.

use std::ops::ControlFlow;

use oklog_common::record::Record;
use oklog_common::time::UnixMillis;

use crate::base::visibility::Visibility;
use crate::engine::scan::Criteria;
use crate::state::ring::{Published, Ring};

/// The parameters for scanning one batch.
#[derive(Clone, Copy, Debug)]
pub(crate) struct BatchScan<'a> {
    pub criteria: &'a Criteria,
    pub visibility: &'a Visibility,
    /// The arrival time that `visibility` judges the batch by.
    pub arrived: UnixMillis,
    /// The byte of the batch's text at which an earlier scan stopped, or 0.
    pub start: usize,
}

impl BatchScan<'_> {
    /// Offers the visible matches to `take`, in the batch's own order. If `take` breaks, this
    /// returns the `start` from which that record is offered again.
    ///
    /// Every record that is served from the ring passes through here, so none that is deleted or
    /// expired is served.
    pub(crate) fn run(
        self,
        ring: &Ring,
        published: &Published,
        mut take: impl FnMut(Record) -> ControlFlow<()>,
    ) -> Option<usize> {
        let Self { criteria, visibility, arrived, start } = self;
        if published.is_ruled_out(|source| criteria.covers(source), criteria.need()) {
            return None;
        }
        let batch = ring.sharing.decode(published, start > 0)?;
        let mut filters = vec![None; batch.sources.len()];
        criteria.scan_batch(&batch, start, |source, record| {
            let filter = filters[source.get()].get_or_insert_with(|| visibility.of(&record.source));
            if filter.shows(record.id, arrived) { take(record) } else { ControlFlow::Continue(()) }
        })
    }
}
