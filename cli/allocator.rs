//! Has the allocator give free memory back to the system.
//!
//! glibc spreads threads over many arenas, and each keeps the most that it ever held. Under a
//! steady load, that creeps up to four times the memory that a store uses.

use std::time::Duration;

/// Seldom enough that taking the pages again costs little.
const INTERVAL: Duration = Duration::from_secs(20);

pub(crate) async fn keep_trimming() {
    loop {
        tokio::time::sleep(INTERVAL).await;
        let _ = tokio::task::spawn_blocking(trim).await;
    }
}

#[allow(unsafe_code)]
fn trim() {
    // SAFETY: it takes no pointer, locks each arena, and releases only pages that hold no allocation.
    unsafe { libc::malloc_trim(0) };
}
