//! Brings other ingesters' batches into this node's ring, while it has followers.
//!
//! Batches are relayed unfiltered, once for all followers on this node. An agent spreads its
//! batches over the ingesters, so a follower needs every batch to restore their order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::relay_stream::{RelayFrom, Relayed};
use super::turns::ScanTurns;
use crate::base::environment::Environment;
use crate::base::workload::{Level, LevelGuard};
use crate::engine::rpc::{ItemStream, Peers};
use crate::state::ingest::Ingester;
use crate::state::membership::Cluster;
use crate::state::ring::{Bookmark, Missed, Ring};

const TICK: Duration = Duration::from_millis(250);
const REST_PER_FOLLOWER: Duration = Duration::from_micros(500);
const LONGEST_REST: Duration = Duration::from_millis(100);
/// A new follower waits this long for the connections to the ingesters.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// Relaying continues this long after the last follower has left, so that a follower that
/// reconnects misses nothing.
const LINGER: Duration = Duration::from_secs(30);
/// How often the cache of decoded batches is emptied. Otherwise even a trickle would fill it.
const DECODED_LIFETIME: Duration = Duration::from_secs(10);

/// This node's ring, and the connections that feed it.
#[derive(Debug)]
pub(crate) struct Relay {
    pub ring: Arc<Ring>,
    /// The queue in which clients' tails and readers wait to scan the ring.
    pub turns: ScanTurns,
    environment: Environment,
    cluster: Arc<Cluster>,
    peers: Arc<Peers>,
    followers: Level,
    uplinks: Mutex<Uplinks>,
}

#[derive(Debug, Default)]
struct Uplinks {
    by_ingester: HashMap<NodeId, Uplink>,
    /// When there last was a follower. `None` while nothing is relayed.
    wanted_at: Option<Instant>,
}

/// The connection to one ingester.
#[derive(Debug)]
struct Uplink {
    /// This is cancelled once the first attempt has connected, or has failed.
    connecting: CancellationToken,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    pub(crate) fn new(
        environment: Environment,
        ingester: Option<&Ingester>,
        cluster: Arc<Cluster>,
        peers: Arc<Peers>,
    ) -> Self {
        let empty_ring = || Arc::new(Ring::new(Arc::clone(&environment.clock)));
        Self {
            ring: ingester.map_or_else(empty_ring, |ingester| Arc::clone(ingester.tail_ring())),
            turns: ScanTurns::new(),
            followers: Level::mirrored_in(&environment.metrics.tails),
            uplinks: Mutex::default(),
            environment,
            cluster,
            peers,
        }
    }

    /// Registers a follower, and waits for the connections to the ingesters. From then on, every
    /// batch that a live ingester accepts reaches the ring, for as long as the guard lives.
    pub(crate) async fn attach(self: &Arc<Self>) -> LevelGuard {
        let attached = self.followers.enter();
        let connecting: Vec<_> = {
            let mut uplinks = self.uplinks.lock();
            let was_idle = uplinks.wanted_at.replace(Instant::now()).is_none();
            self.connect_all(
                &mut uplinks,
                if was_idle { RelayFrom::Next } else { RelayFrom::Oldest },
            );
            uplinks.by_ingester.values().map(|uplink| uplink.connecting.clone()).collect()
        };
        let _ =
            timeout(CONNECT_TIMEOUT, join_all(connecting.iter().map(CancellationToken::cancelled)))
                .await;
        attached
    }

    /// Pauses a follower that has caught up. The pause grows with the number of followers, so that
    /// each scans more batches at a time.
    pub(crate) async fn rest(&self) {
        let others = self.followers.get().saturating_sub(1).min(10_000) as u32;
        if others > 0 {
            sleep(LONGEST_REST.min(REST_PER_FOLLOWER * others)).await;
        }
    }

    /// Connects to new ingesters while there are followers, and disconnects when there are none.
    /// Runs for ever.
    pub(crate) async fn run(self: Arc<Self>) {
        let (ring, mut forgot_at) = (&self.ring, Instant::now());
        loop {
            sleep(TICK).await;
            if forgot_at.elapsed() >= DECODED_LIFETIME {
                ring.sharing.forget_decoded();
                forgot_at = Instant::now();
            }
            let (mut uplinks, followers) = (self.uplinks.lock(), self.followers.get());
            ring.sharing.set_readers(followers as usize);
            if followers > 0 {
                uplinks.wanted_at = uplinks.wanted_at.map(|_| Instant::now());
            }
            if uplinks.wanted_at.is_some_and(|at| at.elapsed() < LINGER) {
                // Start at the oldest batch, because an ingester that has just joined may have
                // accepted batches already.
                self.connect_all(&mut uplinks, RelayFrom::Oldest);
            } else if !std::mem::take(&mut *uplinks).by_ingester.is_empty() {
                // Mark a gap, so that a tail that resumes later fetches the batches that are not
                // relayed.
                ring.mark_gap(Missed { since: ring.end().since });
                ring.keep_relayed(|_| false);
            }
        }
    }

    fn connect_all(self: &Arc<Self>, uplinks: &mut Uplinks, from: RelayFrom) {
        let roster = self.cluster.roster();
        uplinks
            .by_ingester
            .retain(|id, _| roster.members.iter().any(|member| member.node() == *id));
        self.ring.keep_relayed(|id| roster.peers().any(|member| member.node() == id));
        for member in roster.peers().filter(|member| member.facts.ingest.is_some()) {
            uplinks.by_ingester.entry(member.node()).or_insert_with(|| {
                let connecting = CancellationToken::new();
                let relaying = Arc::clone(self).relay_from(member.node(), from, connecting.clone());
                let task = tokio::spawn(self.environment.supervisor.run("relay", relaying));
                Uplink { connecting, _task: AbortOnDropHandle::new(task) }
            });
        }
    }

    /// Relays one ingester's batches, and reconnects for ever.
    async fn relay_from(
        self: Arc<Self>,
        ingester: NodeId,
        mut from: RelayFrom,
        connecting: CancellationToken,
    ) {
        loop {
            let member =
                self.cluster.roster().peers().find(|member| member.node() == ingester).cloned();
            if let Some(member) = member
                && let Ok(items) = self.peers.call(&member, from).await
            {
                connecting.cancel();
                from = self.publish_all(ingester, items).await.map_or(from, RelayFrom::Bookmark);
            }
            if matches!(from, RelayFrom::Next) {
                // The next attempt must include the batches that the ingester accepts until then.
                from = RelayFrom::Oldest;
            }
            connecting.cancel();
            sleep(TICK).await;
        }
    }

    /// Publishes the stream's batches to the ring until the stream ends. Returns its last position.
    async fn publish_all(&self, ingester: NodeId, mut items: ItemStream) -> Option<Bookmark> {
        let (mut arrived, mut position) = (None, None);
        while let Ok(item) = items.next().await {
            match Relayed::decode(item) {
                Some(Relayed::Arrived(time)) => arrived = Some(time),
                Some(Relayed::Batch(frame)) => {
                    _ = self
                        .ring
                        .publish(&frame, arrived.take().unwrap_or_else(|| self.arrival_now()))
                }
                Some(Relayed::Missed(missed)) => self.ring.mark_gap(missed),
                Some(Relayed::Position(bookmark)) => {
                    self.ring.note_relayed(ingester, bookmark.since);
                    position = Some(bookmark);
                }
                None => {}
            }
        }
        position
    }

    /// Returns the arrival time that this node would give a batch of its own. It is used for
    /// relayed batches whose ingester sends no arrival time.
    fn arrival_now(&self) -> UnixMillis {
        self.environment.clock.now().max(self.environment.tombstones.current().reach())
    }
}
