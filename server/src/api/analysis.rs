//! `GET /v1/top`, `/v1/fields`, `/v1/patterns` and `/v1/changes`.

use std::num::NonZeroU64;
use std::sync::Arc;

use axum::extract::{FromRequestParts, RawQuery};
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use axum::{Extension, RequestPartsExt};
use jiff::tz::TimeZone;
use oklog_common::id::RecordId;
use oklog_common::query::{BadParameter, Parameters, Query};
use oklog_common::record::write_json_line;
use oklog_common::time::UnixMillis;
use oklog_common::time_text::parse_duration;
use oklog_query::Grouping;
use oklog_query::answer::Order;
use oklog_query::api::{OtherLine, Rows, parse_baseline};
use serde::Serialize;

use super::Api;
use super::connection::ClientAddress;
use super::error::ApiError;
use super::parameters::parse;
use super::response::{JSON_LINES, with_type};
use crate::base::access::Grant;
use crate::services::query::Analysis;

const MAX_ROWS: u64 = 1_000_000;
const MAX_BUCKETS: u64 = 1000;
const MAX_VALUES: u64 = 500;
/// The most fields to group by, and the most calculations.
const MAX_COLUMNS: usize = 32;

/// A request for rows, with the parameters that all four routes take already read.
pub(super) struct RowsRequest {
    api: Arc<Api>,
    grant: Arc<Grant>,
    client: ClientAddress,
    now: UnixMillis,
    query: Query,
    limit: Option<u64>,
    shows_progress: bool,
    parameters: Parameters,
}

impl FromRequestParts<Arc<Api>> for RowsRequest {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, api: &Arc<Api>) -> Result<Self, Response> {
        let (Extension(grant), Extension(client), RawQuery(raw)) =
            parts.extract::<(Extension<Arc<Grant>>, Extension<ClientAddress>, RawQuery)>().await?;
        let read = || {
            let (mut parameters, now) = (parse(raw.as_deref())?, api.now());
            Ok::<_, ApiError>(Self {
                api: Arc::clone(api),
                grant,
                client,
                now,
                query: Query::from_parameters(&mut parameters, now)?,
                limit: parameters.take_number("limit", MAX_ROWS)?,
                shows_progress: parameters.take_switch("progress")?,
                parameters,
            })
        };
        read().map_err(IntoResponse::into_response)
    }
}

impl RowsRequest {
    async fn answer<T: Serialize>(
        self,
        default_limit: u64,
        rows: impl FnOnce(Analysis<'_>) -> Rows<T> + Send + 'static,
    ) -> Result<Response, ApiError> {
        let Self { api, grant, client, now, query, limit, shows_progress, parameters } = self;
        parameters.finish()?;
        let (search, criteria) = api.query.start_for(client.0, &grant, query).await?;
        let body = api.query.stream(search, move |search, body| {
            let progress = &mut |share| {
                if shows_progress {
                    write_json_line(&OtherLine::Progress(share), &mut body.buffer);
                    body.flush();
                }
            };
            let limit = limit.unwrap_or(default_limit) as usize;
            let answer = rows(Analysis { search, criteria: &criteria, now, limit, progress });
            answer.rows.into_iter().for_each(|row| body.write_line(&row));
            write_json_line(&OtherLine::Summary(answer.summary.into()), &mut body.buffer);
        });
        Ok(with_type(JSON_LINES, body))
    }
}

pub(super) async fn top(mut request: RowsRequest) -> Result<Response, ApiError> {
    let given = &mut request.parameters;
    let mut grouping = Grouping {
        by: given.take_all("by")?,
        calcs: given.take_all("calc")?,
        ..Grouping::default()
    };
    for (name, count) in [("by", grouping.by.len()), ("calc", grouping.calcs.len())] {
        if count > MAX_COLUMNS {
            return Err(
                BadParameter::new(name, format!("give it at most {MAX_COLUMNS} times")).into()
            );
        }
    }
    if let Some(text) = given.take::<String>("every")? {
        let every = parse_duration(&text).map_err(|error| BadParameter::new("every", error))?;
        let too_short = BadParameter::new("every", "it is under 1ms; write one such as 1m");
        grouping.every_ms = Some(NonZeroU64::new(every.as_millis() as u64).ok_or(too_short)?);
    }
    let order = given.take::<String>("sort")?.map(|text| Order::parse(&text, &grouping));
    let order = order.transpose().map_err(|error| BadParameter::new("sort", error))?;
    request.answer(20, move |analysis| analysis.top(&grouping, &order.unwrap_or_default())).await
}

pub(super) async fn fields(mut request: RowsRequest) -> Result<Response, ApiError> {
    let values = request.parameters.take_number("values", MAX_VALUES)?.unwrap_or(5);
    request.answer(200, move |analysis| analysis.fields(values as usize)).await
}

pub(super) async fn patterns(mut request: RowsRequest) -> Result<Response, ApiError> {
    let buckets = request.parameters.take_number("buckets", MAX_BUCKETS)?.unwrap_or(20);
    request.answer(50, move |analysis| analysis.patterns(buckets as u32)).await
}

pub(super) async fn changes(mut request: RowsRequest) -> Result<Response, ApiError> {
    let baseline = request.parameters.take::<String>("baseline")?;
    let baseline = baseline.map(|text| parse_baseline(&text, request.now, &TimeZone::UTC));
    let baseline = baseline.transpose().map_err(|error| BadParameter::new("baseline", error))?;
    if baseline.is_none() && request.query.range.first == RecordId::MIN {
        let problem = "no time lies before all time; give from, or a baseline";
        return Err(BadParameter::new("all", problem).into());
    }
    request.answer(20, move |analysis| analysis.changes(baseline)).await
}
