//! The store's pull: gather flushed segments, build, commit.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::retry::Backoff;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::Store;
use crate::ingest::{IngestView, Ingester};
use crate::segment::Layout;

/// Gathering ends early when no segment has been flushed for this long.
const IDLE: Duration = Duration::from_millis(100);

/// Moves segments from the ingester to the store until `stop`.
pub(crate) async fn consume(store: Arc<Store>, ingester: Arc<Ingester>, stop: CancellationToken) {
    let mut backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(10));
    let mut is_failing = false;
    while stop.run_until_cancelled(ingester.wait_for_flushed()).await.is_some() {
        let claimed = gather(&store, &ingester).await;
        let parts = (Arc::clone(&store), Arc::clone(&ingester));
        let work = move || store_claimed(&parts.0, &parts.1, &claimed, Layout::STANDARD);
        match spawn_blocking(work).await.unwrap_or_else(|panic| Err(panic.into())) {
            Ok(()) => {
                if std::mem::take(&mut is_failing) {
                    tracing::info!("the store is taking records again");
                }
                backoff.reset();
            }
            Err(error) => {
                store.environment.metrics.build_errors.inc();
                if !std::mem::replace(&mut is_failing, true) {
                    tracing::error!(
                        "cannot write a segment in {}: {error}; records wait at the ingester, \
                         and stay searchable, until the disk takes them",
                        store.settings.path.display()
                    );
                }
                stop.run_until_cancelled(sleep(backoff.next_pause())).await;
            }
        }
    }
}

/// Claims segments of one arrival window, up to the target size and age.
async fn gather(store: &Store, ingester: &Ingester) -> Vec<IngestView> {
    let deadline = Instant::now() + store.settings.target_age;
    let mut claimed: Vec<IngestView> = Vec::new();
    let mut bytes = 0;
    let window = |view: &IngestView| view.segment.first_arrival.window();
    loop {
        let fits =
            |view: &IngestView| claimed.first().is_none_or(|first| window(first) == window(view));
        let Some(view) = tokio::task::block_in_place(|| ingester.claim(fits)) else { break };
        bytes += view.size;
        claimed.push(view);
        if bytes >= store.settings.target_bytes
            || Instant::now() >= deadline
            || timeout(IDLE, ingester.wait_for_flushed()).await.is_err()
        {
            break;
        }
    }
    claimed
}

/// Builds and commits; or on failure offers the segments again.
pub(crate) fn store_claimed(
    store: &Store,
    ingester: &Ingester,
    claimed: &[IngestView],
    layout: Layout,
) -> io::Result<()> {
    store.build(claimed, layout).inspect_err(|_| ingester.release(claimed))?;
    ingester.commit(claimed);
    Ok(())
}
