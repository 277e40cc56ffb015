//! Removes repeats, and expired and truncated records, from the archive. Each object is one store's to tidy,
//! to save work; it is as safe if several do.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use oklog_common::id::NodeId;

use super::Archive;
use super::listing::{Listing, Object};
use crate::cluster::place_in_draw;
use crate::compaction::Sieve;
use crate::retention::Remains;
use crate::store::StoredSegment;

/// An object stays for this many polls after it is needed, for searches that are under way or behind.
const POLLS_OF_GRACE: u32 = 10;

impl Archive {
    pub(super) fn tidy(&self, stores: &[NodeId]) -> anyhow::Result<()> {
        let listing = self.listing();
        let is_own =
            |object: &&Arc<Object>| place_in_draw(self.node.get(), stores, object.name.lot()) == 0;
        for object in listing.replaced().filter(is_own) {
            self.delete_in_time(object)?;
        }
        let (unerasable, mut has_checked) = (self.store.unerasable(), false);
        for object in listing.current().filter(is_own) {
            let segment = &object.segment;
            if unerasable.remains_of(segment) == Remains::Nothing
                || object.doomed_at.lock().is_some()
            {
                self.delete_in_time(object)?;
            } else if !segment.is_damaged() {
                let was_clean_as_of = segment.clean_as_of();
                let has_erasable = unerasable.needs_cleaning(segment);
                if has_erasable || !segment.is_sifted.load(Relaxed) {
                    self.clean(object, &listing, has_erasable)?;
                    has_checked = true;
                }
                has_checked |= segment.clean_as_of() != was_clean_as_of;
            }
        }
        if has_checked {
            self.save_listing();
        }
        Ok(())
    }

    fn clean(&self, object: &Object, listing: &Listing, has_erasable: bool) -> anyhow::Result<()> {
        let mut sieve = Sieve::of(std::slice::from_ref(&object.segment))?;
        for other in listing.current().filter(|other| other.name.origin != object.name.origin) {
            let wins = |own, there| (there, other.name.origin) < (own, object.name.origin);
            self.yield_to(&mut sieve, &other.segment, wins)?;
        }
        if sieve.drops_all() {
            return self.delete_in_time(object);
        }
        if !sieve.drops_any() && !has_erasable {
            object.segment.is_sifted.store(true, Relaxed);
            return Ok(());
        }
        let download = self.store.scratch();
        self.bucket.download(&object.name.key(), &*download.create()?)?;
        let copy = Arc::new(StoredSegment::load(&download.path, &self.store)?);
        self.upload_rewritten(&copy, sieve, object.name.successor()).inspect_err(|_| {
            if copy.is_damaged() {
                object.segment.mark_damaged();
            }
        })
    }

    fn delete_in_time(&self, object: &Object) -> anyhow::Result<()> {
        let doomed_at = *object.doomed_at.lock().get_or_insert(self.uptime());
        if self.uptime() >= doomed_at + self.poll * POLLS_OF_GRACE {
            self.bucket.delete(&object.name.key())?;
        }
        Ok(())
    }
}
