//! Checks two assumptions of searches whenever the bucket is listed: that the bucket is still the
//! same one, and that this store still holds every upload that its horizon has not passed.

use std::sync::Arc;

use anyhow::{Context, ensure};
use oklog_common::time::UnixMillis;

use super::Archive;
use super::listing::{BucketListing, Object};
use super::name::sentinel_key;
use crate::base::visibility::{Horizon, Remains};
use crate::engine::compaction::{Deduplicator, Fate};
use crate::state::store::{Catalog, StoredSegment};

impl Archive {
    /// Checks a bucket that lacks the `MARKER` object, and fails if it once held objects and none
    /// of them is left. `old_objects` is the number of objects in `before` that are still there.
    pub(super) fn check_without_sentinel(
        &self,
        before: &BucketListing,
        old_objects: usize,
    ) -> anyhow::Result<()> {
        ensure!(
            old_objects > 0 || before.written_by == UnixMillis::MIN,
            "all that it held is gone; mount or restore it, or to give that up, make the empty file {}/{}",
            self.bucket.url,
            sentinel_key()
        );
        Ok(())
    }

    /// Moves this store's horizon past those of its uploads that it lacks locally, so that searches
    /// read them from the bucket. A store lacks uploads if it was restored from a snapshot, or lost
    /// a file.
    pub(super) fn advance_horizon_past_missing(
        &self,
        before: &BucketListing,
        now: &BucketListing,
    ) -> anyhow::Result<()> {
        for object in now.current().filter(|object| object.name.uploader == self.cluster.id()) {
            let (catalog, arrivals) = (self.store.snapshot(), object.segment.trailer.arrivals);
            let origin = object.name.origin;
            let is_new = before.objects.binary_search_by_key(&origin, |o| o.name.origin).is_err();
            if arrivals.from < catalog.horizon.held_from || (before.is_fresh && !is_new) {
                continue;
            }
            if object.segment.remains(&self.store.visibility()) == Remains::Nothing {
                continue;
            }
            // Comparing record counts needs no request, so it is the only check for the many
            // objects that were checked before.
            let records = neighbours(&catalog, object).map(|segment| segment.trailer.records);
            let is_in_doubt = is_new || records.sum::<u64>() < object.segment.trailer.records;
            if is_in_doubt && !holds(&catalog, object)? {
                tracing::info!(
                    "this store lacks records that it put in {}; searches read them there",
                    object.segment.path.display()
                );
                let horizon = Horizon::offloaded(arrivals.to, object.written_at);
                self.store.save_retention(horizon).context("cannot save the store's state")?;
            }
        }
        Ok(())
    }
}

fn neighbours<'a>(
    catalog: &'a Catalog,
    object: &Object,
) -> impl Iterator<Item = &'a Arc<StoredSegment>> {
    let arrivals = object.segment.trailer.arrivals;
    catalog.segments.iter().filter(move |segment| segment.trailer.arrivals.overlaps(arrivals))
}

/// Whether every batch of the object is on this store's disk. A damaged object counts as held,
/// because reading it would add nothing.
fn holds(catalog: &Catalog, object: &Object) -> anyhow::Result<bool> {
    let mut deduplicator = match Deduplicator::of(std::slice::from_ref(&object.segment)) {
        Err(_) if object.segment.is_damaged() => return Ok(true),
        deduplicator => deduplicator?,
    };
    for segment in neighbours(catalog, object) {
        // An unreadable segment does not count as a copy.
        let _ = deduplicator.compare_with(segment, |_, _| Fate::Dropped);
    }
    Ok(deduplicator.drops_all())
}
