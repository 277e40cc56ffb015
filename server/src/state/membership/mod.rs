//! Membership: who is in the cluster, and what follows from that. There is no coordinator.
//!
//! Each node gossips a few facts about itself, and makes every decision from its own [`Roster`] of
//! the members' facts. `swim`, `roster` and `balance` do no I/O, so that a large cluster can be
//! simulated. `gossip` connects them to a socket.

mod addresses;
mod balance;
mod clocks;
mod gossip;
mod knowledge;
mod learner;
mod members_file;
mod own_facts;
mod roster;
mod seeds;
#[cfg(test)]
mod simulation;
mod status;
mod swim;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use oklog_common::id::NodeId;
use oklog_common::time::{TimeSpan, UnixMillis};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

pub(crate) use self::addresses::{Advertised, bind_gossip, check_gossip};
pub(crate) use self::balance::{by_emptiness, rendezvous_rank};
pub(crate) use self::gossip::Gossip;
pub(crate) use self::own_facts::OwnFacts;
pub(crate) use self::roster::{Absence, Member, Process, Roster};
use crate::base::facts::{Facts, Incarnation, SharedId};
use crate::base::settings::ClusterSettings;

/// The longest pause that peers cannot notice: they declare a node down only after a longer
/// silence.
const UNNOTICED_PAUSE: Duration = Duration::from_secs(2);

/// This node's view of the cluster.
#[derive(Debug)]
pub(crate) struct Cluster {
    pub settings: ClusterSettings,
    id: SharedId,
    /// The ID that this process gave up, if it has taken a new one.
    former_id: Mutex<Option<NodeId>>,
    pub incarnation: Incarnation,
    /// The node has introduced itself to its peers, and takes records.
    has_started: AtomicBool,
    roster: Mutex<Arc<Roster>>,
    refreshed_at: Mutex<Instant>,
    /// A peer has accepted this process's facts, so it knows of no later state of its folders.
    is_welcomed: AtomicBool,
    /// This node has been paused or without peers since it last introduced itself.
    was_out_of_touch: AtomicBool,
    /// For each forgotten node, the arrival times that this node's exact readers passed without it.
    skipped: Mutex<BTreeMap<NodeId, TimeSpan>>,
    /// Nodes that an operator has asked to forget, until gossip picks up the request.
    to_forget: Mutex<Vec<NodeId>>,
    is_shedding: AtomicBool,
    /// Asks gossip to spread this node's facts now.
    has_news: Notify,
}

impl Cluster {
    /// Returns a cluster with this node as its only member, until gossip finds others.
    pub(crate) fn new(
        settings: ClusterSettings,
        id: NodeId,
        advertised: Advertised,
        now: UnixMillis,
    ) -> Self {
        let Advertised { gossip, api } = advertised;
        let own = Facts {
            node: id,
            version: 0,
            clock: now,
            gossip,
            api,
            tls_name: None,
            ingest: None,
            store: None,
            lineage: None,
        };
        let roster = Roster::alone(own, settings.replication_factor, !settings.peers.is_empty());
        Self {
            settings,
            id: SharedId::new(id),
            former_id: Mutex::default(),
            incarnation: Incarnation::starting_at(now),
            has_started: AtomicBool::new(false),
            roster: Mutex::new(Arc::new(roster)),
            refreshed_at: Mutex::new(Instant::now()),
            is_welcomed: AtomicBool::new(false),
            was_out_of_touch: AtomicBool::new(false),
            skipped: Mutex::default(),
            to_forget: Mutex::default(),
            is_shedding: AtomicBool::new(false),
            has_news: Notify::new(),
        }
    }

    /// Returns this node's ID, which changes if its folders turn out to be a clone or an old
    /// snapshot.
    pub(crate) fn id(&self) -> NodeId {
        self.id.get()
    }

    pub(crate) fn has_started(&self) -> bool {
        self.has_started.load(Ordering::Relaxed)
    }

    pub(crate) fn note_started(&self) {
        self.has_started.store(true, Ordering::Relaxed);
    }

    pub(crate) fn note_welcomed(&self) {
        self.is_welcomed.store(true, Ordering::Relaxed);
    }

    /// Makes `roster` the current roster for all parts of the node.
    pub(crate) fn publish(&self, roster: Arc<Roster>) {
        *self.roster.lock() = roster;
        *self.refreshed_at.lock() = Instant::now();
    }

    pub(crate) fn roster(&self) -> Arc<Roster> {
        Arc::clone(&self.roster.lock())
    }

    /// Returns how long ago gossip last renewed the roster, which it does several times a second.
    pub(crate) fn roster_age(&self) -> Duration {
        self.refreshed_at.lock().elapsed()
    }

    /// Whether the others may have forgotten this node since it last introduced itself.
    pub(crate) fn is_out_of_touch(&self) -> bool {
        // Gossip sets the flag before it renews the roster, so reading the age first and the flag
        // second misses no pause.
        self.roster_age() >= UNNOTICED_PAUSE || self.was_out_of_touch.load(Ordering::Relaxed)
    }

    /// Whether this node must introduce itself to its peers again. Until it has, its ingester
    /// neither offers segments nor issues watermarks.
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

    /// Records that a reader passes these `arrivals` without the `forgotten` nodes. If such a node
    /// returns, it is told the span, and gives its batches from that time new arrivals.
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

    /// Returns the arrival times that this node's readers passed while `node` was forgotten.
    pub(crate) fn skipped_for(&self, node: NodeId) -> Option<TimeSpan> {
        self.skipped.lock().get(&node).copied()
    }

    fn drop_skipped_of_returned(&self, roster: &Roster) {
        let is_starting = |peer: &Member| peer.facts.lineage.is_some_and(|run| run.is_starting);
        let mut skipped = self.skipped.lock();
        for peer in roster.peers().filter(|peer| !is_starting(peer)) {
            skipped.remove(&peer.node());
        }
    }

    /// Whether this node is shedding load: agents that know another ingester should move there.
    pub(crate) fn is_shedding(&self) -> bool {
        self.is_shedding.load(Ordering::Relaxed)
    }

    pub(crate) fn forget(&self, node: NodeId) {
        self.to_forget.lock().push(node);
        self.announce();
    }

    /// Makes gossip spread this node's facts now. Call this after a change that peers must learn
    /// promptly.
    pub(crate) fn announce(&self) {
        self.has_news.notify_one();
    }
}
