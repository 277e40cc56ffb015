//! `/v1/streams`, and the routes that truncate and delete.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use jiff::tz::TimeZone;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::query::{BadParameter, Parameters, Query};
use oklog_common::record::write_json_line;
use oklog_common::source::Source;
use oklog_common::streams::Target;
use oklog_common::time_text::parse_time;

use super::admin::json;
use super::guard::Caller;
use super::parameters::{parse, required};
use super::search::compile;
use super::streaming::Admitted;
use super::{ApiError, App, Peer};
use crate::access::Grant;
use crate::truncation::{self, Markers};

pub(super) async fn list(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    Extension(client): Extension<Peer>,
    RawQuery(raw): RawQuery,
) -> Result<impl IntoResponse, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let mut query = Query::filter_from_parameters(&mut parameters)?;
    query.range = parameters.take_range(app.node.environment.clock.now())?.unwrap_or(IdRange::ALL);
    parameters.finish()?;
    let criteria = compile(&app, query, grant.streams()).await?;
    let body = Admitted::new(&app, client, &criteria)
        .await?
        .stream(move |search, body| write_json_line(&search.streams(&criteria), &mut body.buffer));
    Ok(([(header::CONTENT_TYPE, "application/json")], body))
}

pub(super) async fn truncate(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let before: String = required(&mut parameters, "before")?;
    let before = parse_time(&before, app.node.environment.clock.now(), &TimeZone::UTC);
    cut(&app, &grant, parameters, before.map_err(|error| BadParameter::new("before", error))?.first)
        .await
}

pub(super) async fn delete(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    cut(&app, &grant, parse(raw.as_deref())?, RecordId::MAX).await
}

async fn cut(
    app: &App,
    grant: &Grant,
    mut parameters: Parameters,
    before: RecordId,
) -> Result<Response, ApiError> {
    let target = Target::from_parameters(&mut parameters)?;
    let confirmed: Option<String> = parameters.take("confirm")?;
    parameters.finish()?;
    match &target {
        Target::Stream(stream) => {
            grant.check_source(&Source::new(stream.clone(), []).unwrap_or_default())?
        }
        Target::Namespace(_) if grant.is_limited() => {
            return Err(grant.excludes("a whole namespace").into());
        }
        Target::Namespace(_) => {}
    }
    if confirmed.as_deref() != Some(target.name()) {
        let problem = format!("this cannot be undone; to go ahead, add confirm={}", target.name());
        return Err(BadParameter::new("confirm", problem).into());
    }
    let what = if before == RecordId::MAX {
        format!("deleting {target}")
    } else {
        format!("truncating {target} before {before}")
    };
    tracing::info!("{what}");
    let truncated = truncation::truncate(&app.node, target, before).await;
    Ok(json(&truncated.map_err(|error| ApiError::unavailable(format!("{what}: {error:#}")))?))
}

/// Another node's markers come in, and all go back once they are synced.
pub(super) async fn exchange(
    State(app): State<Arc<App>>,
    body: Bytes,
) -> Result<Vec<u8>, ApiError> {
    let news = Markers::from_bytes(&body).map_err(ApiError::bad_request)?;
    let truncations = Arc::clone(&app.node.environment.truncations);
    let learn = move || truncations.learn(&news).map(|()| truncations.markers().to_bytes());
    tokio::task::spawn_blocking(learn).await?.map_err(ApiError::unavailable)
}
