//! Two things that a search takes on trust, checked whenever the bucket is listed: that this is
//! the bucket, and that this store still holds what it uploaded and has not let go.

use std::sync::Arc;

use anyhow::{Context, ensure};
use object_store::path::Path as Key;
use oklog_common::time::UnixMillis;

use super::listing::{Listing, Object};
use super::{Archive, name};
use crate::compaction::{Fate, Sieve};
use crate::retention::{Horizon, Remains};
use crate::store::{Catalog, StoredSegment};

/// An empty object that is never deleted. It tells an archive whose objects
/// have all expired from the folder that an unmounted share leaves behind.
pub(super) fn marker() -> Key {
    Key::from(format!("{}/MARKER", name::FOLDER))
}

impl Archive {
    /// For a bucket with no marker. `old_objects` of those in `before` are still there.
    pub(super) fn check_unmarked(
        &self,
        before: &Listing,
        old_objects: usize,
    ) -> anyhow::Result<()> {
        ensure!(
            old_objects > 0 || before.written_by == UnixMillis::MIN,
            "all that it held is gone; mount or restore it, or to give that up, make the empty file {}/{}",
            self.bucket.url,
            marker()
        );
        Ok(())
    }

    /// A store that was restored from a snapshot, or lost a file, lacks some of its uploads.
    /// Its horizon then moves past them, so that searches read them in the bucket.
    pub(super) fn disown_missing(&self, before: &Listing, now: &Listing) -> anyhow::Result<()> {
        for object in now.current().filter(|object| object.name.uploader == self.node.get()) {
            let (catalog, arrivals) = (self.store.snapshot(), object.segment.trailer.arrivals);
            let origin = object.name.origin;
            let is_new = before.objects.binary_search_by_key(&origin, |o| o.name.origin).is_err();
            if arrivals.from < catalog.horizon.held_from || (before.is_fresh && !is_new) {
                continue;
            }
            if self.store.visibility().remains_of(&object.segment) == Remains::Nothing {
                continue;
            }
            // Counting takes no request, so it serves for the many that were checked before.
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

/// Whether every batch of the object is on this disk. One that is damaged has nothing to add.
fn holds(catalog: &Catalog, object: &Object) -> anyhow::Result<bool> {
    let mut sieve = match Sieve::of(std::slice::from_ref(&object.segment)) {
        Err(_) if object.segment.is_damaged() => return Ok(true),
        sieve => sieve?,
    };
    for segment in neighbours(catalog, object) {
        // One that cannot be read vouches for nothing.
        let _ = sieve.yield_to(segment, |_, _| Fate::Dropped);
    }
    Ok(sieve.drops_all())
}
