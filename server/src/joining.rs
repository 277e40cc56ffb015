//! Brings a node into its cluster: at its start, and again whenever it has been out of touch.
//!
//! A node that was down, paused or cut off may have been forgotten meanwhile. Readers have then
//! passed records that it still holds, so it gives those a new arrival before it offers any.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::block_in_place;

use crate::cluster::{Admission, introduce};
use crate::ingest::Ingester;
use crate::node::Node;

const POLL: Duration = Duration::from_millis(100);
/// The backlog waits through this many introductions for a peer that does not count this node in.
const MAX_ATTEMPTS: usize = 10;

/// The ingester must be held back. It takes batches once this returns.
pub(crate) async fn join(node: &Arc<Node>) {
    if try_introduction(node).await {
        node.cluster.note_introduced();
    }
    node.has_started.store(true, Relaxed);
    node.cluster.announce();
}

/// Runs for ever.
pub(crate) async fn keep_rejoining(node: Arc<Node>) {
    loop {
        tokio::time::sleep(POLL).await;
        if node.has_started.load(Relaxed) && node.cluster.owes_introduction() {
            for _ in 0..MAX_ATTEMPTS {
                if try_introduction(&node).await {
                    break;
                }
            }
            node.cluster.note_introduced();
            node.cluster.announce();
        }
    }
}

/// Returns whether every peer that answers has counted this node in.
async fn try_introduction(node: &Arc<Node>) -> bool {
    let admission = introduce(node).await;
    if let Some(ingester) = &node.ingester {
        block_in_place(|| admit(node, ingester, admission));
    }
    !admission.is_provisional
}

fn admit(node: &Node, ingester: &Ingester, Admission { floor, skipped, .. }: Admission) {
    if let Some(skipped) = skipped {
        ingester.hold_back();
        ingester.raise_floor(floor);
        match ingester.rearrive(skipped, &node.visibility()) {
            Ok(0) => {}
            Ok(records) => tracing::info!(
                "readers went on while this node was forgotten, so {records} records arrive again"
            ),
            Err(error) => tracing::error!(
                "cannot give the backlog a new arrival: {error}; searches find its records, but readers that went on while this node was forgotten may miss them"
            ),
        }
    }
    ingester.admit_from(floor);
}
