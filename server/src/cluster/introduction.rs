//! A starting node makes sure that the others know it, before it takes a batch.
//!
//! It learns how far readers have come, so that nothing arrives behind them, and which
//! truncations it has missed. A reader has the word of every ingester, so any one that is in
//! service can tell; a store cannot. Ingest comes first, though: if none answers, it goes on.
//! A node that was forgotten also learns which arrivals readers have passed without it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::id::NodeId;
use oklog_common::time::{TimeSpan, UnixMillis};
use reqwest::Method;
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};

use super::clocks::floor_by_clocks;
use super::{Incarnation, Member, Peers};
use crate::ingest::Promise;
use crate::node::Node;
use crate::reader::Frontier;
use crate::truncation;

const PATIENCE: Duration = Duration::from_secs(3);
/// A node answers after this long without word of the newcomer, which so has its floor at least.
const WELCOME_WAIT: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(10);

/// A node's answer to a newcomer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Welcome {
    /// Gossip has brought it word of the newcomer, so readers will hear of that from it.
    knows_newcomer: bool,
    floor: Floor,
    /// The other ingesters that it takes to be alive.
    ingesters: Vec<NodeId>,
    /// The arrivals that its readers passed while the newcomer was forgotten.
    #[serde(default)]
    skipped: Option<TimeSpan>,
}

/// What a starting node has learnt from its peers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Admission {
    /// This node's arrivals may start at this time.
    pub floor: UnixMillis,
    /// Readers have passed these arrivals without this node's records.
    pub skipped: Option<TimeSpan>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Floor {
    /// No reader has come further.
    Ingester(UnixMillis),
    /// It may be new too, and have promised nothing yet.
    StartingIngester(UnixMillis),
    /// None of its own readers has come further.
    Store(UnixMillis),
}

/// The nodes that were asked, and the last answer of each that gave one.
#[derive(Debug, Default)]
struct Meetings(BTreeMap<NodeId, Option<Welcome>>);

impl Meetings {
    fn welcomes(&self) -> impl Iterator<Item = &Welcome> {
        self.0.values().flatten()
    }

    fn floor_of_ingesters(&self) -> Option<UnixMillis> {
        let of_ingester = |welcome: &Welcome| match welcome.floor {
            Floor::Ingester(floor) => Some(floor),
            Floor::StartingIngester(_) | Floor::Store(_) => None,
        };
        self.welcomes().filter_map(of_ingester).min()
    }

    /// Whether waiting could tell more of how far readers have come.
    fn awaits_an_ingester(&self) -> bool {
        let mut named = self.welcomes().flat_map(|welcome| &welcome.ingesters);
        self.floor_of_ingesters().is_none() && named.any(|node| !self.0.contains_key(node))
    }

    fn floor(&self, now: UnixMillis) -> UnixMillis {
        let hint = |welcome: &Welcome| match welcome.floor {
            Floor::StartingIngester(floor) => Promise::reach(now, floor),
            Floor::Ingester(floor) | Floor::Store(floor) => floor,
        };
        self.floor_of_ingesters().or_else(|| self.welcomes().map(hint).max()).unwrap_or_default()
    }
}

pub(crate) async fn introduce(node: &Arc<Node>) -> Admission {
    let (deadline, mut meetings) = (Instant::now() + PATIENCE, Meetings::default());
    while Instant::now() < deadline {
        let roster = node.cluster.roster();
        let unmet: Vec<_> =
            roster.peers().filter(|peer| !meetings.0.contains_key(&peer.node())).collect();
        if !unmet.is_empty() {
            node.cluster.announce();
            let welcomes = join_all(unmet.iter().map(|peer| meet(node, peer, deadline))).await;
            meetings.0.extend(unmet.iter().map(|peer| peer.node()).zip(welcomes));
            // Gossip may have brought others meanwhile.
            continue;
        }
        let has_others = roster.members.len() > 1 || !node.cluster.settings.peers.is_empty();
        let is_waiting = (has_others && meetings.0.is_empty())
            || (node.ingester.is_some() && meetings.awaits_an_ingester());
        if !is_waiting {
            break;
        }
        sleep(POLL).await;
    }
    let is_welcomed = meetings.welcomes().any(|welcome| welcome.knows_newcomer);
    node.cluster.is_welcomed.store(is_welcomed, Ordering::Relaxed);
    Admission {
        floor: meetings.floor(node.environment.clock.now()).max(floor_by_clocks(node)),
        skipped: meetings.welcomes().filter_map(|welcome| welcome.skipped).reduce(TimeSpan::union),
    }
}

/// Asks until `peer` knows this node, fails, or the time is up. Returns its last answer.
async fn meet(node: &Node, peer: &Member, deadline: Instant) -> Option<Welcome> {
    let mut last = None::<Welcome>;
    let ask = async {
        truncation::exchange(node, peer).await?;
        while !last.as_ref().is_some_and(|welcome| welcome.knows_newcomer) {
            let target = format!("/node/_welcome?node={}&run={}", node.id(), node.incarnation);
            let request = node.cluster.peers.request(Method::POST, peer.facts.api, &target);
            let body = Peers::send(request, PATIENCE).await?.bytes().await?;
            last = Some(serde_json::from_slice(&body)?);
        }
        anyhow::Ok(())
    };
    // Gossip reports a node that has died, and the others may do.
    let _ = timeout_at(deadline, ask).await;
    last
}

/// The other side. A newcomer of the first release gives no incarnation.
pub(crate) async fn welcome(node: &Node, newcomer: NodeId, run: Option<Incarnation>) -> Welcome {
    let deadline = Instant::now() + WELCOME_WAIT;
    let is_in_service = |member: &Member| {
        member.node() == newcomer
            && member.incarnation() == run
            && member.facts.ingest.is_none_or(|_| member.is_ingester())
    };
    let mut roster = node.cluster.roster();
    while !roster.peers().any(is_in_service) && Instant::now() < deadline {
        sleep(POLL).await;
        roster = node.cluster.roster();
    }
    // The floor is read after the roster, so that it covers every promise made without the newcomer.
    let floor = match &node.ingester {
        Some(ingester) if ingester.is_held_back() => Floor::StartingIngester,
        Some(_) if roster.own().is_ingester() => Floor::Ingester,
        _ => Floor::Store,
    };
    let ingesters = roster.peers().filter(|member| member.is_ingester()).map(Member::node);
    Welcome {
        knows_newcomer: roster.peers().any(is_in_service),
        floor: floor(Frontier::floor(node)),
        ingesters: ingesters.filter(|&ingester| ingester != newcomer).collect(),
        skipped: node.cluster.skipped.lock().get(&newcomer).copied(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_ingester_in_service_ends_the_wait_and_outranks_the_hints() {
        let (at, [store, starting, serving]) =
            (UnixMillis::new, [(); 3].map(|()| NodeId::random()));
        let mut meetings = Meetings::default();
        let mut add = |node, floor| {
            let ingesters = vec![starting, serving];
            meetings.0.insert(
                node,
                Some(Welcome { knows_newcomer: true, floor, ingesters, skipped: None }),
            );
            (meetings.awaits_an_ingester(), meetings.floor(at(0)))
        };
        assert_eq!(add(store, Floor::Store(at(5))), (true, at(5)));
        assert_eq!(add(starting, Floor::StartingIngester(at(0))), (true, at(5)));
        // A wild clock drags the newcomer no further than a reader would.
        assert_eq!(add(starting, Floor::StartingIngester(at(1 << 40))), (true, at(3_600_000)));
        assert_eq!(add(serving, Floor::Ingester(at(9000))), (false, at(9000)));
    }
}
