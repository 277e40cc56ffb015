//! `GET /v1/query` and `GET /v1/stats`.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::http::header;
use axum::response::IntoResponse;
use oklog_common::api::{Breakdown, SummaryLine};
use oklog_common::query::{Page, Query};
use oklog_common::record::{Record, write_json_line};

use super::error::ApiError;
use super::guard::Caller;
use super::parameters::parse;
use super::streaming::Admitted;
use super::{App, Peer};
use crate::search::Criteria;

const MAX_BUCKETS: u64 = 10_000;
const MAX_LISTED_SOURCES: u64 = 10_000;

/// Works off the runtime, because large regexes and many globs take long to compile.
pub(super) async fn compile(
    app: &App,
    query: Query,
    within: &[String],
) -> Result<Arc<Criteria>, ApiError> {
    let matcher = app.patterns.compile(&query.patterns, &app.node.memory).await?;
    let within = within.to_vec();
    Ok(tokio::task::spawn_blocking(move || Criteria::with_matcher(&query, &within, matcher))
        .await??)
}

pub(super) async fn query(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    Extension(client): Extension<Peer>,
    RawQuery(raw): RawQuery,
) -> Result<impl IntoResponse, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let query = Query::from_parameters(&mut parameters, app.node.environment.clock.now())?;
    let page = Page::from_parameters(&mut parameters)?;
    parameters.finish()?;
    let criteria = compile(&app, query, grant.streams()).await?;

    let body = Admitted::new(&app, client, &criteria).await?.stream(move |search, body| {
        let summary = search.records(&criteria, page, &mut body.records(Record::write_json));
        write_json_line(&SummaryLine { summary }, &mut body.buffer);
    });
    Ok(([(header::CONTENT_TYPE, "application/x-ndjson")], body))
}

pub(super) async fn statistics(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    Extension(client): Extension<Peer>,
    RawQuery(raw): RawQuery,
) -> Result<impl IntoResponse, ApiError> {
    let now = app.node.environment.clock.now();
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
    let criteria = compile(&app, query, grant.streams()).await?;

    let body = Admitted::new(&app, client, &criteria).await?.stream(move |search, body| {
        let mut report = |so_far| {
            write_json_line(&so_far, &mut body.buffer);
            body.flush();
        };
        let statistics =
            search.statistics(&criteria, breakdown, now, shows_progress.then_some(&mut report));
        write_json_line(&statistics, &mut body.buffer);
    });
    Ok((
        [(
            header::CONTENT_TYPE,
            if shows_progress { "application/x-ndjson" } else { "application/json" },
        )],
        body,
    ))
}
