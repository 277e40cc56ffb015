//! Wakes the reading thread when it has input, a command, or room in the spool.

use std::sync::{Arc, OnceLock};
use std::thread::Thread;

/// A handle that unparks the reading thread. Its clones wake the same thread.
#[derive(Clone, Debug, Default)]
pub(crate) struct ReaderWaker(Arc<OnceLock<Thread>>);

impl ReaderWaker {
    /// Registers the calling thread as the reading thread.
    pub(crate) fn register_current_thread(&self) {
        self.0.get_or_init(std::thread::current);
    }

    /// Unparks the reading thread. Does nothing until that thread has registered.
    pub(crate) fn wake(&self) {
        self.0.get().inspect(|thread| thread.unpark());
    }
}
