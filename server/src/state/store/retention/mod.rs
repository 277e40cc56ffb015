//! Retention: records are removed when they pass their age limit, or sooner when space is short.
//!
//! Hiding and erasing are separate. Searches hide each record as soon as it expires. Its bytes are
//! erased later, by way of the trash, and by a clock that is slow to accept a jump forwards.

mod clock;
mod erasable;
mod evict;
mod expire;
mod state;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use self::clock::GuardedClock;
use self::evict::Evictions;
use super::Store;

const TICK: Duration = Duration::from_millis(500);

/// A store's retention state.
#[derive(Debug)]
pub(crate) struct Retention {
    clock: Mutex<GuardedClock>,
    /// The lock is held throughout `make_room`, so that two callers do not both evict.
    evictions: Mutex<Evictions>,
    /// The uptime at which the state was last saved.
    saved_at: Mutex<Option<Duration>>,
}

impl Store {
    /// Expires, purges and evicts segments periodically. Never returns.
    pub(crate) async fn enforce_retention(self: Arc<Self>) {
        loop {
            let store = Arc::clone(&self);
            if spawn_blocking(move || store.retention_pass()).await.is_err() {
                self.environment.note_restart("retention");
            }
            tokio::time::sleep(TICK).await;
        }
    }
}
