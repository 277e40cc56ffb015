//! `POST /v1/ingest`: plain lines of any length, stored as they arrive.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::HeaderMap;
use axum::{Extension, Json};
use oklog_common::api::{Acknowledgement, Mode};
use oklog_common::query::BadParameter;
use oklog_common::source::{Label, Source};

use super::Api;
use super::connection::ClientAddress;
use super::error::ApiError;
use super::guard::Caller;
use super::parameters::{content_encoding, parse};
use crate::flow::intake::LineRequest;

pub(super) async fn ingest(
    State(api): State<Arc<Api>>,
    Extension(ClientAddress(client)): Extension<ClientAddress>,
    Extension(grant): Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Acknowledgement>, ApiError> {
    let mut parameters = parse(query.as_deref())?;
    let stream = parameters.take("stream")?.unwrap_or_default();
    let mode = parameters.take("mode")?.unwrap_or(Mode::Fast);
    let host = Label::new("host", &client.ip().to_canonical().to_string());
    let labels = host.into_iter().chain(parameters.take_all("label")?);
    let source = Source::new(stream, labels).map_err(|error| BadParameter::new("label", error))?;
    parameters.finish()?;
    let request = LineRequest { source, mode, encoding: content_encoding(&headers), body };
    Ok(Json(api.intake()?.take_lines(grant, request).await?))
}
