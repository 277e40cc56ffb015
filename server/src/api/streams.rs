//! `/v1/streams`, and the routes that truncate and delete.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::response::Response;
use jiff::tz::TimeZone;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::query::{BadParameter, Parameters, Query};
use oklog_common::record::write_json_line;
use oklog_common::streams::Target;
use oklog_common::time_text::parse_time;

use super::Api;
use super::connection::ClientAddress;
use super::error::ApiError;
use super::guard::Caller;
use super::parameters::parse;
use super::response::{JSON, json, with_type};
use crate::base::access::Grant;
use crate::engine::rpc::required;

pub(super) async fn list(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    Extension(ClientAddress(client)): Extension<ClientAddress>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let mut query = Query::filter_from_parameters(&mut parameters)?;
    query.range = parameters.take_range(api.now())?.unwrap_or(IdRange::ALL);
    parameters.finish()?;
    let (search, criteria) = api.query.start_for(client, &grant, query).await?;
    let body = api.query.stream(search, move |search, body| {
        write_json_line(&search.streams(&criteria), &mut body.buffer)
    });
    Ok(with_type(JSON, body))
}

pub(super) async fn truncate(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let before: String = required(&mut parameters, "before")?;
    let before = parse_time(&before, api.now(), &TimeZone::UTC);
    truncate_before(
        &api,
        &grant,
        parameters,
        before.map_err(|error| BadParameter::new("before", error))?.first,
    )
    .await
}

pub(super) async fn delete(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    truncate_before(&api, &grant, parse(raw.as_deref())?, RecordId::MAX).await
}

async fn truncate_before(
    api: &Api,
    grant: &Grant,
    mut parameters: Parameters,
    before: RecordId,
) -> Result<Response, ApiError> {
    let target = Target::from_parameters(&mut parameters)?;
    let confirmed: Option<String> = parameters.take("confirm")?;
    parameters.finish()?;
    grant.check_target(&target)?;
    if confirmed.as_deref() != Some(target.name()) {
        let problem = format!("this cannot be undone; to go ahead, add confirm={}", target.name());
        return Err(BadParameter::new("confirm", problem).into());
    }
    Ok(json(&api.truncator.truncate(target, before).await.map_err(ApiError::unavailable)?))
}
