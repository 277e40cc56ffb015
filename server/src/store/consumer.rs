//! The store's pull: gather from all ingesters, build once, copy to N stores, commit.
//!
//! Until the commit, the records are still at their ingesters, which offer them
//! again after a timeout. So a store may die at any step, and leaves at worst a spare copy.

use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::retry::Backoff;
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::gather::{Claim, gather};
use super::{Parcel, Store, StoredSegment, send};
use crate::cluster::by_emptiness;
use crate::legacy_metrics::Direction;
use crate::node::Node;
use crate::segment::Layout;

/// How often a store looks whether a stall has ended.
const STALL_POLL: Duration = Duration::from_millis(200);
const JOINING_TIME: Duration = Duration::from_secs(5);

/// Moves segments from the ingesters to the stores until `stop`.
pub(crate) async fn consume(node: Arc<Node>, store: Arc<Store>, stop: CancellationToken) {
    let mut backoff = Backoff::new(Duration::from_millis(200), Duration::from_secs(10));
    let started = Instant::now();
    let mut trouble: Option<String> = None;
    let mut report = |now: Option<String>| {
        match (&trouble, &now) {
            (None, Some(problem)) => tracing::error!("{problem}"),
            (Some(_), None) => tracing::info!("the store is taking records again"),
            _ => {}
        }
        trouble = now;
    };
    while !stop.is_cancelled() {
        let stall = node.cluster.roster().stall();
        if stall.is_some() || store.is_draining() {
            // A node that is just joining is stalled for a moment, which is no news.
            if started.elapsed() >= JOINING_TIME && node.has_backlog() {
                report(stall);
            }
            stop.run_until_cancelled(sleep(STALL_POLL)).await;
            continue;
        }
        let _pulling = store.pulling.lock().await;
        let claims =
            if store.is_draining() { Vec::new() } else { gather(&node, &store, &stop).await };
        if claims.is_empty() {
            continue;
        }
        match keep(&node, &store, &claims, &stop).await {
            Ok(()) => {
                Claim::settle(claims, &node, true).await;
                block_in_place(|| store.make_room());
                report(None);

                backoff.reset();
            }
            Err(error) => {
                Claim::settle(claims, &node, false).await;
                node.environment.metrics.build_errors.inc();
                report(Some(format!(
                    "cannot store a segment in {}: {error:#}; records wait at the ingesters, and stay searchable",
                    store.settings.path.display()
                )));
                stop.run_until_cancelled(sleep(backoff.next_pause())).await;
            }
        }
    }
}

/// Returns once the claimed records are synced on as many stores as are needed.
async fn keep(
    node: &Node,
    store: &Arc<Store>,
    claims: &[Claim],
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    let views: Vec<_> = claims.iter().map(|claim| claim.view.clone()).collect();
    let (builder, copies) = (Arc::clone(store), node.cluster.roster().copies());
    let build = move || {
        builder
            .note_copies(copies)
            .and_then(|is_news| Ok((is_news, builder.build(&views, Layout::STANDARD)?)))
    };
    let (is_news, segments) = spawn_blocking(build).await??;
    if is_news {
        node.cluster.announce();
    }
    let metrics = &node.environment.metrics.legacy;
    metrics.consumed_segments.inc_by(claims.len() as i64);
    metrics.consumed_bytes.inc_by(claims.iter().map(|claim| claim.view.size as i64).sum());
    for segment in segments {
        // OK Log sent a store's own copy to itself.
        [Direction::OUT, Direction::IN]
            .iter()
            .for_each(|direction| metrics.note_copy(direction, segment.size));
        let copied = stop.run_until_cancelled(replicate(node, &segment, copies));
        anyhow::ensure!(copies == 1 || copied.await.is_some(), "the server is stopping");
    }
    Ok(())
}

/// Tries one store after another, for as long as it takes: building again would only add copies here.
async fn replicate(node: &Node, segment: &Arc<StoredSegment>, copies: usize) {
    let mut backoff = Backoff::new(Duration::from_millis(100), Duration::from_secs(2));
    let mut holders = vec![node.cluster.roster().own().node()];
    let mut has_complained = false;
    loop {
        let roster = node.cluster.roster();
        let wanted = copies.min(roster.copies());
        let others = by_emptiness(
            roster.open_stores().filter(|store| !holders.contains(&store.node())),
            &mut fastrand::Rng::new(),
        );
        for other in others {
            if holders.len() >= wanted {
                break;
            }
            match async { send(node, Parcel::of(segment)?, other, wanted).await }.await {
                Ok(_) => holders.push(other.node()),
                Err(error) if !std::mem::replace(&mut has_complained, true) => {
                    tracing::warn!(
                        "cannot copy a segment to {}: {error:#}; trying another store",
                        other.name()
                    );
                }
                Err(_) => {}
            }
        }
        // Stores that were forgotten meanwhile may have lowered the need.
        if holders.len() >= wanted
            && node.store.as_ref().is_none_or(|store| store.note_copies(holders.len()).is_ok())
        {
            return;
        }
        sleep(backoff.next_pause()).await;
    }
}
