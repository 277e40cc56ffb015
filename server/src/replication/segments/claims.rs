//! Claims flushed segments from every ingester. This node's own ingester is called directly,
//! without a socket.

use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::time::TimeSpan;
use tokio::task::{block_in_place, spawn_blocking};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::SegmentPuller;
use super::handover::{ClaimOutcome, ClaimSegment, ClaimedFile, ResolveClaim};
use crate::state::ingest::IngestView;
use crate::state::membership::Member;

/// Gathering ends early when no segment has been flushed for this long.
const IDLE: Duration = Duration::from_millis(100);
/// How often an idle store asks other nodes' ingesters.
const REMOTE_POLL: Duration = Duration::from_millis(200);
/// With more remote ingesters than this, each attempt asks at most this many, chosen at random
/// among those that gossip a backlog.
const MAX_ASKED: usize = 8;

/// A segment that is pending at its ingester, and readable here.
pub(super) struct Claim {
    pub view: IngestView,
    /// The ingester's node, or `None` for this node.
    from: Option<Member>,
}

impl Claim {
    fn window(&self) -> TimeSpan {
        self.view.segment.window().span()
    }
}

impl SegmentPuller {
    /// Claims segments of one arrival window, until they reach the target size or age, or no more
    /// are offered. Returns no claims if nothing is offered during a short wait.
    pub(super) async fn gather(&self, stop: &CancellationToken) -> Vec<Claim> {
        let (mut claims, settings): (Vec<Claim>, _) = (Vec::new(), &self.store.settings);
        let (deadline, mut has_waited) = (Instant::now() + settings.target_age, false);
        loop {
            let found = self.claim_from_each(claims.first().map(Claim::window)).await;
            let is_quiet = found.is_empty();
            claims.extend(found);
            let bytes: u64 = claims.iter().map(|claim| claim.view.size).sum();
            let is_enough = !claims.is_empty()
                && (bytes >= settings.target_bytes || Instant::now() >= deadline);
            if is_enough || (is_quiet && has_waited) {
                return claims;
            }
            has_waited = is_quiet;
            if is_quiet {
                let flushed = async {
                    match &self.own_ingester {
                        Some(own) if claims.is_empty() => own.wait_for_offer().await,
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

    /// Claims at most one segment from each ingester, all of one window.
    async fn claim_from_each(&self, window: Option<TimeSpan>) -> Vec<Claim> {
        let own = self.own_ingester.as_ref().and_then(|own| block_in_place(|| own.claim(window)));
        let mut claims = Vec::from_iter(own.map(|view| Claim { view, from: None }));
        let window = window.or(claims.first().map(Claim::window));
        let roster = self.cluster.roster();
        let mut others: Vec<_> = roster.peers().filter(|member| member.is_ingester()).collect();
        if others.len() > MAX_ASKED {
            others.retain(|member| {
                member.facts.ingest.is_some_and(|ingest| ingest.backlog_bytes > 0)
            });
            fastrand::shuffle(&mut others);
            others.truncate(MAX_ASKED);
        }
        let claimed = join_all(others.iter().map(|other| self.claim_from(other, window))).await;
        for (other, claimed) in others.iter().zip(claimed) {
            match claimed {
                Ok(claim) => claims.extend(claim),
                Err(error) => tracing::debug!("cannot pull from {}: {error:#}", other.name()),
            }
        }
        let window = claims.first().map(Claim::window);
        let of_other_windows =
            claims.extract_if(.., |claim| Some(claim.window()) != window).collect();
        self.resolve(of_other_windows, ClaimOutcome::Release).await;
        claims
    }

    async fn claim_from(
        &self,
        from: &Member,
        window: Option<TimeSpan>,
    ) -> anyhow::Result<Option<Claim>> {
        let Some(ClaimedFile { id, bytes }) =
            self.peers.call(from, ClaimSegment { window }).await?
        else {
            return Ok(None);
        };
        let resolve =
            |outcome, is_damaged| self.peers.call(from, ResolveClaim { id, outcome, is_damaged });
        match self.store.receive_ingest_segment(id, bytes.into_data_stream()).await {
            Ok(Some(view)) => Ok(Some(Claim { view, from: Some(from.clone()) })),
            // The segment has no intact batch, so commit it as damaged, which makes the ingester
            // quarantine it.
            Ok(None) => Ok(resolve(ClaimOutcome::Commit, true).await.map(|()| None)?),
            Err(error) => {
                resolve(ClaimOutcome::Release, false).await?;
                Err(error)
            }
        }
    }

    /// Tells each ingester the outcome of its claims. An ingester that misses the message offers
    /// its segment again after a timeout.
    pub(super) async fn resolve(&self, claims: Vec<Claim>, outcome: ClaimOutcome) {
        let remote = claims.iter().filter_map(|Claim { view, from }| {
            let message = ResolveClaim {
                id: view.segment.id,
                outcome,
                is_damaged: view.segment.is_damaged(),
            };
            Some(self.peers.call(from.as_ref()?, message))
        });
        for error in join_all(remote).await.into_iter().filter_map(Result::err) {
            let word = if outcome == ClaimOutcome::Commit { "commit" } else { "release" };
            tracing::warn!(
                "an ingester missed a store's {word}, and will offer the segment again: {error}"
            );
        }
        let own: Vec<_> = claims
            .iter()
            .filter(|claim| claim.from.is_none())
            .map(|claim| claim.view.segment.id)
            .collect();
        if let Some(ingester) = self.own_ingester.clone().filter(|_| !own.is_empty()) {
            // A task that panicked has logged why.
            let _ = spawn_blocking(move || ingester.resolve(&own, outcome)).await;
        }
    }
}
