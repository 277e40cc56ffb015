//! The routes for operators: status, repair, drain, forget, and the running searches.

use std::str::FromStr;
use std::sync::Arc;

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::response::Response;
use oklog_common::query::BadParameter;

use super::Api;
use super::error::ApiError;
use super::guard::Caller;
use super::parameters::parse;
use super::response::{JSON_LINES, json, json_line, with_type};
use crate::engine::rpc::{channel_body, required};
use crate::services::admin::RepairPlan;

pub(super) async fn status(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    parse(raw.as_deref())?.finish()?;
    Ok(json(&api.status.status(&grant).await))
}

/// Reads a route's one parameter.
fn only<T: FromStr<Err: ToString>>(
    raw: Option<String>,
    name: &'static str,
) -> Result<T, BadParameter> {
    let mut parameters = parse(raw.as_deref())?;
    let value = required(&mut parameters, name)?;
    parameters.finish().map(|()| value)
}

pub(super) async fn forget(
    State(api): State<Arc<Api>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    Ok(json(&api.admin.forget(&only::<String>(raw, "node")?)?))
}

pub(super) async fn repair(
    State(api): State<Arc<Api>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    parse(raw.as_deref())?.finish()?;
    Ok(stream_progress(&api, api.admin.plan_repair()?))
}

pub(super) async fn drain(
    State(api): State<Arc<Api>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    Ok(stream_progress(&api, api.admin.plan_drain(&only::<String>(raw, "node")?)?))
}

fn stream_progress(api: &Api, plan: RepairPlan) -> Response {
    let cancel = api.environment.shutdown.requests.child_token();
    let (sender, body) = channel_body(cancel.clone());
    tokio::spawn(cancel.run_until_cancelled_owned(async move {
        plan.run(|progress| sender.send(Ok(json_line(&progress).into()))).await
    }));
    with_type(JSON_LINES, body)
}

pub(super) async fn list_searches(
    State(api): State<Arc<Api>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    parse(raw.as_deref())?.finish()?;
    Ok(json(&api.searches.list().await))
}

pub(super) async fn cancel_search(
    State(api): State<Arc<Api>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    Ok(json(&api.searches.cancel(only(raw, "id")?).await.map_err(ApiError::bad_request)?))
}
