//! `POST /loki/api/v1/push` and `POST /v1/logs`.

use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::{RawQuery, Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use oklog_common::api::Mode;

use super::Api;
use super::error::ApiError;
use super::guard::Caller;
use super::parameters::{content_encoding, parse};
use crate::base::access::Grant;
use crate::flow::intake::{
    MAX_BODY_BYTES, PushProtocol, PushRequest, RefusedRecords, Syntax, otlp_failure, otlp_success,
};

const TENANT_HEADER: &str = "x-scope-orgid";

/// Stores the records that are within the validity window. As Loki does, this answers 400 if any
/// record was outside the window.
pub(super) async fn loki(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let RefusedRecords { records, reason } =
        store(&api, grant, PushProtocol::Loki, query, headers, body).await?;
    reason.map_or(Ok(StatusCode::NO_CONTENT), |reason| {
        Err(ApiError::bad_request(format!(
            "{records} records were refused, and the others stored: {reason}"
        )))
    })
}

pub(super) async fn otlp(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, ApiError> {
    let syntax = syntax_of(&headers);
    let RefusedRecords { records, reason } =
        store(&api, grant, PushProtocol::Otlp, query, headers, body).await?;
    Ok(([(header::CONTENT_TYPE, content_type(syntax))], otlp_success(syntax, records, reason))
        .into_response())
}

/// Rewrites every error response in OTLP's format, including those from the guard.
pub(super) async fn format_otlp_error(request: Request, next: Next) -> Response {
    let syntax = syntax_of(request.headers());
    let response = next.run(request).await;
    if response.status().is_success() {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let reason = axum::body::to_bytes(body, MAX_BODY_BYTES).await.unwrap_or_default();
    head.headers.remove(header::CONTENT_LENGTH);
    head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type(syntax)));
    (head, otlp_failure(syntax, String::from_utf8_lossy(reason.trim_ascii()).into_owned()))
        .into_response()
}

fn syntax_of(headers: &HeaderMap) -> Syntax {
    let given =
        headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes().to_ascii_lowercase());
    if given.is_some_and(|given| given.starts_with(b"application/json")) {
        Syntax::Json
    } else {
        Syntax::Protobuf
    }
}

fn content_type(syntax: Syntax) -> &'static str {
    match syntax {
        Syntax::Protobuf => "application/x-protobuf",
        Syntax::Json => "application/json",
    }
}

async fn store(
    api: &Api,
    grant: Arc<Grant>,
    protocol: PushProtocol,
    query: Option<String>,
    headers: HeaderMap,
    body: Body,
) -> Result<RefusedRecords, ApiError> {
    let mut parameters = parse(query.as_deref())?;
    let (stream, mode) =
        (parameters.take("stream")?, parameters.take("mode")?.unwrap_or(Mode::Fast));
    parameters.finish()?;
    let intake = api.intake()?;
    let tenant = headers
        .get(TENANT_HEADER)
        .map(|value| String::from_utf8_lossy(value.as_bytes()).parse())
        .transpose();
    let tenant =
        tenant.map_err(|error| ApiError::bad_request(format!("header X-Scope-OrgID: {error}")))?;
    let (syntax, encoding) = (syntax_of(&headers), content_encoding(&headers));
    Ok(intake
        .take_push(grant, PushRequest { protocol, syntax, encoding, tenant, stream, mode, body })
        .await?)
}
