//! The ingester's promise to readers that nothing more will arrive before some time.
//!
//! It holds across a restart, even if the clock has stepped back: the arrival that is
//! saved in the state file lies a little ahead of every promise.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use oklog_common::receipt::Receipt;
use oklog_common::time::UnixMillis;
use serde::{Deserialize, Serialize};

use super::{Ingester, recovery};
use crate::arrival::Arrival;

/// While there are readers, the state file is synced this often.
const LEASE: Duration = Duration::from_secs(2);
/// Arrivals follow another node's clock this far ahead, so that a wild one cannot drag all along.
pub(crate) const MAX_LEAD: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Promise {
    /// Every batch that arrives here before this time is searchable already.
    pub before: UnixMillis,
    /// The same time for the latest batch: it arrived before this.
    pub latest_before: UnixMillis,
    /// The ingester has lost no batch that arrived after this. The first release does not say.
    #[serde(default)]
    pub intact_after: Option<Receipt>,
}

impl Promise {
    /// How far a node promises when its clock shows `now`, and `wanted` is asked of it.
    pub(crate) fn reach(now: UnixMillis, wanted: UnixMillis) -> UnixMillis {
        now.just_after().max(wanted.min(now.saturating_add(MAX_LEAD)))
    }
}

impl Ingester {
    /// Blocks on the disk now and then.
    pub(crate) fn vouch(&self, wanted: UnixMillis) -> io::Result<Promise> {
        let mut log = self.log.lock();
        let latest_before = log.last_arrival.time.just_after();
        log.floor =
            log.floor.max(latest_before).max(Promise::reach(self.environment.clock.now(), wanted));
        let intact_after = Some(log.intact_after.into());
        let promise = Promise { before: log.floor, latest_before, intact_after };
        drop(log);
        if *self.saved_floor.lock() < promise.before {
            self.save_state(promise.before.saturating_add(LEASE))?;
        }
        Ok(promise)
    }

    /// No batch will arrive before this time.
    pub(crate) fn floor(&self) -> UnixMillis {
        self.log.lock().floor
    }

    pub(crate) fn raise_floor(&self, floor: UnixMillis) {
        let mut log = self.log.lock();
        log.floor = log.floor.max(floor);
    }

    pub(crate) fn next_arrival_time(&self) -> UnixMillis {
        self.log.lock().next_arrival(&self.environment).time
    }

    pub(crate) fn state_path(&self) -> PathBuf {
        self.settings.path.join(recovery::STATE_NAME)
    }

    /// Appends and claims wait from now until [`Self::admit_from`].
    pub(crate) fn hold_back(&self) {
        self.log.lock().is_held_back = true;
    }

    pub(crate) fn is_held_back(&self) -> bool {
        self.log.lock().is_held_back
    }

    pub(crate) fn admit_from(&self, floor: UnixMillis) {
        let mut log = self.log.lock();
        (log.floor, log.is_held_back) = (log.floor.max(floor), false);
        self.work_done.notify_all();
        self.segment_flushed.notify_one();
    }

    /// After a restart, arrivals go on from the latest one, and from `floor` at least.
    pub(super) fn save_state(&self, floor: UnixMillis) -> io::Result<()> {
        let mut saved_floor = self.saved_floor.lock();
        let last = self.log.lock().last_arrival;
        let time = last.time.max(floor).max(*saved_floor);
        recovery::save_state(&self.settings.path, &self.environment, Arrival { time, ..last })?;
        *saved_floor = time;
        Ok(())
    }
}
