//! Keeps a store within its size and its volume, by letting the oldest segments go early.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytesize::ByteSize;
use oklog_common::disk::Space;
use oklog_common::time::UnixMillis;

use super::Horizon;
use crate::store::{Catalog, Store, StoredSegment};

/// The floor, unless one is set: this much, or a quarter of a small volume.
const USUAL_FLOOR_BYTES: u64 = 1 << 30;
/// When others fill the volume, the newest logs are the ones that say why. This much of them stays, or an eighth of a small volume.
const ALWAYS_KEPT_BYTES: u64 = 256 << 20;
const LOG_INTERVAL: Duration = Duration::from_secs(60);
const SHOWN_FOR: Duration = Duration::from_secs(24 * 3600);

/// Times are uptimes.
#[derive(Debug, Default)]
pub(super) struct Evictions {
    last: Option<Eviction>,
    logged_at: Option<Duration>,
    unlogged_bytes: u64,
}

#[derive(Clone, Copy, Debug)]
struct Eviction {
    at: Duration,
    limit: Limit,
}

#[derive(Clone, Copy, Debug)]
enum Limit {
    Size(u64),
    Floor(u64),
}

impl std::fmt::Display for Limit {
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
    /// `None` if the volume cannot tell.
    pub(crate) fn space(&self) -> Option<Space> {
        self.environment.disk.space(&self.settings.path).ok().filter(|space| space.total_bytes > 0)
    }

    pub(crate) fn has_room_to_rewrite(&self, segment: &StoredSegment) -> bool {
        self.space().is_none_or(|space| space.available_bytes / 2 >= segment.size)
    }

    /// Empties the trash, and then evicts, for as long as a limit is passed.
    pub(crate) fn make_room(&self) {
        let mut evictions = self.retention.evictions.lock();
        loop {
            let catalog = self.snapshot();
            let Some(limit) = self.passed_limit(&catalog) else { break };
            if self.purge_one(matches!(limit, Limit::Floor(_))) {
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

    fn passed_limit(&self, catalog: &Catalog) -> Option<Limit> {
        let size =
            self.settings.max_bytes.filter(|&most| catalog.bytes + self.expired_bytes() > most);
        size.map(Limit::Size).or_else(|| {
            let space = self.space()?;
            let floor = self
                .settings
                .min_free_bytes
                .unwrap_or(USUAL_FLOOR_BYTES.min(space.total_bytes / 4));
            // The floor is there for the backlog and for compaction to work in.
            let backlog = self.environment.metrics.backlog_bytes.get().max(0) as u64;
            let in_use = (backlog + self.working_bytes.load(Relaxed)).min(floor / 2);
            (space.available_bytes + in_use < floor).then_some(Limit::Floor(floor))
        })
    }

    fn next_to_evict<'a>(
        &self,
        catalog: &'a Catalog,
        limit: Limit,
    ) -> Option<&'a Arc<StoredSegment>> {
        let kept = match limit {
            Limit::Size(_) => 0,
            Limit::Floor(_) => ALWAYS_KEPT_BYTES.min(self.space()?.total_bytes / 8),
        };
        let oldest = catalog.segments.iter().min_by_key(|segment| segment.trailer.arrivals.to);
        oldest.filter(|_| catalog.bytes > kept && catalog.segments.len() > 1)
    }

    /// False if the file stays.
    fn evict(&self, segment: &Arc<StoredSegment>) -> bool {
        // If the disk is too full for the state, the next tick saves it.
        let _ = self.save_retention(Horizon::past(segment));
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

impl Horizon {
    /// What it is at least, once the segment is gone.
    pub(crate) fn past(segment: &StoredSegment) -> Self {
        let latest_arrival = segment.trailer.arrivals.to;
        match segment.archived_by() {
            Some(archived_by) => Self::offloaded(latest_arrival, archived_by),
            None => {
                let held_from = latest_arrival.just_after();
                Self { held_from, evicted_before: held_from, ..Self::default() }
            }
        }
    }

    /// The same for records that are in the archive.
    pub(crate) fn offloaded(latest_arrival: UnixMillis, archived_by: UnixMillis) -> Self {
        Self { held_from: latest_arrival.just_after(), archived_by, ..Self::default() }
    }
}
