//! The cluster's watermark: the time before which nothing more will arrive at any ingester.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use futures_util::future::join_all;
use oklog_common::id::NodeId;
use oklog_common::query::Parameters;
use oklog_common::time::{Clock, UnixMillis};
use oklog_segment::Arrival;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;
use tokio::time::Instant;

use crate::base::problem::Problem;
use crate::engine::rpc::{
    JsonReply, PeerError, PeerMessage, PeerRequest, PeerRoute, Peers, required,
};
use crate::state::ingest::{Ingester, Watermark};
use crate::state::membership::{Cluster, Member, Roster};

/// The least time between two requests for the cluster's watermark. Callers that wait during that
/// time share the next result.
const SPACING: Duration = Duration::from_millis(40);

/// Asks an ingester for its watermark, and to raise that to `wanted` if it can.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AskWatermark {
    wanted: UnixMillis,
}

impl PeerMessage for AskWatermark {
    type Reply = WatermarkReply;

    fn route(&self) -> PeerRoute {
        PeerRoute::WATERMARK
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        parameters.push("wanted", self.wanted.get());
        Body::empty()
    }

    async fn decode(mut request: PeerRequest) -> anyhow::Result<Self> {
        Ok(Self { wanted: UnixMillis::new(required(&mut request.parameters, "wanted")?) })
    }
}

/// A node's watermark, and the members that it knew of just after issuing it.
/// A node that joins later learns the watermark before it takes a batch.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct WatermarkReply {
    #[serde(rename = "promise")]
    watermark: Watermark,
    ingesters: Vec<NodeId>,
    stores: Vec<NodeId>,
}

impl JsonReply for WatermarkReply {}

/// Why an ingester gave no watermark.
#[derive(Debug, thiserror::Error)]
pub(crate) enum WatermarkError {
    #[error("it is joining")]
    Joining,
    #[error("it is missing; start it, or `oklog forget` it")]
    Missing,
    #[error(transparent)]
    Disk(#[from] std::io::Error),
    #[error(transparent)]
    Peer(#[from] PeerError),
}

/// The lowest of all ingesters' watermarks.
#[derive(Debug)]
pub(crate) struct ClusterWatermark {
    /// Every batch that arrives before this time is searchable already.
    pub before: UnixMillis,
    /// Every batch so far arrived before this. It is later than `before` only if a clock is far
    /// ahead.
    pub latest_before: UnixMillis,
    /// If there are problems, the times above hold for only some of the ingesters.
    pub problems: Vec<Problem>,
    asked: Vec<NodeId>,
    /// These nodes were not asked, and may return with records that arrived before the watermark.
    pub forgotten: Vec<NodeId>,
    /// For each ingester that answered, the arrival after which it has lost no batch.
    pub intact_after: BTreeSet<Arrival>,
    started: Instant,
}

impl ClusterWatermark {
    /// Returns a problem if the roster has an ingester that was not asked for this watermark,
    /// because that ingester's records may arrive behind the watermark.
    pub(crate) fn lacks(&self, roster: &Roster) -> Option<Problem> {
        let mut ingesters = roster.members.iter().filter(|member| member.is_ingester());
        let newcomer = ingesters.find(|member| !self.asked.contains(&member.node()))?;
        Some(Problem::NotInWatermark(newcomer.name()))
    }
}

/// Issues this node's watermarks, and gathers the cluster's.
#[derive(Debug)]
pub(crate) struct Watermarks {
    ingester: Option<Arc<Ingester>>,
    cluster: Arc<Cluster>,
    peers: Arc<Peers>,
    clock: Arc<dyn Clock>,
    last: tokio::sync::Mutex<Option<Arc<ClusterWatermark>>>,
    /// The highest watermark that a node with no ingester has given its own readers.
    floor_without_ingester: Mutex<UnixMillis>,
}

impl Watermarks {
    pub(crate) fn new(
        ingester: Option<Arc<Ingester>>,
        cluster: Arc<Cluster>,
        peers: Arc<Peers>,
        clock: Arc<dyn Clock>,
    ) -> Self {
        let (last, floor_without_ingester) = Default::default();
        Self { ingester, cluster, peers, clock, last, floor_without_ingester }
    }

    /// Returns a watermark that was asked for after this call began, and so covers all that was
    /// acknowledged before it.
    pub(crate) async fn next(&self) -> Arc<ClusterWatermark> {
        let asked = Instant::now();
        let mut last = self.last.lock().await;
        if let Some(watermark) = &*last {
            if watermark.started >= asked {
                return Arc::clone(watermark);
            }
            tokio::time::sleep_until(watermark.started + SPACING).await;
        }
        let mut watermark = self.ask_all(UnixMillis::MIN).await;
        if watermark.latest_before > watermark.before {
            // One ingester's clock is ahead. Ask the others to raise their watermarks past its
            // latest batch, which readers would otherwise not get until the other clocks caught up.
            let ClusterWatermark { started, latest_before, .. } = watermark;
            watermark =
                ClusterWatermark { started, latest_before, ..self.ask_all(latest_before).await };
        }
        Arc::clone(last.insert(Arc::new(watermark)))
    }

    /// Returns the highest watermark that this node has issued. No reader that relies on this
    /// node's watermarks has passed it.
    pub(crate) fn floor(&self) -> UnixMillis {
        self.ingester
            .as_ref()
            .map_or_else(|| *self.floor_without_ingester.lock(), |ingester| ingester.floor())
    }

    /// Issues this node's own watermark.
    pub(crate) async fn answer(
        &self,
        AskWatermark { wanted }: AskWatermark,
    ) -> Result<WatermarkReply, WatermarkError> {
        let watermark = match self.ingester.clone() {
            // The ingester's batches may be about to get a new arrival, and must not be listed at
            // both arrivals.
            Some(ingester) if ingester.is_held_back() || self.cluster.owes_introduction() => {
                return Err(WatermarkError::Joining);
            }
            Some(ingester) => spawn_blocking(move || ingester.issue_watermark(wanted))
                .await
                .map_err(std::io::Error::from)??,
            None => {
                let mut floor = self.floor_without_ingester.lock();
                *floor = Watermark::reach(self.clock.now(), wanted).max(*floor);
                Watermark { before: *floor, ..Watermark::default() }
            }
        };
        let roster = self.cluster.roster();
        let ingesters = roster.members.iter().filter(|member| member.is_ingester());
        let stores = roster.stores().filter(|member| member.is_alive());
        Ok(WatermarkReply {
            watermark,
            ingesters: ingesters.map(Member::node).collect(),
            stores: stores.map(Member::node).collect(),
        })
    }

    async fn ask_all(&self, wanted: UnixMillis) -> ClusterWatermark {
        let (started, roster) = (Instant::now(), self.cluster.roster());
        let others = roster.members[1..].iter().filter(|member| member.is_ingester());
        let asked: Vec<_> = [roster.own()].into_iter().chain(others).collect();
        let mut lowest = ClusterWatermark {
            before: UnixMillis::MAX,
            latest_before: UnixMillis::MIN,
            problems: Vec::new(),
            asked: asked.iter().map(|member| member.node()).collect(),
            forgotten: roster.forgotten.iter().copied().collect(),
            intact_after: BTreeSet::new(),
            started,
        };
        let replies =
            join_all(asked.iter().map(|member| self.ask(member, AskWatermark { wanted }))).await;
        for (member, reply) in asked.iter().zip(replies) {
            match reply {
                Ok(reply) => {
                    lowest.before = lowest.before.min(reply.watermark.before);
                    lowest.latest_before = lowest.latest_before.max(reply.watermark.latest_before);
                    lowest.intact_after.extend(reply.watermark.intact_after.map(Arrival::from));
                    lowest.problems.extend(
                        unknown_member(&reply, &asked, &roster).map(Problem::MembershipChanging),
                    );
                }
                Err(error) => lowest.problems.push(Problem::NoWatermark {
                    ingester: member.name(),
                    cause: error.to_string(),
                }),
            }
        }
        if lowest.before == UnixMillis::MAX {
            lowest.before = self.clock.now();
        }
        lowest.problems.dedup();
        lowest
    }

    async fn ask(
        &self,
        member: &Member,
        message: AskWatermark,
    ) -> Result<WatermarkReply, WatermarkError> {
        if member.node() == self.cluster.id() {
            return self.answer(message).await;
        }
        if !member.is_alive() {
            return Err(WatermarkError::Missing);
        }
        Ok(self.peers.call(member, message).await?)
    }
}

/// Finds a node in the reply that may hold records, and that this node would not ask.
fn unknown_member(reply: &WatermarkReply, asked: &[&Member], roster: &Roster) -> Option<NodeId> {
    let ingester =
        reply.ingesters.iter().find(|&&id| asked.iter().all(|member| member.node() != id));
    let store =
        reply.stores.iter().find(|&&id| roster.members.iter().all(|member| member.node() != id));
    ingester.or(store).copied()
}
