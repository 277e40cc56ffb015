//! The cluster: who is in it, and what follows from that. There is no coordinator.
//!
//! Each node gossips a few [`Facts`] about itself, and decides everything from
//! its own [`Roster`] of them. `membership`, `roster` and `balance` do no I/O, so
//! that a large cluster can be simulated; `gossip` gives them a socket.

mod addresses;
mod balance;
mod clocks;
mod facts;
mod gossip;
mod introduction;
mod knowledge;
mod membership;
mod peers;
mod roster;
mod seeds;
#[cfg(test)]
mod simulation;
mod status;
pub(crate) mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use oklog_common::id::NodeId;
use parking_lot::Mutex;
use tokio::sync::Notify;

pub(crate) use self::addresses::{Advertised, bind_gossip, check_gossip};
pub(crate) use self::balance::{by_emptiness, place_in_draw};
pub(crate) use self::clocks::{CLOCK_TOLERANCE, clock_note, follow_clocks};
pub(crate) use self::facts::{Coverage, Facts, IngestFacts, StoreFacts};
pub(crate) use self::gossip::Gossip;
pub(crate) use self::introduction::{Welcome, introduce, welcome};
pub(crate) use self::peers::{CLUSTER_HEADER, Peers};
pub(crate) use self::roster::{Absence, Member, Roster};
use crate::access::Access;
use crate::settings::ClusterSettings;

/// This node's view of the cluster.
#[derive(Debug)]
pub(crate) struct Cluster {
    pub settings: ClusterSettings,
    pub peers: Peers,
    roster: Mutex<Arc<Roster>>,
    /// Nodes that an operator has given up, which gossip has yet to spread.
    to_forget: Mutex<Vec<NodeId>>,
    is_shedding: AtomicBool,
    /// Asks gossip to spread this node's facts now.
    has_news: Notify,
}

impl Cluster {
    /// A cluster of one, until gossip says more.
    pub(crate) fn new(
        settings: ClusterSettings,
        own: Facts,
        access: Arc<Access>,
    ) -> anyhow::Result<Self> {
        let roster = Roster::alone(own, settings.replication_factor, !settings.peers.is_empty());
        Ok(Self {
            peers: Peers::new(&settings.name, access)?,
            settings,
            roster: Mutex::new(Arc::new(roster)),
            to_forget: Mutex::default(),
            is_shedding: AtomicBool::new(false),
            has_news: Notify::new(),
        })
    }

    pub(crate) fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.lock())
    }

    /// Whether agents that have another ingester should use that.
    pub(crate) fn is_shedding(&self) -> bool {
        self.is_shedding.load(Ordering::Relaxed)
    }

    pub(crate) fn forget(&self, node: NodeId) {
        self.to_forget.lock().push(node);
        self.announce();
    }

    /// Call when a fact has changed that others must not learn late.
    pub(crate) fn announce(&self) {
        self.has_news.notify_one();
    }
}
