//! What an operator can have the cluster do: repair, drain a store, and forget a dead node.

use std::sync::Arc;

use axum::body::Body;
use oklog_common::query::Parameters;
use oklog_common::record::write_json_line;
use oklog_common::status::{NodeStatus, RepairProgress};
use tokio_util::sync::CancellationToken;

use crate::base::facts::MemberName;
use crate::engine::rpc::{
    ItemStream, PeerError, PeerMessage, PeerRequest, PeerRoute, Peers, channel_body, put_item,
};
use crate::services::repair::{Repairer, Thoroughness};
use crate::state::membership::{Cluster, Member, Roster};

/// The kind of the items in which a store reports its progress.
const PROGRESS: u8 = 1;

/// Asks a store to verify and repair all that it holds, or to drain. The store streams its
/// progress.
#[derive(Clone, Copy, Debug)]
pub(crate) struct RunRepair {
    drains: bool,
}

impl PeerMessage for RunRepair {
    type Reply = ItemStream;

    fn route(&self) -> PeerRoute {
        PeerRoute::REPAIR
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        parameters.push("drain", self.drains);
        Body::empty()
    }

    async fn decode(mut request: PeerRequest) -> anyhow::Result<Self> {
        Ok(Self { drains: request.parameters.take_switch("drain")? })
    }
}

impl RunRepair {
    /// Starts the pass on this store. The pass continues if the asking node disconnects, and ends
    /// when `stop` is cancelled.
    pub(crate) fn answer(self, repairer: Arc<Repairer>, stop: &CancellationToken) -> ItemStream {
        let (sender, body) = channel_body(stop.child_token());
        let item = |progress: &RepairProgress| {
            let mut out = Vec::new();
            put_item(&mut out, PROGRESS, |out| write_json_line(progress, out));
            Ok(out.into())
        };
        tokio::spawn(stop.clone().run_until_cancelled_owned(async move {
            // A report is dropped if the client is not ready for it, because the next report
            // supersedes it.
            let report = |progress: &RepairProgress| _ = sender.try_send(item(progress));
            let mut last = match self.drains {
                true => repairer.drain(&report).await,
                false => repairer.run(Thoroughness::Verify, &report).await.progress,
            };
            last.is_done = true;
            let _ = sender.send(item(&last)).await;
        }));
        ItemStream::new(body)
    }
}

/// Why an operator's request is refused.
#[derive(Debug, thiserror::Error)]
pub(crate) enum AdminError {
    #[error("no node is called {0:?}; give an ID or an address that `oklog status` shows")]
    UnknownNode(String),
    #[error("{0} is alive; drain it if it is a store, and stop it first")]
    StillAlive(MemberName),
    #[error("{0} is not a live store; stop an ingester with SIGTERM, and forget a dead node")]
    NotALiveStore(MemberName),
    #[error("no store is alive; see `oklog status`")]
    NoLiveStore,
}

/// Carries out operators' requests. A node is named by its ID or by the address of its API.
#[derive(Debug)]
pub(crate) struct Admin {
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
}

/// The stores that are to run a repair pass, in the order in which they run it.
#[derive(Debug)]
pub(crate) struct RepairPlan {
    stores: Vec<Member>,
    message: RunRepair,
    peers: Arc<Peers>,
}

impl Admin {
    /// Forgets a dead node, or accepts the possible loss of records on a node that was replaced.
    /// Returns the node's last status.
    pub(crate) fn forget(&self, name: &str) -> Result<Option<NodeStatus>, AdminError> {
        let roster = self.cluster.roster();
        let member = find_member(&roster, name, false);
        let loss = roster
            .losses
            .iter()
            .find(|(node, loss)| is_called(MemberName { api: loss.api, node: **node }, name));
        if let Some((&node, loss)) = loss.filter(|_| member.iter().all(|member| member.is_alive()))
        {
            self.cluster.forget(node);
            let mut status = NodeStatus::default();
            (status.id, status.api, status.state) =
                (node, loss.api.to_string(), "replaced".to_owned());
            return Ok(Some(status));
        }
        let member = member?;
        if member.is_alive() {
            return Err(AdminError::StillAlive(member.name()));
        }
        self.cluster.forget(member.node());
        Ok(roster.status().nodes.into_iter().find(|node| node.id == member.node()))
    }

    pub(crate) fn plan_repair(&self) -> Result<RepairPlan, AdminError> {
        let stores: Vec<_> =
            self.cluster.roster().stores().filter(|store| store.is_alive()).cloned().collect();
        if stores.is_empty() {
            return Err(AdminError::NoLiveStore);
        }
        Ok(RepairPlan {
            stores,
            message: RunRepair { drains: false },
            peers: Arc::clone(&self.peers),
        })
    }

    pub(crate) fn plan_drain(&self, name: &str) -> Result<RepairPlan, AdminError> {
        let member = find_member(&self.cluster.roster(), name, true)?.clone();
        if member.facts.store.is_none() || !member.is_alive() {
            return Err(AdminError::NotALiveStore(member.name()));
        }
        Ok(RepairPlan {
            stores: vec![member],
            message: RunRepair { drains: true },
            peers: Arc::clone(&self.peers),
        })
    }
}

fn is_called(member: MemberName, name: &str) -> bool {
    member.node.to_string() == name || member.api.to_string() == name
}

/// Finds the member that `name` refers to. If several members have had that address, a live one is
/// preferred if `prefers_alive`, and otherwise a dead one.
fn find_member<'a>(
    roster: &'a Roster,
    name: &str,
    prefers_alive: bool,
) -> Result<&'a Member, AdminError> {
    let found = roster.members.iter().filter(|member| is_called(member.name(), name));
    found
        .max_by_key(|member| member.is_alive() == prefers_alive)
        .ok_or_else(|| AdminError::UnknownNode(name.to_owned()))
}

impl RepairPlan {
    /// Runs the pass on one store at a time, so that two holders of a segment do not both copy it.
    /// The last report of each store has `is_done` set.
    pub(crate) async fn run<F: Future>(self, report: impl Fn(RepairProgress) -> F) {
        for (index, store) in self.stores.iter().enumerate() {
            let pass_on = |mut progress: RepairProgress| {
                progress.store = store.name().to_string();
                progress.stores_left = (self.stores.len() - index - 1) as u32;
                report(progress)
            };
            let follow = async {
                let mut items = self.peers.call(store, self.message).await?;
                loop {
                    let progress: RepairProgress =
                        serde_json::from_slice(&items.next().await?.payload)
                            .map_err(PeerError::malformed)?;
                    if progress.is_done {
                        return Ok::<_, PeerError>(progress);
                    }
                    pass_on(progress).await;
                }
            };
            let last = follow.await.unwrap_or_else(|error| {
                let mut failed = RepairProgress::default();
                (failed.is_done, failed.problems) =
                    (true, vec![format!("it did not finish: {error}")]);
                failed
            });
            pass_on(last).await;
        }
    }
}
