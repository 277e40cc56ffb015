//! `/store/query`, as OK Log v0.3.2 serves it.

use std::io::Write;
use std::sync::Arc;
use std::time::Instant;

use axum::Extension;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::{Method, StatusCode};
use axum::response::{IntoResponse, Response};
use oklog_common::id::{IdRange, RecordId};
use oklog_common::query::{BadParameter, Page, Parameters, Query};
use oklog_common::record::Record;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_common::visible::Visible;

use super::error::ApiError;
use super::guard::Caller;
use super::parameters::parse;
use super::search::compile;
use super::streaming::Admitted;
use super::{App, Peer};

pub(super) async fn query(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    Extension(client): Extension<Peer>,
    method: Method,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let started = Instant::now();
    // Unknown parameters pass, as they did there.
    let mut parameters = parse(raw.as_deref())?;
    let span = TimeSpan {
        from: take_time(&mut parameters, "from")?,
        to: take_time(&mut parameters, "to")?,
    };
    let mut query = take_pattern(&mut parameters)?;
    query.range = IdRange::during(span);
    let criteria = compile(query.clone(), grant.streams()).await?;

    let admitted = Admitted::new(&app, client, &criteria)?;
    let snapshot = admitted.search.snapshot();
    let (extent, known_problems) = (
        if grant.is_limited() { Default::default() } else { snapshot.extent(query.range) },
        admitted.search.known_problems().len(),
    );
    let whole_seconds = |time: UnixMillis| format!("{:.0}", time.to_timestamp());
    let headers = [
        ("content-type", "text/plain; charset=utf-8".to_owned()),
        ("x-oklog-from", whole_seconds(span.from)),
        ("x-oklog-to", whole_seconds(span.to)),
        ("x-oklog-q", Visible::line(&query.patterns.main).to_string()),
        ("x-oklog-regex", query.patterns.regex.to_string()),
        ("x-oklog-nodes-queried", admitted.search.nodes_asked().to_string()),
        ("x-oklog-segments-queried", extent.segments.to_string()),
        ("x-oklog-error-count", known_problems.to_string()),
        ("x-oklog-max-data-set-size", extent.disk_bytes.to_string()),
        ("x-oklog-duration", format!("{:.3}ms", started.elapsed().as_secs_f64() * 1000.0)),
    ];
    let status = if known_problems == 0 { StatusCode::OK } else { StatusCode::PARTIAL_CONTENT };
    if method == Method::HEAD {
        return Ok((status, headers, Body::empty()).into_response());
    }
    let body = admitted.stream(move |search, body| {
        let summary = search.records(&criteria, Page::default(), &mut body.records(write_line));
        if summary.problems.len() > known_problems {
            body.abort();
        }
    });
    Ok((status, headers, body).into_response())
}

/// There, `regex` is on whenever it is present.
pub(super) fn take_pattern(parameters: &mut Parameters) -> Result<Query, BadParameter> {
    let mut query = Query::default();
    query.patterns.main = parameters.take("q")?.unwrap_or_default();
    query.patterns.regex = !parameters.take_all::<String>("regex")?.is_empty();
    Ok(query)
}

fn take_time(parameters: &mut Parameters, name: &'static str) -> Result<UnixMillis, BadParameter> {
    let text: String = parameters.take(name)?.unwrap_or_default();
    let from_id = text.parse().map(RecordId::time).ok();
    from_id.or_else(|| text.parse().map(UnixMillis::from_timestamp).ok()).ok_or_else(|| {
        BadParameter::new(
            name,
            format!("{text:?} is not a ULID or a time such as 2026-01-15T10:30:00Z"),
        )
    })
}

/// One line for each record, so the newlines of a joined one are spelled `\n`.
pub(super) fn write_line(record: &Record, out: &mut Vec<u8>) {
    // Writing to memory cannot fail.
    let _ = write!(out, "{} ", record.id);
    for (number, line) in record.text.split(|&byte| byte == b'\n').enumerate() {
        if number > 0 {
            out.extend_from_slice(br"\n");
        }
        out.extend_from_slice(line);
    }
    out.push(b'\n');
}
