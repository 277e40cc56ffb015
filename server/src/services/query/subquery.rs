//! The message that starts another node's part in a search, and its reply.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Context;
use axum::body::Body;
use axum::http::StatusCode;
use axum::response::{AppendHeaders, IntoResponse, Response};
use oklog_common::cost::SearchId;
use oklog_common::id::{IdRange, NodeId};
use oklog_common::query::{BadParameter, FieldFilter, Parameters, Query};
use oklog_common::source::Source;
use oklog_common::time::{TimeSpan, UnixMillis};
use serde::de::DeserializeOwned;

use super::local::Tier;
use super::wire_hit::Projection;
use crate::base::visibility::{Horizon, TombstoneDigest};
use crate::engine::rpc::{
    Ability, ItemStream, MAX_MESSAGE_BYTES, PeerError, PeerMessage, PeerReply, PeerRequest,
    PeerRoute, SpanText, required,
};
use crate::engine::scan::{BatchInquiry, Criteria, Direction};

/// The times of the oldest and newest record in the snapshot, as `from-to`.
const STORED_HEADER: &str = "oklog-stored";
/// The horizon of a store's snapshot, as JSON.
const HORIZON_HEADER: &str = "oklog-horizon";
/// The nodes that the answering node knows to hold records, as JSON. An asking node that has just
/// joined may not know them all.
const HOLDERS_HEADER: &str = "oklog-holders";

/// Asks a node about one of its tiers. The parameters are sent in the body, because patterns may
/// not fit in a URL.
#[derive(Clone, Debug)]
pub(crate) struct Subquery {
    pub(super) search: SearchId,
    pub(super) tier: Tier,
    pub(super) question: Arc<Question>,
    /// If this is set, a node whose tombstones have another digest does not start the subquery.
    pub(super) tombstones: Option<TombstoneDigest>,
    /// The asking node relies on hearing of each problem before the matches that follow it.
    pub(super) needs_early_problems: bool,
}

impl Subquery {
    /// Makes this a subquery for the whole records that match the patterns, which any release
    /// understands. Returns false, and changes nothing, if it has no condition on fields.
    pub(super) fn drop_condition(&mut self) -> bool {
        let Question::Matches(question) = &*self.question else { return false };
        if question.query.fields.conditions.is_empty() || question.projection == Projection::Fold {
            return false;
        }
        let mut plain = MatchQuestion { projection: Projection::Records, ..*question.clone() };
        plain.query.fields = FieldFilter::default();
        self.question = Arc::new(Question::Matches(plain.into()));
        true
    }
}

#[derive(Debug)]
pub(super) enum Question {
    Matches(Box<MatchQuestion>),
    Batches(Arc<BatchInquiry>),
}

/// A search's criteria before they are compiled, and how to send the matches.
#[derive(Clone, Debug)]
pub(super) struct MatchQuestion {
    pub query: Query,
    pub allowed_streams: Vec<String>,
    pub only_source: Option<Arc<Source>>,
    pub arrivals: TimeSpan,
    pub projection: Projection,
    pub direction: Direction,
}

impl MatchQuestion {
    pub(super) fn new(
        criteria: &Criteria,
        range: IdRange,
        projection: Projection,
        direction: Direction,
    ) -> Self {
        let mut query = criteria.query.clone();
        query.range = range;
        Self {
            query,
            allowed_streams: criteria.allowed_streams().to_vec(),
            only_source: criteria.only_source().cloned(),
            arrivals: criteria.arrivals,
            projection,
            direction,
        }
    }

    fn needs_fields(&self) -> bool {
        !self.query.fields.conditions.is_empty() || self.projection == Projection::Fold
    }

    fn to_parameters(&self) -> Parameters {
        let mut parameters = self.query.to_parameters();
        self.allowed_streams.iter().for_each(|glob| parameters.push("within", glob));
        // The first release would ignore `where`, but it refuses a subquery without `wanted`.
        parameters.push(if self.needs_fields() { "projection" } else { "wanted" }, self.projection);
        parameters.push("arrivals", SpanText(self.arrivals));
        parameters.push("newest_first", self.direction == Direction::NewestFirst);
        if let Some(source) = &self.only_source {
            parameters.push("source", serde_json::json!(source));
        }
        parameters
    }

    fn from_parameters(parameters: &mut Parameters, now: UnixMillis) -> Result<Self, BadParameter> {
        let is_newest_first = parameters.take_switch("newest_first")?;
        let SpanText(arrivals) = required(parameters, "arrivals")?;
        let source = parameters.take::<String>("source")?;
        Ok(Self {
            projection: match parameters.take("projection")? {
                Some(projection) => projection,
                None => required(parameters, "wanted")?,
            },
            query: Query::from_parameters(parameters, now)?,
            allowed_streams: parameters.take_all("within")?,
            only_source: source.map(|json| from_json("source", &json)).transpose()?,
            arrivals,
            direction: if is_newest_first {
                Direction::NewestFirst
            } else {
                Direction::OldestFirst
            },
        })
    }
}

fn from_json<T: DeserializeOwned>(name: &str, json: &str) -> Result<T, BadParameter> {
    serde_json::from_str(json).map_err(|error| BadParameter::new(name, error))
}

impl PeerMessage for Subquery {
    type Reply = SubqueryReply;

    fn route(&self) -> PeerRoute {
        match self.tier {
            Tier::Ingester => PeerRoute::SEARCH_INGESTER,
            Tier::Store => PeerRoute::SEARCH_STORE,
            Tier::Archive(_) => PeerRoute::SEARCH_ARCHIVE,
        }
    }

    fn needs(&self) -> Option<Ability> {
        match &*self.question {
            Question::Matches(question) if question.needs_fields() => Some(Ability::Fields),
            _ => self.needs_early_problems.then_some(Ability::EarlyProblems),
        }
    }

    fn encode(self, _: &mut Parameters) -> Body {
        let mut parameters = Parameters::default();
        match &*self.question {
            Question::Matches(question) => parameters = question.to_parameters(),
            Question::Batches(inquiry) => parameters.push("batches", inquiry.encode()),
        }
        parameters.push("search", self.search);
        if let Some(digest) = self.tombstones {
            parameters.push("truncations", digest);
        }
        if let Tier::Archive(assignment) = &self.tier {
            parameters.push("division", serde_json::json!(assignment));
        }
        parameters.encode().into()
    }

    async fn decode(PeerRequest { route, body, now, .. }: PeerRequest) -> anyhow::Result<Self> {
        let body =
            axum::body::to_bytes(body, MAX_MESSAGE_BYTES).await.context("the body broke off")?;
        let parameters = &mut Parameters::parse(str::from_utf8(&body)?)?;
        let tier = match route {
            PeerRoute::SEARCH_INGESTER => Tier::Ingester,
            PeerRoute::SEARCH_STORE => Tier::Store,
            _ => {
                Tier::Archive(from_json("division", &required::<String>(parameters, "division")?)?)
            }
        };
        let search = required(parameters, "search")?;
        let question = match parameters.take("batches")? {
            Some(inquiry) => Question::Batches(Arc::new(inquiry)),
            None => Question::Matches(Box::new(MatchQuestion::from_parameters(parameters, now)?)),
        };
        // This release always sends its problems early, whether or not that is needed.
        Ok(Self {
            search,
            tier,
            question: Arc::new(question),
            tombstones: parameters.take("truncations")?,
            needs_early_problems: false,
        })
    }
}

pub(crate) enum SubqueryReply {
    /// The node has its snapshot, and its answer follows.
    Started(StartedSubquery),
    OtherTombstones,
}

pub(crate) struct StartedSubquery {
    /// The times of the oldest and newest record in the snapshot.
    pub(super) stored: Option<TimeSpan>,
    pub(super) horizon: Horizon,
    /// The nodes that the answering node knows to hold records.
    pub(super) holders: BTreeSet<NodeId>,
    pub(super) items: ItemStream,
}

impl PeerReply for SubqueryReply {
    fn encode(self) -> Response {
        let Self::Started(StartedSubquery { stored, horizon, holders, items }) = self else {
            return StatusCode::RESET_CONTENT.into_response();
        };
        let mut headers = vec![
            (HORIZON_HEADER, serde_json::json!(horizon).to_string()),
            (HOLDERS_HEADER, serde_json::json!(holders).to_string()),
        ];
        headers.extend(stored.map(|span| (STORED_HEADER, SpanText(span).to_string())));
        (AppendHeaders(headers), items.encode()).into_response()
    }

    async fn decode(response: Response) -> Result<Self, PeerError> {
        if response.status() == StatusCode::RESET_CONTENT {
            return Ok(Self::OtherTombstones);
        }
        let (head, body) = response.into_parts();
        let header =
            |name| head.headers.get(name).and_then(|value| value.to_str().ok()).unwrap_or_default();
        Ok(Self::Started(StartedSubquery {
            stored: header(STORED_HEADER).parse().ok().map(|SpanText(span)| span),
            horizon: serde_json::from_str(header(HORIZON_HEADER)).unwrap_or_default(),
            holders: serde_json::from_str(header(HOLDERS_HEADER)).unwrap_or_default(),
            items: ItemStream::new(body),
        }))
    }
}
