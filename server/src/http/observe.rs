//! `/metrics`, `/health`, `/ready`, and the timing of every request.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use oklog_common::metrics;

use super::App;
use crate::metrics::RequestKind;

pub(super) async fn metrics(State(app): State<Arc<App>>) -> impl IntoResponse {
    ([(header::CONTENT_TYPE, metrics::CONTENT_TYPE)], app.node.environment.metrics.render())
}

pub(super) async fn health(State(app): State<Arc<App>>) -> Response {
    verdict(app.node.sickness())
}

pub(super) async fn ready(State(app): State<Arc<App>>) -> Response {
    let stopping = app.closing_intake.is_cancelled().then(|| "it is stopping".to_owned());
    verdict(stopping.or_else(|| app.node.unreadiness()))
}

fn verdict(problem: Option<String>) -> Response {
    match problem {
        Some(problem) => (StatusCode::SERVICE_UNAVAILABLE, problem + "\n").into_response(),
        None => "OK\n".into_response(),
    }
}

pub(super) async fn time_request(
    State(app): State<Arc<App>>,
    route: MatchedPath,
    request: Request,
    next: Next,
) -> Response {
    let started = Instant::now();
    // Labels come from fixed sets, so that no client can multiply the series.
    let mut methods = ["GET", "HEAD", "POST", "PUT"].into_iter();
    let method = methods.find(|&method| request.method() == method).unwrap_or("other");
    let mut response = next.run(request).await;
    // Log text must never be taken for a page.
    response
        .headers_mut()
        .insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));

    // OK Log's dashboards know its routes without their prefix.
    let short =
        ["/store", "/ingest"].into_iter().find_map(|prefix| route.as_str().strip_prefix(prefix));
    let path = short.unwrap_or(route.as_str()).to_owned();
    let kind = RequestKind { method, path, status_code: response.status().as_u16() };
    let timings = &app.node.environment.metrics.request_seconds;
    timings.get_or_create(&kind).observe(started.elapsed().as_secs_f64());
    response
}
