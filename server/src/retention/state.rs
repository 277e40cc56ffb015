//! What retention remembers across restarts.

use std::io;
use std::path::Path;
use std::time::Duration;

use anyhow::bail;
use oklog_common::codec::{Put, Reader};
use oklog_common::file_format::{FileError, FileFormat};
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Retention;
use super::clock::{Belief, GuardedClock};
use crate::node::Environment;
use crate::store::Store;

const FORMAT: FileFormat = FileFormat { magic: *b"OKLR", version: 1 };
const NAME: &str = "RETENTION";

/// How far a store has let go of records that were not past their age. It only moves forwards.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Horizon {
    /// Records that arrived before this may be gone from here.
    pub held_from: UnixMillis,
    /// Those that arrived before this may not be in the archive either.
    pub evicted_before: UnixMillis,
    /// The rest are in objects written up to this time, by the bucket's clock.
    pub archived_by: UnixMillis,
}

impl Horizon {
    pub(crate) fn max(self, other: Self) -> Self {
        Self {
            held_from: self.held_from.max(other.held_from),
            evicted_before: self.evicted_before.max(other.evicted_before),
            archived_by: self.archived_by.max(other.archived_by),
        }
    }
}

impl Retention {
    /// The horizon is `None` if none was saved.
    pub(crate) fn load(
        folder: &Path,
        environment: &Environment,
    ) -> anyhow::Result<(Self, Option<Horizon>)> {
        let decode = |reader: &mut Reader<'_>| {
            let belief = Belief {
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
    /// Saves the horizon as it will be once it has moved to `next`.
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
        // Under the lock, so that a later save cannot bring the old horizon back.
        self.move_horizon(horizon);
        saved
    }
}

#[cfg(test)]
mod tests {
    use crate::testing::TestNode;

    /// The other golden files are read through the binaries, where the loss of this one would not show.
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
