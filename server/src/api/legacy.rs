//! `/store/query`, as OK Log v0.3.2 serves it.

use std::io::Write;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Extension;
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use oklog_common::id::{IdRange, RecordId};
use oklog_common::query::{BadParameter, Page, Parameters, Query};
use oklog_common::record::Record;
use oklog_common::time::{Clock, SystemClock, TimeSpan, UnixMillis};
use oklog_common::visible::Visible;
use tokio::sync::oneshot;

use super::Api;
use super::connection::ClientAddress;
use super::error::ApiError;
use super::guard::Caller;
use super::parameters::parse;
use crate::engine::scan::{Criteria, Extent};
use crate::services::query::{AnswerSink, BodyWriter, Search};

const MAX_HELD_BYTES: usize = 1 << 20;
const MAX_HOLD: Duration = Duration::from_secs(10);

pub(super) async fn query(
    State(api): State<Arc<Api>>,
    Extension(grant): Caller,
    Extension(ClientAddress(client)): Extension<ClientAddress>,
    method: Method,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let started = Instant::now();
    // Unknown parameters are ignored, as OK Log ignores them.
    let mut parameters = parse(raw.as_deref())?;
    let span = TimeSpan {
        from: take_time(&mut parameters, "from")?,
        to: take_time(&mut parameters, "to")?,
    };
    let mut query = take_pattern(&mut parameters)?;
    query.range = IdRange::during(span);
    let (search, criteria) = api.query.start_for(client, &grant, query.clone()).await?;
    let extent = match grant.is_limited() {
        true => Extent::default(),
        false => search.extent(query.range),
    };
    let nodes = search.nodes_asked();
    let (verdict, problems) = oneshot::channel();
    let body = api.query.stream(search, move |search, body| match method {
        Method::HEAD => _ = verdict.send(search.probe_nodes().len()),
        _ => answer(search, &criteria, body, verdict),
    });
    let problems =
        problems.await.map_err(|_| ApiError::unavailable("the search met a bug in oklog"))?;

    let whole_seconds = |time: UnixMillis| format!("{:.0}", time.to_timestamp());
    let headers = [
        ("content-type", "text/plain; charset=utf-8".to_owned()),
        ("x-oklog-from", whole_seconds(span.from)),
        ("x-oklog-to", whole_seconds(span.to)),
        ("x-oklog-q", Visible::line(&query.patterns.main).to_string()),
        ("x-oklog-regex", query.patterns.regex.to_string()),
        ("x-oklog-nodes-queried", nodes.to_string()),
        ("x-oklog-segments-queried", extent.segments.to_string()),
        ("x-oklog-error-count", problems.to_string()),
        ("x-oklog-max-data-set-size", extent.disk_bytes.to_string()),
        ("x-oklog-duration", format!("{:.3}ms", started.elapsed().as_secs_f64() * 1000.0)),
    ];
    // The values are passed as bytes, because they may not be ASCII.
    let headers = headers.into_iter().filter_map(|(name, value)| {
        Some((HeaderName::from_static(name), HeaderValue::from_bytes(value.as_bytes()).ok()?))
    });
    let status = if problems == 0 { StatusCode::OK } else { StatusCode::PARTIAL_CONTENT };
    Ok((status, HeaderMap::from_iter(headers), body).into_response())
}

/// Writes the matches to `body`, and sends `verdict` the number of problems, which decides the
/// response's status and headers.
fn answer(
    search: &Search,
    criteria: &Arc<Criteria>,
    body: &mut BodyWriter,
    verdict: oneshot::Sender<usize>,
) {
    let mut sink = HeldBack {
        search,
        body,
        since: Instant::now(),
        verdict: Some(verdict),
        is_told_partial: false,
    };
    let problems = search.records(criteria, Page::default(), &mut sink).problems;
    match (sink.verdict, problems.first()) {
        (Some(verdict), _) => _ = verdict.send(problems.len()),
        (None, Some(problem)) if !sink.is_told_partial => {
            write_notice(&format!("the answer is partial: {problem}"), &mut body.buffer);
            body.abort();
        }
        (None, _) => {}
    }
}

/// A sink that delays the response's status until the search ends, because OK Log's client learns
/// of a partial answer only from the status. A large or slow answer is released earlier.
struct HeldBack<'a> {
    search: &'a Search,
    body: &'a mut BodyWriter,
    since: Instant,
    verdict: Option<oneshot::Sender<usize>>,
    is_told_partial: bool,
}

impl HeldBack<'_> {
    fn release(&mut self) {
        if let Some(verdict) = self.verdict.take() {
            let problems = self.search.known_problems().len();
            self.is_told_partial = problems > 0;
            // This fails only if the client has left, and then the search is cancelled anyway.
            let _ = verdict.send(problems);
        }
    }
}

impl AnswerSink for HeldBack<'_> {
    fn record(&mut self, record: Record) {
        if self.verdict.is_none() {
            return self.body.records(write_line).record(record);
        }
        write_line(&record, &mut self.body.buffer);
        if self.body.buffer.len() >= MAX_HELD_BYTES {
            self.release();
        }
    }

    fn waiting(&mut self) {
        if self.since.elapsed() >= MAX_HOLD {
            self.release();
        }
        if self.verdict.is_none() {
            self.body.records(write_line).waiting();
        }
    }
}

/// Parses `q` and `regex`. As in OK Log, `regex` is on whenever it is present, whatever its value.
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

/// Writes a notice in the form of a record, because OK Log's client can show nothing else.
pub(super) fn write_notice(notice: &str, out: &mut Vec<u8>) {
    let (id, text) = (RecordId::unique_at(SystemClock.now()), format!("oklog: {notice}"));
    write_line(&Record::new(id, Arc::default(), text.into()), out);
}

/// Writes a record as one line. The newlines in a multi-line record are escaped as `\n`.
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
