//! `/metrics`, `/health`, `/ready`, and the timing of every request.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use oklog_common::metrics;

use super::Api;
use crate::base::metrics::RequestKind;
use crate::monitoring::health::Unhealthy;

pub(super) async fn metrics(State(api): State<Arc<Api>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], api.environment.metrics.render())
}

pub(super) async fn health(State(api): State<Arc<Api>>) -> Response {
    verdict(api.health.check_alive())
}

pub(super) async fn ready(State(api): State<Arc<Api>>) -> Response {
    verdict(api.health.check_ready())
}

fn verdict(checked: Result<(), Unhealthy>) -> Response {
    match checked {
        Err(cause) => (StatusCode::SERVICE_UNAVAILABLE, format!("{cause}\n")).into_response(),
        Ok(()) => "OK\n".into_response(),
    }
}

pub(super) async fn time_request(
    State(api): State<Arc<Api>>,
    route: MatchedPath,
    request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    // Labels come from fixed sets, so that no client can multiply the series.
    let mut methods = ["GET", "HEAD", "POST", "PUT"].into_iter();
    let method = methods.find(|&method| request.method() == method).unwrap_or("other");
    let mut response = next.run(request).await;
    // A browser must never interpret log text as HTML.
    response
        .headers_mut()
        .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));

    // OK Log's dashboards expect the `path` label without the route's prefix.
    let short =
        ["/store", "/ingest"].into_iter().find_map(|prefix| route.as_str().strip_prefix(prefix));
    let path = short.unwrap_or(route.as_str()).to_owned();
    let kind = RequestKind { method, path, status_code: response.status().as_u16() };
    let timings = &api.environment.metrics.request_seconds;
    timings.get_or_create(&kind).observe(started.elapsed().as_secs_f64());
    response
}
