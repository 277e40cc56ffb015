//! Puts a store's finished segments in the archive, and lets go of the old ones that are there.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;

use super::Archive;
use super::name::ObjectName;
use crate::cluster::place_in_draw;
use crate::compaction::{Fate, Rewrite, Sieve};
use crate::retention::{Horizon, Remains};
use crate::store::StoredSegment;

/// A store waits this many polls for each store that comes before it.
const POLLS_PER_TURN: u32 = 3;
/// After this many polls, every store that can reach the bucket knows of an object.
const POLLS_TO_SPREAD: u32 = 3;

/// How much of a local segment is in the archive.
struct Overlap {
    sieve: Sieve,
    /// When the last of the objects that have some of it was written, and first seen here.
    written_by: UnixMillis,
    seen_by: Duration,
}

impl Archive {
    /// Oldest first. A failure of the bucket ends the round; damage here only skips the segment.
    pub(super) fn upload_finished(&self, stores: &[NodeId]) -> anyhow::Result<()> {
        let offload_before = self.store.erasing_time().saturating_sub(self.settings.keep_local);
        let mut waiting = 0;
        let outcome = self.compactor.finished().iter().try_for_each(|segment| {
            let is_old = segment.trailer.arrivals.to < offload_before;
            if segment.archived_by().is_none() || is_old {
                self.secure(segment, stores)
                    .or_else(|error| if segment.is_damaged() { Ok(()) } else { Err(error) })?;
            }
            match segment.archived_by() {
                Some(_) if is_old => self.offload(segment)?,
                Some(_) => {}
                None => waiting += 1,
            }
            anyhow::Ok(())
        });
        if outcome.is_ok() {
            self.store.environment.metrics.archive_waiting_segments.set(waiting);
        }
        outcome
    }

    /// Finds out whether all of it is in the archive, and uploads what is not, when it is this store's turn.
    fn secure(&self, segment: &Arc<StoredSegment>, stores: &[NodeId]) -> anyhow::Result<()> {
        let mut overlap = self.overlap(segment)?;
        let is_known_to_all = self.uptime() >= overlap.seen_by + self.poll * POLLS_TO_SPREAD;
        segment.set_archived_by(
            (overlap.sieve.drops_all() && is_known_to_all).then_some(overlap.written_by),
        );
        if overlap.sieve.drops_all()
            || !self.is_own_turn(segment, stores)
            || self.store.unerasable().remains_of(segment) == Remains::Nothing
        {
            return Ok(());
        }
        self.refresh()?;
        overlap = self.overlap(segment)?;
        let Some(first_arrival) = overlap.sieve.first_arrival() else { return Ok(()) };
        let name = ObjectName::new(first_arrival, self.node.get());
        if overlap.sieve.drops_any() {
            self.upload_rewritten(segment, overlap.sieve, name)?;
        } else {
            let is_whole = crate::inspect::is_whole(segment.open_file()?)?;
            is_whole
                .then_some(())
                .context("it is damaged")
                .inspect_err(|_| segment.mark_damaged())?;
            self.bucket.upload(&name.key(), &*segment.open_file()?)?;
        }
        self.refresh()
    }

    fn is_own_turn(&self, segment: &StoredSegment, stores: &[NodeId]) -> bool {
        let environment = &self.store.environment;
        let window = environment.window_at(segment.trailer.arrivals.from).span();
        let wait = self.poll
            * POLLS_PER_TURN
            * place_in_draw(self.node.get(), stores, window.from.get()) as u32;
        let quiet_for = self
            .uptime()
            .saturating_sub(segment.added_at)
            .saturating_sub(self.store.settings.settle_after);
        quiet_for.min(environment.clock.now().since(window.to)) >= wait
    }

    fn overlap(&self, segment: &Arc<StoredSegment>) -> anyhow::Result<Overlap> {
        let sieve = Sieve::of(std::slice::from_ref(segment))?;
        let mut overlap = Overlap { sieve, written_by: UnixMillis::MIN, seen_by: Duration::ZERO };
        for object in self.listing().current() {
            if self.yield_to(&mut overlap.sieve, &object.segment, |own, there| there <= own)? {
                overlap.written_by = overlap.written_by.max(object.written_at);
                overlap.seen_by = overlap.seen_by.max(object.segment.added_at);
            }
        }
        Ok(overlap)
    }

    /// Drops the batches for which the object's copy `wins`. A damaged object wins none.
    pub(super) fn yield_to(
        &self,
        sieve: &mut Sieve,
        object: &StoredSegment,
        wins: impl Fn(crate::arrival::Arrival, crate::arrival::Arrival) -> bool,
    ) -> anyhow::Result<bool> {
        if object.is_damaged() {
            return Ok(false);
        }
        let yielded =
            sieve.yield_to(
                object,
                |own, there| if wins(own, there) { Fate::Dropped } else { Fate::Kept },
            );
        match yielded.inspect_err(|error| object.note_error(error)) {
            Err(_) if object.is_damaged() => Ok(false),
            yielded => Ok(yielded?),
        }
    }

    /// `segment` is a local file.
    pub(super) fn upload_rewritten(
        &self,
        segment: &Arc<StoredSegment>,
        sieve: Sieve,
        name: ObjectName,
    ) -> anyhow::Result<()> {
        let has_room = self.store.has_room_to_rewrite(segment);
        ensure!(has_room, "the disk has no room to prepare an upload");
        let draft = self.store.scratch();
        self.compactor.rewrite(
            Rewrite { inputs: std::slice::from_ref(segment), sieve, settles: true, is_dense: true },
            &draft,
        )?;
        Ok(self.bucket.upload(&name.key(), &*self.store.environment.disk.open(&draft.path)?)?)
    }

    /// The horizon moves first: from then on, searches read the archive for it.
    fn offload(&self, segment: &Arc<StoredSegment>) -> anyhow::Result<()> {
        self.store
            .save_retention(Horizon::past(segment))
            .context("cannot save the store's state")?;
        self.store.retire(std::slice::from_ref(segment));
        Ok(())
    }
}
