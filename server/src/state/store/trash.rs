//! Segments that have left the catalog, but whose files still exist.
//!
//! An expired segment is named `<name>.<time trashed>.trashed`, and can be restored. A segment that
//! was compacted or archived is named `<name>.retired` until the last search that uses it ends.
//! Both kinds are removed at once when space is short; a search that still needs the file is then
//! partial.

use std::path::Path;
use std::sync::Arc;

use oklog_common::time::UnixMillis;

use super::stored::StoredSegment;
use super::{RETIRED_EXTENSION, SEGMENT_EXTENSION, Store, TRASHED_EXTENSION};

#[derive(Debug)]
pub(super) struct Trashed {
    segment: Arc<StoredSegment>,
    /// When the segment was trashed, or `None` if it was retired.
    expired_at: Option<UnixMillis>,
}

impl Store {
    pub(crate) fn trash(&self, segment: &Arc<StoredSegment>, now: UnixMillis) {
        if self.swap(std::slice::from_ref(segment), None) {
            segment
                .rename(&segment.path.with_extension(format!("{}.{TRASHED_EXTENSION}", now.get())));
            self.environment.metrics.trashed_segments.inc();
            self.trash.lock().push(Trashed { segment: Arc::clone(segment), expired_at: Some(now) });
        }
    }

    /// Retires segments whose records are safe elsewhere, or are evicted. Returns false, with
    /// nothing changed, if any of them has already left the catalog.
    pub(crate) fn retire(&self, old: &[Arc<StoredSegment>]) -> bool {
        self.replace(old, None)
    }

    /// Retires `old` and adds `new`, which must be synced under its final name. Returns false, with
    /// nothing changed, if any of `old` has already left the catalog.
    pub(crate) fn replace(
        &self,
        old: &[Arc<StoredSegment>],
        new: Option<&Arc<StoredSegment>>,
    ) -> bool {
        let is_swapped = self.swap(old, new);
        for segment in old.iter().filter(|_| is_swapped) {
            segment.rename(&segment.path.with_extension(RETIRED_EXTENSION));
            self.trash.lock().push(Trashed { segment: Arc::clone(segment), expired_at: None });
        }
        is_swapped
    }

    /// Adds to the trash a `.trashed` file from an earlier run. A file that cannot be read, or has
    /// no time in its name, is left alone.
    pub(super) fn recover_trashed(&self, path: &Path) {
        let stem = path.with_extension("");
        let expired_at =
            stem.extension().and_then(|time| time.to_str()?.parse().ok()).map(UnixMillis::new);
        if expired_at.is_some()
            && let Ok(mut segment) = StoredSegment::load(path, self)
        {
            segment.path = stem.with_extension(SEGMENT_EXTENSION);
            self.trash.lock().push(Trashed { segment: Arc::new(segment), expired_at });
        }
    }

    pub(crate) fn restore_from_trash(&self, is_wanted: impl Fn(&StoredSegment) -> bool) {
        for Trashed { segment, .. } in
            self.take(|trashed| trashed.expired_at.is_some() && is_wanted(&trashed.segment))
        {
            tracing::info!(
                "taking {} out of the trash, as it is not past its age",
                segment.path.display()
            );
            segment.rename(&segment.path);
            self.add(&segment);
        }
    }

    /// Removes the files that are retired or were trashed by `time`, unless a search is using them.
    pub(crate) fn purge_trash(&self, time: UnixMillis) {
        let is_due = |trashed: &Trashed| {
            trashed.expired_at.is_none_or(|at| at <= time)
                && Arc::strong_count(&trashed.segment) == 1
        };
        self.take(is_due).iter().for_each(|trashed| _ = self.purge(trashed));
    }

    /// Removes the oldest expired file. If there is none and `takes_retired` is set, removes a
    /// retired file. Returns false if there was nothing to remove.
    pub(crate) fn purge_one(&self, takes_retired: bool) -> bool {
        let mut trash = self.trash.lock();
        let expired = trash.iter().position(|trashed| trashed.expired_at.is_some());
        let chosen = expired
            .or((takes_retired && !trash.is_empty()).then_some(0))
            .map(|index| trash.remove(index));
        drop(trash);
        chosen.inspect(|trashed| _ = self.purge(trashed)).is_some()
    }

    /// Removes the file of a trashed or retired segment at once. Returns false if that fails.
    pub(crate) fn purge_now(&self, segment: &Arc<StoredSegment>) -> bool {
        self.take(|trashed| Arc::ptr_eq(&trashed.segment, segment))
            .iter()
            .all(|trashed| self.purge(trashed))
    }

    pub(crate) fn expired_bytes(&self) -> u64 {
        let trash = self.trash.lock();
        trash
            .iter()
            .filter(|trashed| trashed.expired_at.is_some())
            .map(|trashed| trashed.segment.size)
            .sum()
    }

    fn take(&self, is_chosen: impl Fn(&Trashed) -> bool) -> Vec<Trashed> {
        self.trash.lock().extract_if(.., |trashed| is_chosen(trashed)).collect()
    }

    fn purge(&self, trashed: &Trashed) -> bool {
        self.environment.metrics.purged_segments.inc_by(trashed.expired_at.is_some().into());
        let removed = trashed.segment.remove();
        removed
            .inspect_err(|error| {
                tracing::warn!("cannot remove {}: {error}", trashed.segment.path.display())
            })
            .is_ok()
    }
}
