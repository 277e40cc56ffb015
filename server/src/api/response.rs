//! The forms of response that several routes share.

use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use oklog_common::record::write_json_line;
use serde::Serialize;

pub(super) const JSON: &str = "application/json";
pub(super) const JSON_LINES: &str = "application/x-ndjson";

pub(super) fn json_line(value: &impl Serialize) -> Vec<u8> {
    let mut line = Vec::new();
    write_json_line(value, &mut line);
    line
}

pub(super) fn json(value: &impl Serialize) -> Response {
    with_type(JSON, json_line(value).into())
}

pub(super) fn with_type(content_type: &'static str, body: Body) -> Response {
    ([(header::CONTENT_TYPE, content_type)], body).into_response()
}

/// Builds a response that never ends, with headers that forbid proxies to cache or buffer it.
pub(super) fn endless(content_type: &'static str, body: Body) -> Response {
    let headers =
        [(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "no-cache, no-transform")];
    // This header turns off nginx's response buffering.
    (headers, [("x-accel-buffering", "no")], body).into_response()
}
