//! Finds the time before which nothing more will arrive anywhere in the cluster.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;
use reqwest::Method;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::arrival::Arrival;
use crate::cluster::{Member, Peers, Roster};
use crate::ingest::Promise;
use crate::node::Node;

/// Readers that ask within this time share a round.
const SPACING: Duration = Duration::from_millis(40);
const PATIENCE: Duration = Duration::from_secs(2);

/// A node's promise, and the members that it knew of just after making it.
/// A node that joins later learns the promise before it takes a batch.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Vouched {
    promise: Promise,
    ingesters: Vec<NodeId>,
    stores: Vec<NodeId>,
}

/// What all ingesters have promised.
#[derive(Debug)]
pub(crate) struct Round {
    pub before: UnixMillis,
    /// Every batch so far arrived before this. It is later only if a clock is far ahead.
    pub latest_before: UnixMillis,
    /// Those who have not promised, in words. Unless it is empty, the times bind only the others.
    pub waiting_for: Vec<String>,
    asked: Vec<NodeId>,
    /// These nodes were not asked, and may return with records that arrived before the round.
    pub(super) forgotten: Vec<NodeId>,
    /// For each ingester that has promised, the arrival after which it has lost no batch.
    pub(super) intact_after: BTreeSet<Arrival>,
    started: Instant,
}

impl Round {
    /// An ingester that this node has heard of since, and whose records may so arrive behind the round.
    pub(super) fn lacks(&self, roster: &Roster) -> Option<String> {
        let mut ingesters = roster.members.iter().filter(|member| member.is_ingester());
        let newcomer = ingesters.find(|member| !self.asked.contains(&member.node()))?;
        Some(format!("ingester {} has not vouched for its records yet", newcomer.name()))
    }
}

#[derive(Debug, Default)]
pub(crate) struct Frontier {
    last: Mutex<Option<Arc<Round>>>,
    /// What a node with no ingester has told its own readers.
    storeside_floor: parking_lot::Mutex<UnixMillis>,
}

impl Frontier {
    /// A round that began after this call, and so covers all that was acknowledged before it.
    pub(crate) async fn next_round(&self, node: &Arc<Node>) -> Arc<Round> {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        if let Some(round) = &*last {
            if round.started >= asked {
                return Arc::clone(round);
            }
            tokio::time::sleep_until(round.started + SPACING).await;
        }
        let mut round = ask_all(node, UnixMillis::MIN).await;
        if round.latest_before > round.before {
            // One clock is ahead. The others skip to its latest batch, or that would wait for them.
            round = Round {
                started: round.started,
                latest_before: round.latest_before,
                ..ask_all(node, round.latest_before).await
            };
        }
        Arc::clone(last.insert(Arc::new(round)))
    }

    /// No reader has come further than this on the word of this node.
    pub(crate) fn floor(node: &Node) -> UnixMillis {
        node.ingester
            .as_ref()
            .map_or_else(|| *node.frontier.storeside_floor.lock(), |ingester| ingester.floor())
    }

    pub(crate) async fn vouch(node: &Node, wanted: UnixMillis) -> anyhow::Result<Vouched> {
        let promise = match node.ingester.clone() {
            // Its batches may be about to get a new arrival, and must not be listed at both.
            Some(ingester) if ingester.is_held_back() || node.cluster.owes_introduction() => {
                anyhow::bail!("it is joining")
            }
            Some(ingester) => tokio::task::spawn_blocking(move || ingester.vouch(wanted)).await??,
            None => {
                let mut floor = node.frontier.storeside_floor.lock();
                *floor = Promise::reach(node.environment.clock.now(), wanted).max(*floor);
                Promise { before: *floor, ..Promise::default() }
            }
        };
        let roster = node.cluster.roster();
        let ingesters = roster.members.iter().filter(|member| member.is_ingester());
        let stores = roster.stores().filter(|member| member.is_alive());
        Ok(Vouched {
            promise,
            ingesters: ingesters.map(Member::node).collect(),
            stores: stores.map(Member::node).collect(),
        })
    }
}

async fn ask_all(node: &Node, wanted: UnixMillis) -> Round {
    let (started, roster) = (Instant::now(), node.cluster.roster());
    let others = roster.members[1..].iter().filter(|member| member.is_ingester());
    let asked: Vec<_> = [roster.own()].into_iter().chain(others).collect();
    let mut round = Round {
        before: UnixMillis::MAX,
        latest_before: UnixMillis::MIN,
        waiting_for: Vec::new(),
        asked: asked.iter().map(|member| member.node()).collect(),
        forgotten: roster.forgotten.iter().copied().collect(),
        intact_after: BTreeSet::new(),
        started,
    };
    for (member, answer) in
        asked.iter().zip(join_all(asked.iter().map(|member| ask(node, member, wanted))).await)
    {
        match answer {
            Ok(vouched) => {
                round.before = round.before.min(vouched.promise.before);
                round.latest_before = round.latest_before.max(vouched.promise.latest_before);
                round.intact_after.extend(vouched.promise.intact_after.map(Arrival::from));
                round.waiting_for.extend(
                    unknown_member(&vouched, &asked, &roster)
                        .map(|id| format!("node {id} is joining or leaving")),
                );
            }
            Err(error) => round.waiting_for.push(format!(
                "ingester {} has not vouched for its records: {error:#}",
                member.name()
            )),
        }
    }
    if round.before == UnixMillis::MAX {
        round.before = node.environment.clock.now();
    }
    round.waiting_for.dedup();
    round
}

async fn ask(node: &Node, member: &Member, wanted: UnixMillis) -> anyhow::Result<Vouched> {
    if member.node() == node.id() {
        return Frontier::vouch(node, wanted).await;
    }
    anyhow::ensure!(member.is_alive(), "it is missing; start it, or `oklog forget` it");
    let target = format!("/ingest/_vouch?{}&wanted={}", member.addressee(), wanted.get());
    let request =
        node.cluster.peers.request(Method::POST, member.facts.api, &target).timeout(PATIENCE);
    Ok(serde_json::from_slice(&Peers::send(request, PATIENCE).await?.bytes().await?)?)
}

/// One that may hold records, and that this node would not ask.
fn unknown_member(vouched: &Vouched, asked: &[&Member], roster: &Roster) -> Option<NodeId> {
    let ingester =
        vouched.ingesters.iter().find(|&&id| asked.iter().all(|member| member.node() != id));
    let store =
        vouched.stores.iter().find(|&&id| roster.members.iter().all(|member| member.node() != id));
    ingester.or(store).copied()
}
