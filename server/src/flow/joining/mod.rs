//! Brings a node into its cluster: at its start, and again whenever it has been out of touch.
//!
//! In an *introduction*, the node makes itself known to its peers, and learns its *floor*: the
//! earliest arrival time that it may give to a batch.
//!
//! A node that was down, paused or cut off may have been forgotten meanwhile. Exact readers may
//! then have moved past the arrivals of records that the node still holds. So it gives those
//! records a new arrival before it offers any to readers or stores.

mod introduction;

use std::sync::Arc;
use std::time::Duration;

use oklog_common::time::{Clock, UnixMillis};
use tokio::task::block_in_place;
use tokio::time::sleep;

pub(crate) use self::introduction::Introduction;
use self::introduction::JoinTerms;
use crate::engine::rpc::Peers;
use crate::flow::watermark::Watermarks;
use crate::replication::tombstones::TombstoneExchange;
use crate::state::folders::Folders;
use crate::state::ingest::Ingester;
use crate::state::membership::Cluster;

const REJOIN_POLL: Duration = Duration::from_millis(100);
const CLOCK_POLL: Duration = Duration::from_millis(500);
/// How many introductions a rejoining node tries while some peer does not know it yet. Stores do
/// not get its backlog until the attempts are over.
const MAX_ATTEMPTS: usize = 10;

/// Introduces this node to its peers, and welcomes those that introduce themselves.
#[derive(Debug)]
pub(crate) struct Joiner {
    pub folders: Arc<Folders>,
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
    pub tombstones: Arc<TombstoneExchange>,
    pub watermarks: Arc<Watermarks>,
    pub clock: Arc<dyn Clock>,
}

impl Joiner {
    /// Joins the cluster at start. Call [`Ingester::hold_back`] first; the ingester accepts batches
    /// once this returns.
    pub(crate) async fn join(&self) {
        if self.try_introduction().await {
            self.cluster.note_introduced();
        }
        self.cluster.note_started();
        self.cluster.announce();
    }

    /// Repeats the introduction whenever this node has been out of touch. Runs for ever.
    pub(crate) async fn keep_rejoining(self: Arc<Self>) {
        loop {
            sleep(REJOIN_POLL).await;
            if self.cluster.has_started() && self.cluster.owes_introduction() {
                for _ in 0..MAX_ATTEMPTS {
                    if self.try_introduction().await {
                        break;
                    }
                }
                self.cluster.note_introduced();
                self.cluster.announce();
            }
        }
    }

    /// Makes arrival times follow the other nodes' clocks while this node's clock is far behind.
    /// Runs for ever on a node with an ingester.
    pub(crate) async fn follow_clocks(self: Arc<Self>) {
        while let Some(ingester) = &self.folders.ingester {
            let floor = self.floor_by_clocks();
            if floor > UnixMillis::MIN {
                block_in_place(|| ingester.raise_floor(floor));
            }
            sleep(CLOCK_POLL).await;
        }
    }

    /// Returns the lowest arrival time that the other nodes' clocks allow.
    fn floor_by_clocks(&self) -> UnixMillis {
        self.cluster.roster().time_to_follow(self.clock.now()).unwrap_or_default()
    }

    /// Runs one introduction, and returns whether every peer that answered knows this node.
    async fn try_introduction(&self) -> bool {
        let terms = self.introduce().await;
        if let Some(ingester) = &self.folders.ingester {
            block_in_place(|| self.resume_intake(ingester, terms));
        }
        !terms.is_provisional
    }

    fn resume_intake(&self, ingester: &Ingester, JoinTerms { floor, skipped, .. }: JoinTerms) {
        if let Some(skipped) = skipped {
            ingester.hold_back();
            ingester.raise_floor(floor);
            match ingester.rearrive(skipped, &self.folders.visibility()) {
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
}
