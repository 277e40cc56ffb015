//! The ingester's watermark: a time before which no more batches will arrive here.
//!
//! A watermark stays valid across a restart, even if the clock has stepped back, because the
//! arrival that is saved in the state file lies a little ahead of every watermark issued.

use std::io;
use std::path::PathBuf;
use std::time::Duration;

use oklog_common::receipt::Receipt;
use oklog_common::time::UnixMillis;
use oklog_segment::Arrival;
use serde::{Deserialize, Serialize};

use super::{Ingester, recovery};

/// How far ahead of a watermark the saved time lies. So while there are readers, the state file is
/// synced about this often.
const LEASE: Duration = Duration::from_secs(2);
/// The furthest that arrivals run ahead of this node's clock to follow another node's. The limit
/// keeps one wrong clock from dragging the whole cluster along.
pub(crate) const MAX_LEAD: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Watermark {
    /// Every batch that arrives here before this time is searchable already.
    pub before: UnixMillis,
    /// The latest batch arrived before this time.
    pub latest_before: UnixMillis,
    /// The ingester has lost no batch that arrived after this receipt. `None` from a node of the
    /// first release.
    #[serde(default)]
    pub intact_after: Option<Receipt>,
}

impl Watermark {
    /// Returns the watermark time that a node issues when its clock shows `now` and a reader asks
    /// for `wanted`: past `now`, but at most [`MAX_LEAD`] ahead of it.
    pub(crate) fn reach(now: UnixMillis, wanted: UnixMillis) -> UnixMillis {
        now.just_after().max(wanted.min(now.saturating_add(MAX_LEAD)))
    }
}

impl Ingester {
    /// Issues a watermark, at `wanted` or later if [`MAX_LEAD`] allows. Blocks on the disk whenever
    /// the state file must be saved.
    pub(crate) fn issue_watermark(&self, wanted: UnixMillis) -> io::Result<Watermark> {
        let mut log = self.log.lock();
        let latest_before = log.last_arrival.time.just_after();
        log.floor = log
            .floor
            .max(latest_before)
            .max(Watermark::reach(self.environment.clock.now(), wanted));
        let intact_after = Some(log.intact_after.into());
        let watermark = Watermark { before: log.floor, latest_before, intact_after };
        drop(log);
        if *self.saved_floor.lock() < watermark.before {
            self.save_state(watermark.before.saturating_add(LEASE))?;
        }
        Ok(watermark)
    }

    /// Returns the earliest time that a new arrival may get.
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

    /// Makes appends and claims wait until [`Self::admit_from`] is called.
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

    /// Saves the state file, so that after a restart arrivals continue from the latest one, and no
    /// earlier than `floor`.
    pub(super) fn save_state(&self, floor: UnixMillis) -> io::Result<()> {
        let mut saved_floor = self.saved_floor.lock();
        let last = self.log.lock().last_arrival;
        let time = last.time.max(floor).max(*saved_floor);
        recovery::save_state(&self.settings.path, &self.environment, Arrival { time, ..last })?;
        *saved_floor = time;
        Ok(())
    }
}
