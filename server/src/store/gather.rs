//! Claims flushed segments from every ingester, this node's own without a socket.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::future::join_all;
use oklog_common::id::RecordId;
use oklog_common::time::TimeSpan;
use reqwest::{Method, StatusCode};
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::{SCRATCH_EXTENSION, Store};
use crate::arrival::SpanText;
use crate::cluster::Member;
use crate::ingest::{IngestSegment, IngestView, SEGMENT_HEADER, SegmentId};
use crate::node::Node;

/// Gathering ends early when no segment has been flushed for this long.
const IDLE: Duration = Duration::from_millis(100);
/// How often an idle store asks other nodes' ingesters.
const REMOTE_POLL: Duration = Duration::from_millis(200);
/// With more ingesters than this, a round asks only some of those that gossip a backlog.
const MAX_ASKED: usize = 8;
const PATIENCE: Duration = Duration::from_secs(2);

/// A segment that is pending at its ingester, and readable here.
pub(super) struct Claim {
    pub view: IngestView,
    /// The ingester's API, unless that is this node.
    from: Option<SocketAddr>,
}

/// Claims segments of one arrival window, up to the target size and age. Empty after a quiet while.
pub(super) async fn gather(node: &Node, store: &Store, stop: &CancellationToken) -> Vec<Claim> {
    let mut claims: Vec<Claim> = Vec::new();
    let (deadline, mut has_waited) = (Instant::now() + store.settings.target_age, false);
    loop {
        let window = claims.first().map(Claim::window);
        let found = claim_round(node, store, window).await;
        let is_quiet = found.is_empty();
        claims.extend(found);
        let bytes: u64 = claims.iter().map(|claim| claim.view.size).sum();
        if !claims.is_empty()
            && (bytes >= store.settings.target_bytes || Instant::now() >= deadline)
            || (is_quiet && has_waited)
        {
            return claims;
        }
        has_waited = is_quiet;
        if is_quiet {
            let flushed = async {
                match &node.ingester {
                    Some(ingester) if claims.is_empty() => ingester.wait_for_flushed().await,
                    _ => std::future::pending().await,
                }
            };
            tokio::select! {
                () = flushed => {}
                () = sleep(if claims.is_empty() { REMOTE_POLL } else { IDLE }) => {}
                () = stop.cancelled() => return claims,
            }
        }
    }
}

/// At most one segment from each ingester, all of one window.
async fn claim_round(node: &Node, store: &Store, window: Option<TimeSpan>) -> Vec<Claim> {
    let own = node.ingester.as_ref().and_then(|ingester| block_in_place(|| ingester.claim(window)));

    let mut claims = Vec::from_iter(own.map(|view| Claim { view, from: None }));
    let window = window.or(claims.first().map(Claim::window));

    let roster = node.cluster.roster();
    let mut others: Vec<_> = roster.peers().filter(|member| member.is_ingester()).collect();
    if others.len() > MAX_ASKED {
        others.retain(|member| member.facts.ingest.is_some_and(|ingest| ingest.backlog_bytes > 0));
        fastrand::shuffle(&mut others);
        others.truncate(MAX_ASKED);
    }
    for (other, pulled) in others
        .iter()
        .zip(join_all(others.iter().map(|other| pull(node, store, other, window))).await)
    {
        match pulled {
            Ok(claim) => claims.extend(claim),
            Err(error) => tracing::debug!("cannot pull from {}: {error:#}", other.name()),
        }
    }

    let window = claims.first().map(Claim::window);
    let of_other_windows = claims.extract_if(.., |claim| Some(claim.window()) != window).collect();
    Claim::settle(of_other_windows, node, false).await;
    claims
}

async fn pull(
    node: &Node,
    store: &Store,
    from: &Member,
    window: Option<TimeSpan>,
) -> anyhow::Result<Option<Claim>> {
    let target = window.map_or("/ingest/next".to_owned(), |window| {
        format!("/ingest/next?window={}", SpanText(window))
    });
    let response = node.cluster.peers.call(Method::POST, from.facts.api, &target, PATIENCE).await?;
    if response.status() == StatusCode::NO_CONTENT {
        return Ok(None);
    }
    let id: SegmentId = response
        .headers()
        .get(SEGMENT_HEADER)
        .and_then(|id| id.to_str().ok()?.parse().ok())
        .context("it names no segment")?;
    let path = store.path_of(RecordId::unique_at(store.environment.clock.now()), SCRATCH_EXTENSION);
    let environment = store.environment.clone();
    let copied = async {
        store.receive_file(&path, response.bytes_stream()).await?;
        anyhow::Ok(spawn_blocking(move || IngestSegment::open_copy(id, path, &environment)).await??)
    };
    match copied.await {
        Ok(Some(view)) => Ok(Some(Claim { view, from: Some(from.facts.api) })),
        // No batch in it is whole, so all that is left to do is to have it set aside.
        Ok(None) => tell(node, from.facts.api, "commit", id, true).await.map(|()| None),
        Err(error) => tell(node, from.facts.api, "failed", id, false).await.and(Err(error)),
    }
}

async fn tell(
    node: &Node,
    api: SocketAddr,
    verdict: &str,
    id: SegmentId,
    is_damaged: bool,
) -> anyhow::Result<()> {
    let target = format!("/ingest/{verdict}?id={id}&damaged={is_damaged}");
    node.cluster.peers.call(Method::POST, api, &target, 5 * PATIENCE).await.map(drop)
}

impl Claim {
    fn window(&self) -> TimeSpan {
        self.view.segment.window().span()
    }

    /// Commits the claims, or has them offered again. An ingester that misses the
    /// word offers its segment again by itself.
    pub(super) async fn settle(claims: Vec<Self>, node: &Node, is_stored: bool) {
        let verdict = if is_stored { "commit" } else { "failed" };
        let remote = claims.iter().filter_map(|claim| {
            let segment = &claim.view.segment;
            Some(tell(node, claim.from?, verdict, segment.id, segment.is_damaged()))
        });
        for error in join_all(remote).await.into_iter().filter_map(Result::err) {
            tracing::warn!(
                "an ingester missed a store's {verdict}, and will offer the segment again: {error:#}"
            );
        }
        let own: Vec<_> = claims
            .iter()
            .filter(|claim| claim.from.is_none())
            .map(|claim| claim.view.segment.id)
            .collect();
        if let Some(ingester) = node.ingester.as_ref().filter(|_| !own.is_empty()).map(Arc::clone) {
            // If it panicked, it has said so.
            let _ = spawn_blocking(move || {
                if is_stored { ingester.commit(&own) } else { ingester.release(&own) }
            })
            .await;
        }
    }
}
