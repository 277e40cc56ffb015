//! The time according to the other nodes, which limits the harm of a wrong clock on this node.

use std::time::Duration;

use oklog_common::time::{Clock, UnixMillis};
use oklog_common::time_text::format_duration;
use parking_lot::Mutex;

/// Clocks that differ by less than this count as agreeing.
pub(crate) const CLOCK_TOLERANCE: Duration = Duration::from_secs(300);

/// How long a node keeps using its peers' time after all of them have been forgotten.
const MEMORY_OF_FORGOTTEN: Duration = Duration::from_secs(24 * 3600);

/// The time according to the other nodes. The last reading keeps advancing while they are down, so
/// that a local clock that is ahead does not hide or erase records as soon as no peer is left to
/// contradict it.
#[derive(Debug, Default)]
pub(crate) struct PeersClock(Mutex<Option<Reading>>);

#[derive(Clone, Copy, Debug)]
struct Reading {
    time: UnixMillis,
    uptime: Duration,
}

impl PeersClock {
    pub(crate) fn set(&self, time: UnixMillis, clock: &dyn Clock) {
        *self.0.lock() = Some(Reading { time, uptime: clock.uptime() });
    }

    /// Drops the peers' time once its last reading is a day old, so that the node goes by its own
    /// clock again. Call this while the cluster has no other members.
    pub(crate) fn forget_in_time(&self, clock: &dyn Clock) {
        self.0.lock().take_if(|last| clock.uptime() >= last.uptime + MEMORY_OF_FORGOTTEN);
    }

    pub(crate) fn now(&self, clock: &dyn Clock) -> Option<UnixMillis> {
        let last = (*self.0.lock())?;
        Some(last.time.saturating_add(clock.uptime().saturating_sub(last.uptime)))
    }

    /// Returns how far `clock` is ahead of the peers, if that exceeds [`CLOCK_TOLERANCE`].
    pub(crate) fn lead(&self, clock: &dyn Clock) -> Option<Duration> {
        Some(clock.now().since(self.now(clock)?)).filter(|&lead| lead > CLOCK_TOLERANCE)
    }

    /// Returns the time of `clock`, capped at the peers' time plus [`CLOCK_TOLERANCE`].
    pub(crate) fn bound(&self, clock: &dyn Clock) -> UnixMillis {
        let latest = self.now(clock).map(|time| time.saturating_add(CLOCK_TOLERANCE));
        clock.now().min(latest.unwrap_or(UnixMillis::MAX))
    }
}

/// Formats the difference of two clocks to the nearest minute, so that a note on it stays the same.
pub(crate) fn in_minutes(difference: Duration) -> String {
    format_duration(Duration::from_secs((difference.as_secs() + 30) / 60 * 60))
}
