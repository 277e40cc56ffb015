//! Keeps glibc's allocator from holding much more memory than the program uses.
//!
//! glibc spreads threads over eight arenas for each core, and each arena keeps the most memory that
//! it ever held. Under a steady load, the total creeps up to four times what a store uses. Other
//! allocators do not help: mimalloc doubles the peak during ingest, and jemalloc needs `make` to
//! build.

use std::time::Duration;

/// How often free pages go back to the kernel. This is seldom enough that faulting them in again
/// costs little.
const TRIM_INTERVAL: Duration = Duration::from_secs(20);

/// Limits glibc to one arena for each core, unless `MALLOC_ARENA_MAX` is set. Call this before any
/// thread starts.
#[allow(unsafe_code)]
pub(crate) fn limit_arenas() {
    if std::env::var_os("MALLOC_ARENA_MAX").is_some() {
        return;
    }
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    // SAFETY: `mallopt` takes no pointer, and sets one word under the main arena's lock.
    unsafe { libc::mallopt(libc::M_ARENA_MAX, cores.try_into().unwrap_or(i32::MAX)) };
}

pub(crate) async fn keep_trimming() {
    loop {
        tokio::time::sleep(TRIM_INTERVAL).await;
        let _ = tokio::task::spawn_blocking(trim).await;
    }
}

#[allow(unsafe_code)]
fn trim() {
    // SAFETY: `malloc_trim` takes no pointer, locks each arena, and releases only pages that hold
    // no allocation.
    unsafe { libc::malloc_trim(0) };
}
