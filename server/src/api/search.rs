//! `GET /v1/query` and `GET /v1/stats`.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::response::Response;
use oklog_common::api::{Breakdown, SummaryLine};
use oklog_common::query::{Page, Query};
use oklog_common::record::{Record, write_json_line};

use super::Api;
use super::connection::ClientAddress;
use super::error::ApiError;
use super::guard::Caller;
use super::parameters::parse;
use super::response::{JSON, JSON_LINES, with_type};

const MAX_BUCKETS: u64 = 10_000;
const MAX_LISTED_SOURCES: u64 = 10_000;

pub(super) async fn query(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    Extension(ClientAddress(client)): Extension<ClientAddress>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let query = Query::from_parameters(&mut parameters, api.now())?;
    let page = Page::from_parameters(&mut parameters)?;
    parameters.finish()?;
    let (search, criteria) = api.query.start_for(client, &grant, query).await?;
    let body = api.query.stream(search, move |search, body| {
        let summary = search.records(&criteria, page, &mut body.records(Record::write_json));
        write_json_line(&SummaryLine { summary }, &mut body.buffer);
    });
    Ok(with_type(JSON_LINES, body))
}

pub(super) async fn statistics(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    Extension(ClientAddress(client)): Extension<ClientAddress>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let now = api.now();
    let mut parameters = parse(raw.as_deref())?;
    let query = Query::from_parameters(&mut parameters, now)?;
    let mut breakdown = Breakdown::default();
    if let Some(buckets) = parameters.take_number("buckets", MAX_BUCKETS)? {
        breakdown.buckets = buckets as u32;
    }
    if let Some(sources) = parameters.take_number("sources", MAX_LISTED_SOURCES)? {
        breakdown.sources = sources as u32;
    }
    let shows_progress = parameters.take_switch("progress")?;
    parameters.finish()?;
    let (search, criteria) = api.query.start_for(client, &grant, query).await?;
    let body = api.query.stream(search, move |search, body| {
        let mut report = |so_far| {
            write_json_line(&so_far, &mut body.buffer);
            body.flush();
        };
        let statistics =
            search.statistics(&criteria, breakdown, now, shows_progress.then_some(&mut report));
        write_json_line(&statistics, &mut body.buffer);
    });
    Ok(with_type(if shows_progress { JSON_LINES } else { JSON }, body))
}
