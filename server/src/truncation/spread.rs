//! Issues a truncation, and takes markers to the other nodes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use oklog_common::id::RecordId;
use oklog_common::streams::{Target, Truncated};
use reqwest::Method;
use tokio::task::spawn_blocking;

use super::{Cut, Markers, reach};
use crate::cluster::{Member, Peers};
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(2);
const SPREAD_INTERVAL: Duration = Duration::from_secs(5);
/// Each node holds them all, and sends them all in an exchange.
const MAX_MARKERS: usize = 5000;

/// Succeeds once as many stores have synced it as keep each record, so that
/// every complete answer meets it.
pub(crate) async fn truncate(
    node: &Arc<Node>,
    target: Target,
    before: RecordId,
) -> anyhow::Result<Truncated> {
    let reach = reach::find(node, &target, before).await?;
    let cut = Cut { before, arrived_before: reach.arrived_before };
    let marker = Markers::one(target, cut);
    ensure!(
        node.environment.truncations.markers().union(&marker).iter().count() <= MAX_MARKERS,
        "{MAX_MARKERS} streams and namespaces have been truncated, which is the limit; use --store.retain-stream"
    );
    learn(node, marker).await.context(
        "it applies on this node, which cannot save it; free its disk, and truncate again",
    )?;

    let roster = node.cluster.roster();
    let told =
        join_all(roster.peers().map(async |peer| exchange(node, peer).await.ok().map(|()| peer)))
            .await;
    let synced: Vec<_> = told.into_iter().flatten().chain([roster.own()]).collect();
    let stores = synced.iter().filter(|member| member.store().is_some()).count();
    ensure!(
        stores >= roster.copies(),
        "{stores} of the {} stores that it needs have it; it applies there and will spread, but truncate again once more are up",
        roster.copies()
    );
    ensure!(
        !reach.falls_short,
        "it applies, except to records that an ingester has dated over an hour ahead; `oklog status` shows which, and they can be removed once that time has come"
    );
    let mut truncated = Truncated::default();
    (truncated.arrived_before, truncated.nodes) = (cut.arrived_before, synced.len() as u32);
    Ok(truncated)
}

async fn learn(node: &Node, news: Markers) -> anyhow::Result<()> {
    let truncations = Arc::clone(&node.environment.truncations);
    Ok(spawn_blocking(move || truncations.learn(&news)).await??)
}

/// Afterwards both nodes have synced the markers of both.
pub(crate) async fn exchange(node: &Node, peer: &Member) -> anyhow::Result<()> {
    let request = node.cluster.peers.request(Method::POST, peer.facts.api, "/node/_truncations");
    let request = request.body(node.environment.truncations.markers().to_bytes()).timeout(PATIENCE);
    let answer = Peers::send(request, PATIENCE).await?.bytes().await?;
    learn(node, Markers::from_bytes(&answer)?).await
}

/// For a node that was cut off, and that no search has met since. Runs for ever.
pub(crate) async fn keep_spreading(node: Arc<Node>) {
    loop {
        tokio::time::sleep(SPREAD_INTERVAL).await;
        let roster = node.cluster.roster();
        let peer = fastrand::choice(Vec::from_iter(roster.peers()));
        if let Some(peer) =
            peer.filter(|_| node.environment.truncations.markers().iter().next().is_some())
        {
            // There is always a next time.
            let _ = exchange(&node, peer).await;
        }
    }
}
