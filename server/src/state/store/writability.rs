//! Whether the store can write, for `oklog status`, `/ready` and the metrics.

use std::io;
use std::time::Duration;

use super::Store;

/// How long after a failed write the disk is probed. A store with records waiting retries more
/// often than this, so a probe's success cannot hide a lasting fault.
const QUIET_BEFORE_PROBE: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub(super) struct WriteFailure {
    uptime: Duration,
    cause: String,
}

impl Store {
    /// Records the outcome of a write of records. Pass only errors of the local disk.
    pub(crate) fn note_write(&self, error: Option<&io::Error>) {
        let uptime = self.environment.clock.uptime();
        *self.write_failure.lock() =
            error.map(|error| WriteFailure { uptime, cause: error.to_string() });
        self.environment.metrics.store_unwritable.set(error.is_some().into());
    }

    pub(crate) fn write_failure(&self) -> Option<String> {
        self.write_failure.lock().as_ref().map(|failure| {
            format!(
                "its store cannot write to {}: {}; free or repair the disk",
                self.settings.path.display(),
                failure.cause
            )
        })
    }

    /// Checks the disk for the readiness probe, and blocks for as long as a write of the store's
    /// state hangs. If the last write failed, this tests whether the disk works again. No other
    /// write may find that out, because other stores may be taking all new records.
    pub(crate) fn probe_disk(&self) {
        drop(self.changing_identity.lock());
        let failed_at = self.write_failure.lock().as_ref().map(|failure| failure.uptime);
        if failed_at.is_some_and(|at| self.environment.clock.uptime() >= at + QUIET_BEFORE_PROBE) {
            self.note_write(self.try_raise_mark().err().as_ref());
        }
    }
}
