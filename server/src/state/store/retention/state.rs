//! `RETENTION`: the trusted time and the horizon, which are kept across restarts.

use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use oklog_common::codec::{Put, Reader};
use oklog_common::file_format::{FileError, FileFormat};
use parking_lot::Mutex;

use super::Retention;
use super::clock::{GuardedClock, TrustedTime};
use crate::base::environment::Environment;
use crate::base::visibility::Horizon;
use crate::state::store::Store;

const FORMAT: FileFormat = FileFormat { magic: *b"OKLR", version: 1 };
const NAME: &str = "RETENTION";

impl Retention {
    /// Loads the retention state and the saved horizon, which is `None` if the file is missing or
    /// damaged.
    pub(crate) fn load(
        folder: &Path,
        environment: &Environment,
    ) -> anyhow::Result<(Self, Option<Horizon>)> {
        let decode = |reader: &mut Reader<'_>| {
            let belief = TrustedTime {
                time: reader.time()?,
                doubted_for: Duration::from_millis(reader.u32()?.into()),
            };
            let horizon = Horizon {
                held_from: reader.time()?,
                evicted_before: reader.time()?,
                archived_by: reader.time()?,
            };
            Ok((belief, horizon))
        };
        let path = folder.join(NAME);
        let (belief, horizon) = match FORMAT.read_state(&*environment.disk, &path, decode) {
            Ok(saved) => Some(saved).unzip(),
            Err(FileError::Missing | FileError::Damaged(_)) => (None, None),
            Err(error) => bail!("{}: {error}", path.display()),
        };
        let clock = Mutex::new(GuardedClock::new(belief, &*environment.clock));
        Ok((Self { clock, evictions: Mutex::default(), saved_at: Mutex::default() }, horizon))
    }
}

impl Store {
    /// Advances the horizon to at least `next`, and saves it with the trusted time. The horizon
    /// advances even if the save fails.
    pub(crate) fn save_retention(&self, next: Horizon) -> io::Result<()> {
        let mut saved_at = self.retention.saved_at.lock();
        let (belief, horizon) = (self.clock().belief(), self.snapshot().horizon.max(next));
        let mut payload = Vec::new();
        payload.put_time(belief.time);
        payload.put_u32(belief.doubted_for.as_millis() as u32);
        for time in [horizon.held_from, horizon.evicted_before, horizon.archived_by] {
            payload.put_time(time);
        }
        let saved =
            FORMAT.write_state(&*self.environment.disk, &self.settings.path.join(NAME), &payload);
        *saved_at = saved.is_ok().then(|| self.environment.clock.uptime());
        // Move the horizon under the lock, so that a later save cannot bring the old one back.
        self.move_horizon(horizon);
        saved
    }
}

#[cfg(test)]
mod tests {

    use crate::testing::TestNode;

    /// The other golden files are tested through the binaries, where a failure to read this one
    /// would not show.
    #[test]
    fn the_golden_file_gives_its_horizon() {
        let golden = concat!(env!("CARGO_MANIFEST_DIR"), "/../tests/golden/v1/offloaded/RETENTION");
        let node = TestNode::new().reopen_after(|folder| {
            _ = std::fs::copy(golden, folder.join("store/RETENTION")).unwrap()
        });
        let horizon = node.store.snapshot().horizon;
        assert!(
            horizon.evicted_before < horizon.held_from && horizon.held_from < horizon.archived_by
        );
    }
}
