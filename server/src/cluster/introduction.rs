//! A starting node makes sure that the others know it, before it takes a batch.
//!
//! It learns how far readers have come, so that nothing arrives behind them, and which
//! truncations it has missed. Ingest comes first, though: if no node answers, it goes on.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;
use reqwest::Method;
use tokio::time::{Instant, sleep, timeout_at};

use super::clocks::floor_by_clocks;
use super::{Member, Peers};
use crate::node::Node;
use crate::reader::Frontier;
use crate::truncation;

const PATIENCE: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(10);

/// Returns the time from which this node's arrivals may start.
pub(crate) async fn introduce(node: &Arc<Node>) -> UnixMillis {
    let deadline = Instant::now() + PATIENCE;
    let is_alone = || {
        let roster = node.cluster.roster();
        (roster.members.len() > 1 || !node.cluster.settings.peers.is_empty())
            && roster.peers().next().is_none()
    };
    while is_alone() && Instant::now() < deadline {
        sleep(POLL).await;
    }
    node.cluster.announce();
    let roster = node.cluster.roster();
    let meet = async |peer| {
        timeout_at(deadline, meet(node, peer)).await.ok()?.ok().map(|floor| (peer, floor))
    };
    let floors: Vec<_> = join_all(roster.peers().map(meet)).await.into_iter().flatten().collect();
    // A reader has the word of every ingester, so the least will do.
    let of_ingesters =
        floors.iter().filter(|(peer, _)| peer.is_ingester()).map(|(_, floor)| *floor).min();
    let promised = of_ingesters.or(floors.iter().map(|(_, floor)| *floor).max());
    promised.unwrap_or_default().max(floor_by_clocks(node))
}

async fn meet(node: &Node, peer: &Member) -> anyhow::Result<UnixMillis> {
    truncation::exchange(node, peer).await?;
    let target = format!("/node/_welcome?node={}", node.id);
    let request = node.cluster.peers.request(Method::POST, peer.facts.api, &target);
    Ok(serde_json::from_slice(&Peers::send(request, PATIENCE).await?.bytes().await?)?)
}

/// The other side. `None` if gossip brings no word of the newcomer.
pub(crate) async fn welcome(node: &Node, newcomer: NodeId) -> Option<UnixMillis> {
    let deadline = Instant::now() + PATIENCE;
    let is_in_service = |member: &Member| {
        member.node() == newcomer && member.facts.ingest.is_none_or(|_| member.is_ingester())
    };
    while !node.cluster.roster().peers().any(is_in_service) {
        timeout_at(deadline, sleep(POLL)).await.ok()?;
    }
    Some(Frontier::floor(node))
}
