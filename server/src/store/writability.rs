//! Whether the store can write, for `oklog status`, `/ready` and the metrics.

use std::io;
use std::time::Duration;

use super::Store;

/// A store with records waiting tries to write more often than this, so a lasting fault stays shown.
const QUIET_BEFORE_PROBE: Duration = Duration::from_secs(15);

#[derive(Debug)]
pub(super) struct WriteFailure {
    uptime: Duration,
    cause: String,
}

impl Store {
    /// Takes note of how a write of records ended. Only errors of the local disk belong here.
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

    /// Other stores may take all new records, so one that has failed must find out itself that it can write again.
    pub(crate) fn probe_disk(&self) {
        let failed_at = self.write_failure.lock().as_ref().map(|failure| failure.uptime);
        if failed_at.is_some_and(|at| self.environment.clock.uptime() >= at + QUIET_BEFORE_PROBE) {
            self.note_write(self.try_raise_mark().err().as_ref());
        }
    }
}
