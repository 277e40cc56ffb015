//! The cluster: who is in it, and what follows from that. There is no coordinator.
//!
//! Each node gossips a few [`Facts`] about itself, and decides everything from
//! its own [`Roster`] of them. `membership`, `roster` and `balance` do no I/O, so
//! that a large cluster can be simulated; `gossip` gives them a socket.

mod abilities;
mod addresses;
mod balance;
mod clocks;
mod facts;
mod gossip;
mod introduction;
mod knowledge;
mod learner;
mod lineage;
mod members_file;
mod membership;
mod peers;
mod roster;
mod seeds;
#[cfg(test)]
mod simulation;
mod status;
pub(crate) mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use oklog_common::id::NodeId;
use oklog_common::time::TimeSpan;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

pub(crate) use self::abilities::{Ability, Release, Releases, learn_releases};
pub(crate) use self::addresses::{Advertised, bind_gossip, check_gossip};
pub(crate) use self::balance::{by_emptiness, place_in_draw};
pub(crate) use self::clocks::{CLOCK_TOLERANCE, PeersClock, clock_note, follow_clocks};
pub(crate) use self::facts::{Coverage, Facts, IngestFacts, StoreFacts};
pub(crate) use self::gossip::Gossip;
pub(crate) use self::introduction::{Admission, Welcome, introduce, welcome};
pub(crate) use self::lineage::{FolderMarks, Fork, Incarnation, Lineage, Mark};
pub(crate) use self::members_file::MEMBERS_NAME;
pub(crate) use self::peers::{CLUSTER_HEADER, Peers};
pub(crate) use self::roster::{Absence, Member, Roster};
use crate::access::Access;
use crate::settings::ClusterSettings;

/// Peers find a node down only after it has been silent for longer than this.
const UNNOTICED_PAUSE: Duration = Duration::from_secs(2);

/// This node's view of the cluster.
#[derive(Debug)]
pub(crate) struct Cluster {
    pub settings: ClusterSettings,
    pub peers: Peers,
    pub releases: Releases,
    roster: Mutex<Arc<Roster>>,
    refreshed_at: Mutex<Instant>,
    /// A peer has accepted this process's facts, so it knows of no later state of its folders.
    is_welcomed: AtomicBool,
    /// This node has been paused or without peers since it last introduced itself.
    was_out_of_touch: AtomicBool,
    /// The arrivals that readers passed here while each of these nodes was forgotten.
    skipped: Mutex<BTreeMap<NodeId, TimeSpan>>,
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
            releases: Releases::default(),
            roster: Mutex::new(Arc::new(roster)),
            refreshed_at: Mutex::new(Instant::now()),
            is_welcomed: AtomicBool::new(false),
            was_out_of_touch: AtomicBool::new(false),
            skipped: Mutex::default(),
            to_forget: Mutex::default(),
            is_shedding: AtomicBool::new(false),
            has_news: Notify::new(),
        })
    }

    pub(crate) fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.lock())
    }

    /// How long ago gossip last renewed the roster, which it does several times a second.
    pub(crate) fn roster_age(&self) -> Duration {
        self.refreshed_at.lock().elapsed()
    }

    /// Whether the others may have forgotten this node since it last introduced itself.
    pub(crate) fn is_out_of_touch(&self) -> bool {
        // Gossip sets the flag before it renews the roster, so in this order no pause is missed.
        self.roster_age() >= UNNOTICED_PAUSE || self.was_out_of_touch.load(Ordering::Relaxed)
    }

    /// While this holds, the ingester neither offers segments nor vouches for them.
    pub(crate) fn owes_introduction(&self) -> bool {
        self.is_out_of_touch() && self.roster().peers().next().is_some()
    }

    pub(crate) fn note_introduced(&self) {
        self.was_out_of_touch.store(false, Ordering::Relaxed);
    }

    fn note_lost_touch(&self, roster: &Roster) {
        if roster.peers().next().is_none() || self.roster_age() >= UNNOTICED_PAUSE {
            self.was_out_of_touch.store(true, Ordering::Relaxed);
        }
    }

    /// Notes that a reader passes these `arrivals` without the `forgotten` nodes.
    /// One that returns is told, and gives its records from that time a new arrival.
    pub(crate) fn note_skipped<'a>(
        &self,
        forgotten: impl IntoIterator<Item = &'a NodeId>,
        arrivals: TimeSpan,
    ) {
        let mut skipped = self.skipped.lock();
        for &node in forgotten {
            skipped.entry(node).and_modify(|span| *span = span.union(arrivals)).or_insert(arrivals);
        }
    }

    fn drop_skipped_of_returned(&self, roster: &Roster) {
        let is_starting = |peer: &Member| peer.facts.lineage.is_some_and(|run| run.is_starting);
        let mut skipped = self.skipped.lock();
        for peer in roster.peers().filter(|peer| !is_starting(peer)) {
            skipped.remove(&peer.node());
        }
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
