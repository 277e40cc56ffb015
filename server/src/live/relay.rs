//! Brings other ingesters' batches into this node's ring, while it has tails.
//!
//! Whole batches travel, once for all tails here. An agent spreads its batches
//! over the ingesters, so only with all of them can a tail restore their order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use oklog_common::codec::{Put, Reader};
use oklog_common::frame::Frame;
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;
use reqwest::Method;
use tokio::sync::Semaphore;
use tokio::task::{JoinError, spawn_blocking};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::ring::Missed;
use super::{Bookmark, Ring};
use crate::cluster::wire::{Messages, put_message};
use crate::cost::Account;
use crate::memory::{Reservation, Share};
use crate::node::Node;

const BATCH: u8 = 1;
const POSITION: u8 = 2;
const MISSED: u8 = 3;
/// The arrival time of the batch that follows. Release 0.1.0 neither sends nor reads it.
const ARRIVED: u8 = 4;
const TEXT_BYTES_PER_CHUNK: usize = 1 << 20;
const TICK: Duration = Duration::from_millis(250);
const REST_PER_SUBSCRIBER: Duration = Duration::from_micros(500);
const LONGEST_REST: Duration = Duration::from_millis(100);
const PATIENCE: Duration = Duration::from_secs(2);
/// Relaying outlasts the last tail by this, so that one that reconnects misses nothing.
const LINGER: Duration = Duration::from_secs(30);
/// Without it, even a trickle fills the cache of decoded batches in the end.
const DECODED_LIFETIME: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub(crate) struct Relay {
    pub ring: Arc<Ring>,
    state: Mutex<State>,
    /// Subscribers scan on half of the cores at most, so that they cannot crowd out ingest.
    scan_permits: Semaphore,
}

#[derive(Debug, Default)]
struct State {
    followers: HashMap<NodeId, Follower>,
    wanted_at: Option<Instant>,
}

#[derive(Debug)]
struct Follower {
    /// Cancelled once it has connected, or failed to.
    connecting: CancellationToken,
    _task: AbortOnDropHandle<()>,
}

impl Relay {
    pub(crate) fn new(ring: Arc<Ring>) -> Self {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { ring, state: Mutex::default(), scan_permits: Semaphore::new(cores.div_ceil(2)) }
    }

    /// Runs a subscriber's work on the ring when it is its turn, off the runtime.
    pub(crate) async fn scan<T: Send + 'static>(
        &self,
        account: &Arc<Account>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let (_permit, account) = (self.scan_permits.acquire().await, Arc::clone(account));
        spawn_blocking(move || account.charge(work)).await
    }

    /// As [`Self::scan`], for work that needs `bytes` of `share`. Subscribers that only wait for
    /// their turn hold no memory, and those that wait for memory hold no turn.
    pub(crate) async fn scan_with_memory<T: Send + 'static>(
        &self,
        account: &Arc<Account>,
        share: &Share,
        bytes: usize,
        work: impl FnOnce(Reservation) -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        let permit = self.scan_permits.acquire().await;
        if let Some(memory) = share.try_reserve(bytes) {
            let account = Arc::clone(account);
            return spawn_blocking(move || account.charge(|| work(memory))).await;
        }
        drop(permit);
        let memory = share.reserve(bytes).await;
        self.scan(account, move || work(memory)).await
    }

    /// For a subscriber that has caught up. The more there are, the more each takes at a time.
    pub(crate) async fn rest(node: &Node) {
        let others = (node.environment.metrics.tails.get() - 1).clamp(0, 10_000) as u32;
        if others > 0 {
            sleep(LONGEST_REST.min(REST_PER_SUBSCRIBER * others)).await;
        }
    }

    /// Returns once what any live ingester takes in from then on will reach the ring.
    pub(crate) async fn attach(node: &Arc<Node>) {
        let connecting: Vec<_> = {
            let mut state = node.relay.state.lock();
            let was_idle = state.wanted_at.replace(Instant::now()).is_none();
            state.follow_all(node, !was_idle);
            state.followers.values().map(|follower| follower.connecting.clone()).collect()
        };
        let _ =
            timeout(PATIENCE, join_all(connecting.iter().map(CancellationToken::cancelled))).await;
    }

    /// The ingester's side: the messages for what has arrived since `bookmark`.
    pub(crate) fn messages_since(ring: &Ring, bookmark: &mut Bookmark) -> Vec<u8> {
        let mut out = Vec::new();
        match ring.read(bookmark, TEXT_BYTES_PER_CHUNK) {
            Ok(batches) => batches.iter().for_each(|batch| {
                put_message(&mut out, ARRIVED, |out| out.put_time(batch.arrived));
                put_message(&mut out, BATCH, |out| out.put_bytes(batch.frame.bytes()));
            }),
            Err(missed) => put_message(&mut out, MISSED, |out| out.put_time(missed.since)),
        }
        put_message(&mut out, POSITION, |out| out.put_bytes(bookmark.to_string().as_bytes()));
        out
    }
}

impl State {
    /// An ingester that `has_joined` under open tails is read from its oldest batch.
    fn follow_all(&mut self, node: &Arc<Node>, has_joined: bool) {
        let roster = node.cluster.roster();
        self.followers.retain(|id, _| roster.members.iter().any(|member| member.node() == *id));
        node.relay.ring.keep_relayed(|id| roster.peers().any(|member| member.node() == id));
        for member in roster.peers().filter(|member| member.facts.ingest.is_some()) {
            self.followers.entry(member.node()).or_insert_with(|| {
                let connecting = CancellationToken::new();
                let task = tokio::spawn(follow(
                    Arc::clone(node),
                    member.node(),
                    has_joined,
                    connecting.clone(),
                ));
                Follower { connecting, _task: AbortOnDropHandle::new(task) }
            });
        }
    }
}

/// Follows new ingesters while there are tails, and none when there are not.
pub(crate) async fn keep_relaying(node: Arc<Node>) {
    let mut forgot_at = Instant::now();
    loop {
        sleep(TICK).await;
        if forgot_at.elapsed() >= DECODED_LIFETIME {
            node.relay.ring.sharing.forget_decoded();
            forgot_at = Instant::now();
        }
        let mut state = node.relay.state.lock();
        let (ring, tails) = (&node.relay.ring, node.environment.metrics.tails.get());
        ring.sharing.set_readers(tails as usize);
        if tails > 0 {
            state.wanted_at = state.wanted_at.map(|_| Instant::now());
        }
        if state.wanted_at.is_some_and(|at| at.elapsed() < LINGER) {
            state.follow_all(&node, true);
        } else if !std::mem::take(&mut *state).followers.is_empty() {
            // For a tail that resumes later.
            ring.mark_missed(Missed { since: ring.end().since });
            ring.keep_relayed(|_| false);
        }
    }
}

/// Dates a batch whose ingester does not tell its arrival, as this node would date its own.
fn arrival_now(node: &Node) -> UnixMillis {
    node.environment.clock.now().max(node.environment.truncations.markers().reach())
}

async fn follow(
    node: Arc<Node>,
    ingester: NodeId,
    from_oldest: bool,
    connecting: CancellationToken,
) {
    let mut start = format!("oldest={from_oldest}");
    loop {
        let api = node
            .cluster
            .roster()
            .peers()
            .find(|member| member.node() == ingester)
            .map(|member| member.facts.api);
        if let Some(api) = api {
            let target = format!("/ingest/_batches?to={ingester}&{start}");
            if let Ok(response) = node.cluster.peers.call(Method::GET, api, &target, PATIENCE).await
            {
                connecting.cancel();
                let (mut messages, mut arrived) = (Messages::new(response), None);
                while let Ok(message) = messages.next().await {
                    let ring = &node.relay.ring;
                    match message.kind {
                        ARRIVED => arrived = Reader::new(&message.payload).time().ok(),
                        BATCH => {
                            let arrived = arrived.take().unwrap_or_else(|| arrival_now(&node));
                            if let Ok(frame) = Frame::parse(message.payload) {
                                ring.publish(&frame, arrived);
                            }
                        }
                        MISSED => Reader::new(&message.payload)
                            .time()
                            .into_iter()
                            .for_each(|since| ring.mark_missed(Missed { since })),
                        POSITION => {
                            if let Ok(bookmark) =
                                String::from_utf8_lossy(&message.payload).parse::<Bookmark>()
                            {
                                ring.note_relayed(ingester, bookmark.since);
                                start = format!("resume={bookmark}");
                            }
                        }
                        _ => {}
                    }
                }
            }
        }
        if !start.starts_with("resume") {
            // What it takes in until it answers must not be passed over.
            start = "oldest=true".to_owned();
        }
        connecting.cancel();
        sleep(TICK).await;
    }
}
