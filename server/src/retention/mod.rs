//! Retention: records go when they are past their age, or sooner when room is short.
//!
//! Hiding and erasing are apart. A search hides each record the moment that it is
//! too old. The bytes go later, by a clock that is slow to believe a jump, and by
//! way of the trash.

mod clock;
mod evict;
mod expire;
mod state;
mod truncated;
mod visibility;

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::spawn_blocking;

use self::clock::GuardedClock;
use self::evict::Evictions;
pub(crate) use self::state::Horizon;
pub(crate) use self::visibility::{AgeRange, Ages, Lifeline, Remains, Visibility};
use crate::node::Node;

const TICK: Duration = Duration::from_millis(500);

/// A store's part of it.
#[derive(Debug)]
pub(crate) struct Retention {
    clock: Mutex<GuardedClock>,
    /// Held while room is made, so that two callers do not both make it.
    evictions: Mutex<Evictions>,
    /// The uptime at which the state was last saved.
    saved_at: Mutex<Option<Duration>>,
}

/// Expires, purges and evicts, for ever.
pub(crate) async fn keep_house(node: Arc<Node>) {
    while let Some(store) = node.store.clone() {
        if spawn_blocking(move || store.keep_house()).await.is_err() {
            node.note_restart("retention");
        }
        tokio::time::sleep(TICK).await;
    }
}
