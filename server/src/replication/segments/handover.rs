//! The messages by which a store takes an ingester's segments, and the ingester's side of them.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use oklog_common::query::Parameters;
use oklog_common::time::TimeSpan;

use super::copy::file_body;
use crate::engine::rpc::{
    PeerError, PeerMessage, PeerReply, PeerRequest, PeerRoute, SpanText, required,
};
use crate::state::ingest::{IngestView, Ingester, SegmentId};
use crate::state::membership::Cluster;

/// Names the segment in the answer to a claim.
const SEGMENT_HEADER: &str = "oklog-segment";

/// Asks an ingester for its oldest flushed segment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ClaimSegment {
    /// If this is set, only a segment of this arrival window is claimed.
    pub window: Option<TimeSpan>,
}

/// The file of a claimed ingest segment, which is pending at its ingester until the claim is
/// settled.
#[derive(Debug)]
pub(crate) struct ClaimedFile {
    pub id: SegmentId,
    pub bytes: Body,
}

/// Tells an ingester what became of a claimed segment.
#[derive(Clone, Copy, Debug)]
pub(crate) struct ResolveClaim {
    pub id: SegmentId,
    pub outcome: ClaimOutcome,
    /// The store could not read all of its copy, so the ingester is to keep the file in quarantine.
    pub is_damaged: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ClaimOutcome {
    /// The records are synced on enough stores, so the ingester deletes the segment.
    Commit,
    /// The ingester is to offer the segment again.
    Release,
}

impl PeerMessage for ClaimSegment {
    type Reply = Option<ClaimedFile>;

    fn route(&self) -> PeerRoute {
        PeerRoute::CLAIM
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        self.window.into_iter().for_each(|window| parameters.push("window", SpanText(window)));
        Body::empty()
    }

    async fn decode(mut request: PeerRequest) -> anyhow::Result<Self> {
        Ok(Self { window: request.parameters.take("window")?.map(|SpanText(span)| span) })
    }
}

impl PeerReply for Option<ClaimedFile> {
    fn encode(self) -> Response {
        match self {
            Some(ClaimedFile { id, bytes }) => {
                ([(SEGMENT_HEADER, id.to_string())], bytes).into_response()
            }
            None => StatusCode::NO_CONTENT.into_response(),
        }
    }

    async fn decode(response: Response) -> Result<Self, PeerError> {
        if response.status() == StatusCode::NO_CONTENT {
            return Ok(None);
        }
        let id =
            response.headers().get(SEGMENT_HEADER).and_then(|id| id.to_str().ok()?.parse().ok());
        let id = id.ok_or_else(|| PeerError::malformed("it names no segment"))?;
        Ok(Some(ClaimedFile { id, bytes: response.into_body() }))
    }
}

impl PeerMessage for ResolveClaim {
    type Reply = ();

    fn route(&self) -> PeerRoute {
        match self.outcome {
            ClaimOutcome::Commit => PeerRoute::COMMIT,
            ClaimOutcome::Release => PeerRoute::UNCLAIM,
        }
    }

    fn encode(self, parameters: &mut Parameters) -> Body {
        parameters.push("id", self.id);
        parameters.push("damaged", self.is_damaged);
        Body::empty()
    }

    async fn decode(
        PeerRequest { route, mut parameters, .. }: PeerRequest,
    ) -> anyhow::Result<Self> {
        Ok(Self {
            id: required(&mut parameters, "id")?,
            outcome: if route == PeerRoute::COMMIT {
                ClaimOutcome::Commit
            } else {
                ClaimOutcome::Release
            },
            is_damaged: parameters.take_switch("damaged")?,
        })
    }
}

/// Hands this node's ingest segments to stores, including the node's own store. Its synchronous
/// methods block on the disk.
#[derive(Clone, Debug)]
pub(crate) struct Handover {
    pub ingester: Arc<Ingester>,
    pub cluster: Arc<Cluster>,
}

impl Handover {
    /// Claims the oldest flushed segment. A node that has yet to introduce itself to its peers
    /// offers nothing, because the introduction may give its batches a new arrival.
    pub(super) fn claim(&self, window: Option<TimeSpan>) -> Option<IngestView> {
        (!self.cluster.owes_introduction()).then(|| self.ingester.claim(window))?
    }

    /// Waits until there may be a segment to claim. Never resolves if the node has yet to introduce
    /// itself to its peers.
    pub(super) async fn wait_for_offer(&self) {
        if self.cluster.owes_introduction() {
            std::future::pending::<()>().await;
        }
        self.ingester.wait_for_flushed().await;
    }

    pub(super) fn resolve(&self, claimed: &[SegmentId], outcome: ClaimOutcome) {
        match outcome {
            ClaimOutcome::Commit => self.ingester.commit(claimed),
            ClaimOutcome::Release => self.ingester.release(claimed),
        }
    }

    pub(crate) fn answer_claim(&self, message: ClaimSegment) -> io::Result<Option<ClaimedFile>> {
        let Some(view) = self.claim(message.window) else { return Ok(None) };
        let id = view.segment.id;
        let file = view.segment.open().inspect_err(|_| self.ingester.release(&[id]))?;
        Ok(Some(ClaimedFile { id, bytes: file_body(file, view.size) }))
    }

    pub(crate) fn answer_settle(&self, ResolveClaim { id, outcome, is_damaged }: ResolveClaim) {
        if is_damaged && outcome == ClaimOutcome::Commit {
            self.ingester.note_damaged(id);
        }
        self.resolve(&[id], outcome);
    }
}
