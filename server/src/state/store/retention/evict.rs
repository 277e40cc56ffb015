//! Keeps a store within its size limit and its volume's free space, by evicting the oldest segments
//! before they expire.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytesize::ByteSize;
use oklog_common::disk::Space;

use crate::base::visibility::Horizon;
use crate::state::store::Store;
use crate::state::store::catalog::Catalog;
use crate::state::store::stored::StoredSegment;

/// The default floor of free space: this much, or a quarter of the volume if that is less.
const USUAL_FLOOR_BYTES: u64 = 1 << 30;
/// Eviction for free space stops once the store is down to this size, or to an eighth of the volume
/// if that is less. When other programs fill the volume, the newest logs say why.
const ALWAYS_KEPT_BYTES: u64 = 256 << 20;
const LOG_INTERVAL: Duration = Duration::from_secs(60);
const SHOWN_FOR: Duration = Duration::from_secs(24 * 3600);

/// Recent evictions, for the log and for `oklog status`. Times are uptimes.
#[derive(Debug, Default)]
pub(super) struct Evictions {
    last: Option<Eviction>,
    logged_at: Option<Duration>,
    unlogged_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
struct Eviction {
    at: Duration,
    limit: SpaceLimit,
}

#[derive(Clone, Copy, Debug)]
enum SpaceLimit {
    Size(u64),
    Floor(u64),
}

impl std::fmt::Display for SpaceLimit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match *self {
            Self::Size(bytes) => write!(f, "to stay within --store.max-size {}", ByteSize(bytes)),
            Self::Floor(bytes) => {
                write!(f, "to keep {} of its disk free (--store.min-free)", ByteSize(bytes))
            }
        }
    }
}

impl Store {
    /// Returns the volume's total and free space, or `None` if the volume does not report them.
    pub(crate) fn space(&self) -> Option<Space> {
        self.environment.disk.space(&self.settings.path).ok().filter(|space| space.total_bytes > 0)
    }

    pub(crate) fn has_room_to_rewrite(&self, segment: &StoredSegment) -> bool {
        self.space().is_none_or(|space| space.available_bytes / 2 >= segment.size)
    }

    /// Empties the trash, and then evicts segments, for as long as a limit is exceeded.
    pub(crate) fn make_room(&self) {
        let mut evictions = self.retention.evictions.lock();
        loop {
            let catalog = self.snapshot();
            let Some(limit) = self.passed_limit(&catalog) else { break };
            if self.purge_one(matches!(limit, SpaceLimit::Floor(_))) {
                continue;
            }
            let Some(oldest) = self.next_to_evict(&catalog, limit) else { break };
            if !self.evict(oldest) {
                break;
            }
            if oldest.archived_by().is_none() {
                self.environment.metrics.evicted_bytes.inc_by(oldest.size);
                evictions.unlogged_bytes += oldest.size;
                evictions.last = Some(Eviction { at: self.environment.clock.uptime(), limit });
            }
        }
        self.log_evictions(&mut evictions);
    }

    fn passed_limit(&self, catalog: &Catalog) -> Option<SpaceLimit> {
        let size =
            self.settings.max_bytes.filter(|&most| catalog.bytes + self.expired_bytes() > most);
        size.map(SpaceLimit::Size).or_else(|| {
            let space = self.space()?;
            let floor = self
                .settings
                .min_free_bytes
                .unwrap_or(USUAL_FLOOR_BYTES.min(space.total_bytes / 4));
            // The floor exists as working space for the backlog and compaction, so what they use
            // counts as free, up to half of the floor.
            let backlog = self.environment.workload.backlog_bytes.get();
            let in_use = (backlog + self.working_bytes.load(Relaxed)).min(floor / 2);
            (space.available_bytes + in_use < floor).then_some(SpaceLimit::Floor(floor))
        })
    }

    fn next_to_evict<'a>(
        &self,
        catalog: &'a Catalog,
        limit: SpaceLimit,
    ) -> Option<&'a Arc<StoredSegment>> {
        let kept = match limit {
            SpaceLimit::Size(_) => 0,
            SpaceLimit::Floor(_) => ALWAYS_KEPT_BYTES.min(self.space()?.total_bytes / 8),
        };
        let oldest = catalog.segments.iter().min_by_key(|segment| segment.trailer.arrivals.to);
        oldest.filter(|_| catalog.bytes > kept && catalog.segments.len() > 1)
    }

    /// Moves the horizon past `segment`, and removes it. Returns false if its file could not be
    /// removed.
    fn evict(&self, segment: &Arc<StoredSegment>) -> bool {
        // If the disk is too full for the state, the next tick saves it.
        let _ = self.save_retention(segment.horizon_without());
        self.retire(std::slice::from_ref(segment));
        self.purge_now(segment)
    }

    fn log_evictions(&self, evictions: &mut Evictions) {
        let now = self.environment.clock.uptime();
        if let Some(Eviction { limit, .. }) = evictions.last
            && evictions.unlogged_bytes > 0
            && evictions.logged_at.is_none_or(|at| now >= at + LOG_INTERVAL)
        {
            let bytes = ByteSize(std::mem::take(&mut evictions.unlogged_bytes));
            tracing::warn!("evicted {bytes} before its time, {limit}; {}", self.what_is_held());
            evictions.logged_at = Some(now);
        }
    }

    pub(super) fn eviction_note(&self) -> Option<String> {
        let Eviction { at, limit } = self.retention.evictions.lock().last?;
        (self.environment.clock.uptime() < at + SHOWN_FOR).then(|| {
            format!("it evicts records before their time, {limit}; {}; give it more room, or shorten --store.segment-retain", self.what_is_held())
        })
    }

    fn what_is_held(&self) -> String {
        let oldest = self.snapshot().oldest_arrival();
        oldest.map_or("it holds nothing".to_owned(), |time| {
            format!("the oldest that it holds arrived at {time}")
        })
    }
}

impl StoredSegment {
    /// Returns the least horizon that the store has once this segment is gone.
    pub(crate) fn horizon_without(&self) -> Horizon {
        let latest_arrival = self.trailer.arrivals.to;
        match self.archived_by() {
            Some(archived_by) => Horizon::offloaded(latest_arrival, archived_by),
            None => Horizon::evicted(latest_arrival),
        }
    }
}
