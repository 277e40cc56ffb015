//! `GET /v1/tail` and `GET /store/stream`: stored records if asked, then live ones without end.

use std::io;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use oklog_common::api::{HEARTBEAT_INTERVAL, TailLine};
use oklog_common::id::RecordId;
use oklog_common::query::{Page, Parameters, Past, Query, Take};
use oklog_common::record::{Record, write_json_line};
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use super::error::ApiError;
use super::guard::Caller;
use super::search::compile;
use super::streaming::{Admitted, channel_body};
use super::{App, MAX_TAILS, legacy};
use crate::access::Grant;
use crate::live::{Position, Relay, Subscriber, Update};
use crate::metrics::Counted;
use crate::search::Cancel;

/// Turns an update into bytes. The flag asks for some even if there is no news.
type Render = fn(&App, &Update, bool, &mut Vec<u8>);

pub(super) async fn tail(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = Parameters::parse(&raw.unwrap_or_default())?;
    let mut query = Query::filter_from_parameters(&mut parameters)?;
    let past = Past::from_parameters(&mut parameters, app.node.environment.clock.now())?;
    let resume: Option<Position> = parameters.take("resume")?;
    parameters.finish()?;
    let mut page = None;
    if let Past::Range { range, last } = past {
        query.range = range;
        page = Some(Page::new(last.map_or(Take::All, Take::Newest), 0));
    }
    let body = subscribe(app, grant, query, page, resume, write_json).await?;
    Ok(respond("application/x-ndjson", body))
}

pub(super) async fn legacy_stream(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let query = legacy::take_pattern(&mut Parameters::parse(&raw.unwrap_or_default())?)?;
    Ok(respond(
        "text/plain; charset=utf-8",
        subscribe(app, grant, query, None, None, write_legacy).await?,
    ))
}

fn respond(content_type: &'static str, body: Body) -> Response {
    let headers =
        [(header::CONTENT_TYPE, content_type), (header::CACHE_CONTROL, "no-cache, no-transform")];
    // The last keeps nginx from holding lines back.
    (headers, [("x-accel-buffering", "no")], body).into_response()
}

async fn subscribe(
    app: Arc<App>,
    grant: Arc<Grant>,
    query: Query,
    page: Option<Page>,
    resume: Option<Position>,
    render: Render,
) -> Result<Body, ApiError> {
    let criteria = compile(query, grant.streams()).await?;
    let permit = Arc::clone(&app.tail_permits).try_acquire_owned();
    let permit = permit.map_err(|_| {
        ApiError::unavailable(format!("{MAX_TAILS} tails are open, which is the limit"))
    })?;
    let cancel = Cancel::under(&app.stopping);
    // The live records start before the snapshot is taken, so nothing falls between the two.
    let ring = &app.node.relay.ring;
    let mut subscriber = Subscriber::new(
        Arc::clone(ring),
        Arc::clone(&criteria),
        resume.unwrap_or_else(|| ring.end()),
    );
    Relay::attach(&app.node).await;
    let stored = page
        .map(|page| Ok::<_, ApiError>((Admitted::with_cancel(&app, cancel.clone())?, page)))
        .transpose()?;

    let (sender, body) = channel_body(cancel.token.clone());
    let counted = Counted::new(&app.node.environment.metrics.tails);
    let work = async move {
        let _held = (permit, counted);
        if let Some((admitted, page)) = stored {
            let mut writer = admitted.writer(sender.clone());
            let give_stored = move || {
                let write = |record: &Record, out: &mut Vec<u8>| {
                    subscriber.note_given(record);
                    record.write_json(out);
                };
                let summary = admitted.search.records(&criteria, page, &mut writer.records(write));
                if !admitted.search.is_cancelled() {
                    write_json_line(
                        &TailLine { summary: Some(summary), ..TailLine::default() },
                        &mut writer.buffer,
                    );
                }
                drop(admitted);
                writer.flush();
                subscriber
            };
            subscriber = spawn_blocking(give_stored).await.ok()?;
        }
        follow(app, &grant, subscriber, &sender, render).await
    };
    tokio::spawn(cancel.token.run_until_cancelled_owned(work));
    Ok(body)
}

/// Runs until the client leaves, stops reading, or loses its token.
async fn follow(
    app: Arc<App>,
    grant: &Grant,
    mut subscriber: Subscriber,
    sender: &mpsc::Sender<io::Result<Bytes>>,
    render: Render,
) -> Option<()> {
    let mut sent_at: Option<Instant> = None;
    loop {
        app.node.access.still_grants(grant).then_some(())?;
        let is_heartbeat_due = sent_at.is_none_or(|at| at.elapsed() >= HEARTBEAT_INTERVAL);
        let permit = app.tail_scan_permits.acquire().await;
        let renderer = Arc::clone(&app);
        let bytes;
        (subscriber, bytes) = spawn_blocking(move || {
            let (update, mut bytes) = (subscriber.update(), Vec::new());
            if update.gap.is_some() {
                renderer.node.environment.metrics.tail_gaps.inc();
            }
            render(&renderer, &update, is_heartbeat_due, &mut bytes);
            (subscriber, bytes)
        })
        .await
        .ok()?;
        drop(permit);
        if is_heartbeat_due || !bytes.is_empty() {
            sender.send_timeout(Ok(bytes.into()), app.node.limits.idle).await.ok()?;
            sent_at = Some(Instant::now());
        }
        let quiet_for = sent_at.map(|at| at.elapsed()).unwrap_or_default();
        let _ = timeout(HEARTBEAT_INTERVAL.saturating_sub(quiet_for), subscriber.wait()).await;
    }
}

fn write_json(_: &App, update: &Update, is_heartbeat_due: bool, out: &mut Vec<u8>) {
    if update.gap.is_some() {
        write_json_line(&TailLine { gap: update.gap, ..TailLine::default() }, out);
    }
    update.records.iter().for_each(|record| record.write_json(out));
    if is_heartbeat_due || !out.is_empty() {
        write_json_line(
            &TailLine { position: Some(update.position.to_string()), ..TailLine::default() },
            out,
        );
    }
}

/// OK Log's clients know only records, so a gap is told as one, and there are no heartbeats.
fn write_legacy(app: &App, update: &Update, _: bool, out: &mut Vec<u8>) {
    if let Some(gap) = update.gap {
        let id = RecordId::unique_at(app.node.environment.clock.now());
        legacy::write_line(
            &Record::new(id, Arc::default(), format!("oklog: {gap}").into_bytes()),
            out,
        );
    }
    update.records.iter().for_each(|record| legacy::write_line(record, out));
}
