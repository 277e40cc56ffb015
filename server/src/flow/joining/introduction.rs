//! The introduction, by which a starting node makes sure that its peers know it before it accepts a
//! batch.
//!
//! The newcomer learns the tombstones that it has missed, and a floor for its arrival times, so
//! that no batch arrives behind a reader. Readers use the lowest watermark of all ingesters, so any
//! one ingester that is in service can give a safe floor; a store cannot. Ingest has priority,
//! though: if no ingester answers, the newcomer starts anyway.
//!
//! A node that was forgotten also learns which arrivals readers have passed without it.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::body::Body;
use futures_util::future::join_all;
use oklog_common::id::NodeId;
use oklog_common::query::Parameters;
use oklog_common::time::{TimeSpan, UnixMillis};
use serde::{Deserialize, Serialize};
use tokio::time::{Instant, sleep, timeout_at};

use super::Joiner;
use crate::engine::rpc::{JsonReply, PeerError, PeerMessage, PeerRequest, PeerRoute, required};
use crate::state::ingest::Watermark;
use crate::state::membership::{Member, Process};

/// How long a node waits for gossip about the newcomer. It then answers anyway, so that the
/// newcomer at least learns the floor.
const WELCOME_WAIT: Duration = Duration::from_millis(250);
const POLL: Duration = Duration::from_millis(10);

/// How long a node tries to meet its peers.
const INTRODUCTION_TIMEOUT: Duration = Duration::from_secs(3);

/// A starting node's request that a peer confirm it as a member.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Introduction {
    /// A newcomer of the first release gives no incarnation.
    newcomer: Process,
}

impl PeerMessage for Introduction {
    type Reply = Welcome;

    fn route(&self) -> PeerRoute {
        PeerRoute::WELCOME
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        parameters.push("node", self.newcomer.node);
        self.newcomer.incarnation.into_iter().for_each(|run| parameters.push("run", run));
        Body::empty()
    }

    async fn decode(PeerRequest { mut parameters, .. }: PeerRequest) -> anyhow::Result<Self> {
        Ok(Self {
            newcomer: Process {
                node: required(&mut parameters, "node")?,
                incarnation: parameters.take("run")?,
            },
        })
    }
}

impl JsonReply for Welcome {}

/// A node's answer to a newcomer.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Welcome {
    /// The answering node has heard of the newcomer by gossip, so its watermark replies will make
    /// readers aware of the newcomer.
    knows_newcomer: bool,
    floor: Floor,
    /// The other ingesters that the answering node believes to be alive.
    ingesters: Vec<NodeId>,
    /// The arrivals that the answering node's readers passed while the newcomer was forgotten.
    #[serde(default)]
    skipped: Option<TimeSpan>,
}

/// What a starting node has learnt from its peers.
#[derive(Clone, Copy, Debug)]
pub(crate) struct JoinTerms {
    /// The earliest arrival time that this node may assign.
    pub floor: UnixMillis,
    /// Readers have passed these arrivals without this node's records.
    pub skipped: Option<TimeSpan>,
    /// Some peer answered but does not know this node yet, so that peer's readers may still pass
    /// more arrivals.
    pub is_provisional: bool,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
enum Floor {
    /// From an ingester in service. No reader in the cluster has passed this time.
    Ingester(UnixMillis),
    /// From an ingester that is starting too, and may not have issued a watermark yet.
    StartingIngester(UnixMillis),
    /// From a store. None of that node's own readers has passed this time.
    Store(UnixMillis),
}

/// The peers that were asked, each with its last answer if it gave any.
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

    /// Returns whether no ingester in service has given a floor, and some ingester is still to be
    /// asked.
    fn awaits_an_ingester(&self) -> bool {
        let mut named = self.welcomes().flat_map(|welcome| &welcome.ingesters);
        self.floor_of_ingesters().is_none() && named.any(|node| !self.0.contains_key(node))
    }

    fn floor(&self, now: UnixMillis) -> UnixMillis {
        let hint = |welcome: &Welcome| match welcome.floor {
            Floor::StartingIngester(floor) => Watermark::reach(now, floor),
            Floor::Ingester(floor) | Floor::Store(floor) => floor,
        };
        self.floor_of_ingesters().or_else(|| self.welcomes().map(hint).max()).unwrap_or_default()
    }
}

/// The outcome of asking one peer.
enum Meeting {
    /// The peer's last answer, if it gave one.
    Over(Option<Welcome>),
    /// Another node has the peer's address, and gossip is about to say which.
    Replaced,
}

impl Joiner {
    pub(super) async fn introduce(&self) -> JoinTerms {
        let (deadline, mut meetings) = (Instant::now() + INTRODUCTION_TIMEOUT, Meetings::default());
        while Instant::now() < deadline {
            let roster = self.cluster.roster();
            let unmet: Vec<_> =
                roster.peers().filter(|peer| !meetings.0.contains_key(&peer.node())).collect();
            if !unmet.is_empty() {
                self.cluster.announce();
                let outcomes = join_all(unmet.iter().map(|peer| self.meet(peer, deadline))).await;
                for (peer, outcome) in unmet.iter().zip(outcomes) {
                    match outcome {
                        Meeting::Over(welcome) => _ = meetings.0.insert(peer.node(), welcome),
                        Meeting::Replaced => sleep(WELCOME_WAIT).await,
                    }
                }
                // Gossip may have brought other peers meanwhile.
                continue;
            }
            let has_others = roster.members.len() > 1 || !self.cluster.settings.peers.is_empty();
            let is_waiting = (has_others && meetings.0.is_empty())
                || (self.folders.ingester.is_some() && meetings.awaits_an_ingester());
            if !is_waiting {
                break;
            }
            sleep(POLL).await;
        }
        if meetings.welcomes().any(|welcome| welcome.knows_newcomer) {
            self.cluster.note_welcomed();
        }
        JoinTerms {
            floor: meetings.floor(self.clock.now()).max(self.floor_by_clocks()),
            skipped: meetings
                .welcomes()
                .filter_map(|welcome| welcome.skipped)
                .reduce(TimeSpan::union),
            is_provisional: meetings.welcomes().any(|welcome| !welcome.knows_newcomer),
        }
    }

    /// Exchanges tombstones with `peer`, and then repeats the introduction until the peer knows
    /// this node, a call fails, or the deadline passes.
    async fn meet(&self, peer: &Member, deadline: Instant) -> Meeting {
        let mut last = None::<Welcome>;
        let ask = async {
            self.tombstones.exchange_with(peer).await?;
            while !last.as_ref().is_some_and(|welcome| welcome.knows_newcomer) {
                let newcomer = Process {
                    node: self.cluster.id(),
                    incarnation: Some(self.cluster.incarnation),
                };
                last = Some(self.peers.call(peer, Introduction { newcomer }).await?);
            }
            anyhow::Ok(())
        };
        match timeout_at(deadline, ask).await {
            Ok(Err(error)) if error.downcast_ref().is_some_and(PeerError::is_replaced) => {
                Meeting::Replaced
            }
            // Other failures are ignored: gossip reports a dead peer, and the remaining peers may
            // be enough.
            _ => Meeting::Over(last),
        }
    }

    /// Answers another node's introduction.
    pub(crate) async fn welcome(&self, Introduction { newcomer }: Introduction) -> Welcome {
        let deadline = Instant::now() + WELCOME_WAIT;
        let is_in_service = |member: &Member| {
            member.process() == newcomer && member.facts.ingest.is_none_or(|_| member.is_ingester())
        };
        let mut roster = self.cluster.roster();
        while !roster.peers().any(is_in_service) && Instant::now() < deadline {
            sleep(POLL).await;
            roster = self.cluster.roster();
        }
        // The floor is read after the roster, so that it covers every watermark issued without the
        // newcomer.
        let floor = match &self.folders.ingester {
            Some(ingester) if ingester.is_held_back() => Floor::StartingIngester,
            Some(_) if roster.own().is_ingester() => Floor::Ingester,
            _ => Floor::Store,
        };
        let ingesters = roster.peers().filter(|member| member.is_ingester()).map(Member::node);
        Welcome {
            knows_newcomer: roster.peers().any(is_in_service),
            floor: floor(self.watermarks.floor()),
            ingesters: ingesters.filter(|&ingester| ingester != newcomer.node).collect(),
            skipped: self.cluster.skipped_for(newcomer.node),
        }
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
        // A clock that is far ahead raises the floor by no more than `MAX_LEAD`, as for a
        // watermark.
        assert_eq!(add(starting, Floor::StartingIngester(at(1 << 40))), (true, at(3_600_000)));
        assert_eq!(add(serving, Floor::Ingester(at(9000))), (false, at(9000)));
    }
}
