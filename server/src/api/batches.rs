//! `POST /v1/batches`: one frame from an agent.

use std::borrow::Cow;
use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::response::Response;
use oklog_common::api::{CLOCK_HEADER, MODE_HEADER, Mode};
use oklog_common::frame::MAX_FRAME_BYTES;
use oklog_common::receipt::{RECEIPT_HEADER, RESEND_PREFIX, STREAM_HEADER};
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;

use super::error::ApiError;
use super::guard::Caller;
use super::response::json;
use super::{Api, DefaultMode};
use crate::flow::intake::Delivery;

fn parse_header<T: FromStr<Err: Display>>(name: &str, text: &str) -> Result<T, ApiError> {
    text.parse().map_err(|error| ApiError::bad_request(format!("header {name}: {error}")))
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<Cow<'a, str>> {
    headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()))
}

fn parse_delivery(headers: &HeaderMap, default_mode: Mode) -> Result<Delivery, ApiError> {
    let mode = header(headers, MODE_HEADER);
    let resend_mode = mode.as_deref().and_then(|mode| mode.strip_prefix(RESEND_PREFIX));
    let receipt = header(headers, RECEIPT_HEADER).unwrap_or_default();
    Ok(Delivery {
        mode: match resend_mode.or(mode.as_deref()) {
            None => default_mode,
            Some("") if resend_mode.is_some() => default_mode,
            Some(mode) => parse_header(MODE_HEADER, mode)?,
        },
        resent: resend_mode.map(|_| parse_header(RECEIPT_HEADER, &receipt)).transpose()?,
        sent_at: header(headers, CLOCK_HEADER)
            .and_then(|millis| millis.parse().ok().map(UnixMillis::new)),
    })
}

pub(super) async fn accept(
    State(api): State<Arc<Api>>,
    Extension(DefaultMode(default_mode)): Extension<DefaultMode>,
    Extension(grant): Caller,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, ApiError> {
    let delivery = parse_delivery(&headers, default_mode)?;
    let body = api.bodies.read_whole(body, MAX_FRAME_BYTES).await?;
    let intake = api.intake()?;
    if !body.bytes.is_empty() {
        return Ok(json(&intake.take_batch(grant, delivery, body).await?));
    }
    // An empty body is an agent's probe for an ingester. Its headers may also ask whether the token
    // may write to some streams, and what became of a receipt.
    for stream in headers.get_all(STREAM_HEADER) {
        let stream = parse_header(STREAM_HEADER, &String::from_utf8_lossy(stream.as_bytes()))?;
        grant.check_source(&Source::default().in_stream(stream))?;
    }
    let oldest = header(&headers, RECEIPT_HEADER).map(|text| parse_header(RECEIPT_HEADER, &text));
    Ok(json(&intake.answer_probe(oldest.transpose()?).await))
}
