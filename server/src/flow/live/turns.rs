//! Bounds the CPU that the readers of the ring take.

use std::sync::Arc;

use tokio::sync::Semaphore;
use tokio::task::{JoinError, spawn_blocking};

use crate::base::cost::Account;
use crate::base::memory::{MemoryShare, Reservation};

/// The queue for scans of the ring. The scans run on at most half of the cores, so that they cannot
/// crowd out ingest.
#[derive(Debug)]
pub(crate) struct ScanTurns(Semaphore);

impl ScanTurns {
    pub(crate) fn new() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self(Semaphore::new(cores.div_ceil(2)))
    }

    /// Runs a subscriber's work on the ring when it is its turn, off the runtime.
    pub(crate) async fn scan<T: Send + 'static>(
        &self,
        account: &Arc<Account>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let (_permit, account) = (self.0.acquire().await, Arc::clone(account));
        spawn_blocking(move || account.charge(work)).await
    }

    /// Works as [`Self::scan`] does, and also reserves `bytes` from `share` for the work. A
    /// subscriber that only waits for its turn holds no memory, and one that waits for memory holds
    /// no turn.
    pub(crate) async fn scan_with_memory<T: Send + 'static>(
        &self,
        account: &Arc<Account>,
        share: &MemoryShare,
        bytes: usize,
        work: impl FnOnce(Reservation) -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let permit = self.0.acquire().await;
        if let Some(memory) = share.try_reserve(bytes) {
            let account = Arc::clone(account);
            return spawn_blocking(move || account.charge(|| work(memory))).await;
        }
        drop(permit);
        let memory = share.reserve(bytes).await;
        self.scan(account, move || work(memory)).await
    }
}
