//! What the nodes of a fold send each other.

use std::sync::Arc;

use anyhow::{Context, ensure};
use axum::body::Body;
use bytes::Bytes;
use oklog_common::api::{Histogram, Work};
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::id::NodeId;
use oklog_common::query::Parameters;
use oklog_common::record::{Record, write_json_line};
use oklog_common::runs::Run;
use oklog_query::{Aggregate, AggregateSpec};
use serde::{Deserialize, Serialize};

use crate::engine::rpc::{
    Ability, PeerError, PeerMessage, PeerRequest, PeerRoute, StreamItem, put_item,
};
use crate::engine::scan::{Aggregator, Criteria, Fold, SegmentListing, Share};
use crate::services::query::counts::MatchCounts;
use crate::services::query::wire_hit::WireHit;

/// An assignment has at most a few ranges for each run that was listed.
const MAX_ASSIGNMENT_BYTES: usize = 64 << 20;

const PROBLEM: u8 = 1;
const LISTING: u8 = 2;
const PROGRESS: u8 = 3;
const STATE_PART: u8 = 4;
const END: u8 = 5;
const ABANDONED: u8 = 6;

/// Identifies a pinned snapshot on its node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct LeaseId(u64);

impl LeaseId {
    pub(super) fn random() -> Self {
        Self(NodeId::random().to_bits())
    }
}

/// What a part of the cluster holds.
pub(super) struct Listing {
    pub segments: Vec<SegmentListing>,
    pub lease: LeaseId,
}

/// One item of a holder's answer. They come in this order.
pub(super) enum FoldItem {
    /// A problem of the snapshot, which another attempt would have too.
    Problem(String),
    Listing(Listing),
    Progress(f64),
    StatePart(Bytes),
    End(Work),
    /// The holder has met damage or was cancelled, and sends no state.
    Abandoned,
}

impl FoldItem {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Problem(text) => put_item(out, PROBLEM, |out| out.put_bytes(text.as_bytes())),
            Self::Listing(Listing { segments, lease }) => put_item(out, LISTING, |out| {
                out.put_u64(lease.0);
                out.put_len(segments.len());
                segments.iter().for_each(|segment| segment.encode(out));
            }),
            Self::Progress(share) => put_item(out, PROGRESS, |out| out.put_u64(share.to_bits())),
            Self::StatePart(part) => put_item(out, STATE_PART, |out| out.put_bytes(part)),
            Self::End(work) => put_item(out, END, |out| write_json_line(work, out)),
            Self::Abandoned => put_item(out, ABANDONED, |_| {}),
        }
    }

    pub(super) fn decode(StreamItem { kind, payload }: &StreamItem) -> Result<Self, PeerError> {
        let mut reader = Reader::new(payload);
        Ok(match *kind {
            PROBLEM => Self::Problem(String::from_utf8_lossy(payload).into()),
            LISTING => {
                let lease = LeaseId(reader.u64()?);
                Self::Listing(Listing { lease, segments: reader.list(SegmentListing::decode)? })
            }
            PROGRESS => Self::Progress(f64::from_bits(reader.u64()?)),
            STATE_PART => Self::StatePart(payload.clone()),
            END => Self::End(serde_json::from_slice(payload).map_err(PeerError::malformed)?),
            _ => Self::Abandoned,
        })
    }
}

/// What the matches are folded into.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum FoldSpec {
    Counts(Histogram),
    Aggregate(AggregateSpec),
}

/// Gives a pinned snapshot the share of each segment that it has listed.
#[derive(Clone, Debug)]
pub(crate) struct Assignment {
    pub(super) lease: LeaseId,
    pub(super) spec: FoldSpec,
    pub(super) shares: Vec<Option<Share>>,
}

impl PeerMessage for Assignment {
    type Reply = ();

    fn route(&self) -> PeerRoute {
        PeerRoute::ASSIGN
    }

    fn needs(&self) -> Option<Ability> {
        Some(Ability::Fields)
    }

    fn encode(self, _: &mut Parameters) -> Body {
        let mut out = Vec::new();
        out.put_u64(self.lease.0);
        out.put_blob(serde_json::json!(self.spec).to_string().as_bytes());
        let first = self.shares.iter().flatten().next();
        let merged_times = first.map(|share| &share.merged_times[..]).unwrap_or_default();
        out.put_len(merged_times.len());
        merged_times.iter().for_each(|&span| out.put_span(span));
        out.put_len(self.shares.len());
        for share in &self.shares {
            let counters = share.as_ref().and_then(|share| share.counters.as_ref());
            out.put_u8(u8::from(share.is_some()) + u8::from(counters.is_some()));
            let Some(counters) = counters else { continue };
            let mut end = 0;
            out.put_len(counters.len());
            for range in counters {
                out.put_varint(range.start - end);
                out.put_varint(range.end - range.start);
                end = range.end;
            }
        }
        out.into()
    }

    async fn decode(PeerRequest { body, .. }: PeerRequest) -> anyhow::Result<Self> {
        let body = axum::body::to_bytes(body, MAX_ASSIGNMENT_BYTES).await;
        let body = body.context("the body broke off")?;
        let reader = &mut Reader::new(&body);
        let (lease, spec) = (LeaseId(reader.u64()?), serde_json::from_slice(reader.blob()?)?);
        let has_buckets = !matches!(&spec, FoldSpec::Counts(buckets) if buckets.counts.is_empty());
        ensure!(has_buckets, "the histogram has no buckets");
        let merged_times: Arc<[_]> = reader.list(Reader::span)?.into();
        let shares = reader.list(|reader| {
            let (kind, mut end) = (reader.u8()?, 0_u128);
            let range = |reader: &mut Reader<'_>| {
                let start = end.saturating_add(reader.varint()?);
                end = start.saturating_add(reader.varint()?);
                Ok(start..end)
            };
            let counters = (kind == 2).then(|| reader.list(range)).transpose()?;
            Ok((kind > 0).then(|| Share { counters, merged_times: Arc::clone(&merged_times) }))
        })?;
        Ok(Self { lease, spec, shares })
    }
}

/// A state that can be folded on other nodes, or from the merge by ID.
pub(in crate::services::query) trait WireFold: Fold {
    /// What the merge by ID must give of each match.
    type Hit: WireHit;

    fn add_hit(worker: &mut Self::Worker, hit: Self::Hit);
    fn spec(&self) -> FoldSpec;
    fn encode(&self, criteria: &Criteria, out: &mut Vec<u8>);
    /// Reads a state of the same spec as this one.
    fn decode_like(&self, criteria: &Criteria, bytes: &[u8]) -> Result<Self, Malformed>;
}

impl WireFold for MatchCounts {
    type Hit = Run;

    fn add_hit(worker: &mut Self, run: Run) {
        worker.add(run);
    }

    fn spec(&self) -> FoldSpec {
        FoldSpec::Counts(self.histogram.clone())
    }

    fn encode(&self, criteria: &Criteria, out: &mut Vec<u8>) {
        self.encode(criteria, out);
    }

    fn decode_like(&self, criteria: &Criteria, bytes: &[u8]) -> Result<Self, Malformed> {
        self.decode_like(criteria, bytes)
    }
}

impl WireFold for Aggregate {
    type Hit = Record;

    fn add_hit(Aggregator { state, reader }: &mut Aggregator, record: Record) {
        if let Some(row) = reader.read_record(&record) {
            // With the text, adding cannot fail.
            let _ = state.add(record.id, row, Some(&record.text));
        }
    }

    fn spec(&self) -> FoldSpec {
        FoldSpec::Aggregate(self.spec())
    }

    fn encode(&self, _: &Criteria, out: &mut Vec<u8>) {
        self.encode(out);
    }

    fn decode_like(&self, _: &Criteria, bytes: &[u8]) -> Result<Self, Malformed> {
        self.decode_like(&mut Reader::new(bytes))
    }
}
