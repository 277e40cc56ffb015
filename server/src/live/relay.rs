//! Brings other ingesters' batches into this node's ring, while it has tails.
//!
//! Whole batches travel, once for all tails here. An agent spreads its batches
//! over the ingesters, so only with all of them can a tail restore their order.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use oklog_common::api::Gap;
use oklog_common::frame::Frame;
use oklog_common::id::NodeId;
use oklog_common::record::write_json_line;
use parking_lot::Mutex;
use reqwest::Method;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::{Position, Ring};
use crate::cluster::wire::{Messages, put_message};
use crate::node::Node;

const BATCH: u8 = 1;
const POSITION: u8 = 2;
const GAP: u8 = 3;
const TEXT_BYTES_PER_CHUNK: usize = 1 << 20;
const TICK: Duration = Duration::from_millis(250);
const PATIENCE: Duration = Duration::from_secs(2);
/// Relaying outlasts the last tail by this, so that one that reconnects misses nothing.
const LINGER: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(crate) struct Relay {
    pub ring: Arc<Ring>,
    state: Mutex<State>,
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
    pub(crate) fn new(ring: Option<&Arc<Ring>>) -> Self {
        Self {
            ring: ring.map_or_else(|| Arc::new(Ring::new()), Arc::clone),
            state: Mutex::default(),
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

    /// The ingester's side: the messages for what has arrived since `position`.
    pub(crate) fn messages_since(ring: &Ring, position: &mut Position) -> Vec<u8> {
        let (gap, batches) = ring.read(position, TEXT_BYTES_PER_CHUNK);
        let mut out = Vec::new();
        gap.iter().for_each(|gap| put_message(&mut out, GAP, |out| write_json_line(gap, out)));
        batches.iter().for_each(|batch| {
            put_message(&mut out, BATCH, |out| out.extend_from_slice(batch.frame.bytes()))
        });
        put_message(&mut out, POSITION, |out| {
            out.extend_from_slice(position.to_string().as_bytes())
        });
        out
    }
}

impl State {
    /// An ingester that `has_joined` under open tails is read from its oldest batch.
    fn follow_all(&mut self, node: &Arc<Node>, has_joined: bool) {
        let roster = node.cluster.roster();
        self.followers.retain(|id, _| roster.members.iter().any(|member| member.node() == *id));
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
    loop {
        sleep(TICK).await;
        let mut state = node.relay.state.lock();
        if node.environment.metrics.tails.get() > 0 {
            state.wanted_at = state.wanted_at.map(|_| Instant::now());
        }
        if state.wanted_at.is_some_and(|at| at.elapsed() < LINGER) {
            state.follow_all(&node, true);
        } else if !std::mem::take(&mut *state).followers.is_empty() {
            // For a tail that resumes later.
            node.relay.ring.mark_gap(Gap { records: None });
        }
    }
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
                let mut messages = Messages::new(response);
                while let Ok(message) = messages.next().await {
                    let ring = &node.relay.ring;
                    match message.kind {
                        BATCH => Frame::parse(message.payload)
                            .iter()
                            .for_each(|frame| _ = ring.publish(frame)),
                        GAP => ring.mark_gap(
                            serde_json::from_slice(&message.payload)
                                .unwrap_or(Gap { records: None }),
                        ),
                        POSITION => {
                            start = format!("resume={}", String::from_utf8_lossy(&message.payload))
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
