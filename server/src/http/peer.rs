//! The routes that nodes call on each other. `docs/cluster.md` lists them.
//!
//! Unknown parameters pass on these routes, so that releases can mix. A request whose
//! meaning would change without one names the ability that it needs in `must`.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use oklog_common::id::RecordId;
use oklog_common::receipt::Custody;
use oklog_common::time::{TimeSpan, UnixMillis};
use tokio::task::spawn_blocking;

use super::App;
use super::error::ApiError;
use super::parameters::{parse, required};
use super::streaming::channel_body;
use crate::alerts::Report;
use crate::arrival::SpanText;
use crate::cluster;
use crate::cluster::wire::with_heartbeats;
use crate::ingest::{SEGMENT_HEADER, SegmentId};
use crate::live::{Bookmark, Relay};
use crate::reader::{Frontier, Vouched};
use crate::repair::{Challenge, Offer, Stock};
use crate::resend::Reserved;
use crate::store::{Store, file_chunks};

const BOOKMARK_INTERVAL: Duration = Duration::from_secs(1);

type Answer = Result<Response, ApiError>;

pub(super) async fn next(State(app): State<Arc<App>>, RawQuery(raw): RawQuery) -> Answer {
    let window = parse(raw.as_deref())?.take("window")?.map(|SpanText(span)| span);
    let ingester = Arc::clone(app.ingester()?);
    if app.node.cluster.owes_introduction() {
        return Ok(StatusCode::NO_CONTENT.into_response());
    }
    spawn_blocking(move || {
        let Some(view) = ingester.claim(window) else {
            return Ok(StatusCode::NO_CONTENT.into_response());
        };
        let id = view.segment.id;
        let file = view
            .segment
            .open()
            .inspect_err(|_| ingester.release(&[id]))
            .map_err(ApiError::unavailable)?;
        Ok(([(SEGMENT_HEADER, id.to_string())], Body::from_stream(file_chunks(file, view.size)))
            .into_response())
    })
    .await?
}

pub(super) async fn commit(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<(), ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let (id, ingester): (SegmentId, _) =
        (required(&mut parameters, "id")?, Arc::clone(app.ingester()?));
    if parameters.take_switch("damaged")? {
        ingester.note_damaged(id);
    }
    Ok(spawn_blocking(move || ingester.commit(&[id])).await?)
}

pub(super) async fn failed(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<(), ApiError> {
    let (id, ingester): (SegmentId, _) =
        (required(&mut parse(raw.as_deref())?, "id")?, Arc::clone(app.ingester()?));
    Ok(spawn_blocking(move || ingester.release(&[id])).await?)
}

pub(super) async fn batches(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Body, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let ring = Arc::clone(app.ingester()?.own_ring());
    let start = if parameters.take_switch("oldest")? { ring.start() } else { ring.end() };
    let mut bookmark = parameters.take::<Bookmark>("resume")?.unwrap_or(start);
    let cancel = app.stopping.child_token();
    let (sender, body) = channel_body(cancel.clone());
    tokio::spawn(cancel.run_until_cancelled_owned(async move {
        while sender.send(Ok(Relay::messages_since(&ring, &mut bookmark).into())).await.is_ok() {
            // Also with no batch, the bookmark tells how far the time has come.
            let _ = tokio::time::timeout(BOOKMARK_INTERVAL, ring.wait_past(bookmark)).await;
        }
    }));
    Ok(with_heartbeats(body))
}

pub(super) async fn vouch(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Json<Vouched>, ApiError> {
    let wanted = UnixMillis::new(required(&mut parse(raw.as_deref())?, "wanted")?);
    Frontier::vouch(&app.node, wanted).await.map(Json).map_err(ApiError::unavailable)
}

pub(super) async fn welcome(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Json<cluster::Welcome>, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let (newcomer, run) = (required(&mut parameters, "node")?, parameters.take("run")?);
    Ok(Json(cluster::welcome(&app.node, newcomer, run).await))
}

pub(super) async fn custody(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Json<Custody>, ApiError> {
    let oldest = required(&mut parse(raw.as_deref())?, "receipt")?;
    Ok(Json(app.ingester()?.custody_since(oldest)))
}

pub(super) async fn reserve(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Json<Reserved>, ApiError> {
    Ok(Json(Reserved::at(&app.node, required(&mut parse(raw.as_deref())?, "end")?)))
}

pub(super) async fn release() -> Json<cluster::Release> {
    Json(cluster::Release::own())
}

pub(super) async fn replicate(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
    body: Body,
) -> Result<(), ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let (name, copies): (RecordId, usize) =
        (required(&mut parameters, "name")?, required(&mut parameters, "copies")?);
    let store = Arc::clone(app.store()?);
    if store.is_draining() {
        return Err(ApiError::unavailable("this store is being drained"));
    }
    let noting = Arc::clone(&store);
    if spawn_blocking(move || noting.note_copies(copies.max(1)))
        .await?
        .map_err(ApiError::unavailable)?
    {
        app.node.cluster.announce();
    }
    store
        .receive(name, body.into_data_stream())
        .await
        .map_err(|error| ApiError::unavailable(format!("{error:#}")))
}

pub(super) async fn inventory(app: State<Arc<App>>, raw: RawQuery) -> Result<Vec<u8>, ApiError> {
    let sealed =
        parse(raw.0.as_deref())?.take("sealed")?.map_or(TimeSpan::ALL, |SpanText(span)| span);
    about_arrivals(app, raw, move |store, arrivals| Stock::encode_of(store, arrivals, sealed)).await
}

pub(super) async fn offers(app: State<Arc<App>>, raw: RawQuery) -> Result<Vec<u8>, ApiError> {
    about_arrivals(app, raw, Offer::encode_all).await
}

pub(super) async fn prove(State(app): State<Arc<App>>, body: Body) -> Result<Vec<u8>, ApiError> {
    let store = Arc::clone(app.store()?);
    let body = axum::body::to_bytes(body, Challenge::MAX_BYTES).await;
    let challenge =
        Challenge::decode(&body.map_err(ApiError::bad_request)?).map_err(ApiError::bad_request)?;
    challenge.answer(&app.node, store).await.map_err(ApiError::unavailable)
}

pub(super) async fn queue_repair(State(app): State<Arc<App>>) {
    app.node.repairer.request();
}

pub(super) async fn alerts(State(app): State<Arc<App>>) -> Json<Vec<Report>> {
    Json(app.node.alerts.reports(&app.node))
}

pub(super) async fn notes(State(app): State<Arc<App>>) -> Json<Vec<String>> {
    Json(app.notes())
}

async fn about_arrivals(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
    answer: impl FnOnce(&Store, TimeSpan) -> Vec<u8> + Send + 'static,
) -> Result<Vec<u8>, ApiError> {
    let (SpanText(arrivals), store) =
        (required(&mut parse(raw.as_deref())?, "arrivals")?, Arc::clone(app.store()?));
    Ok(spawn_blocking(move || answer(&store, arrivals)).await?)
}

pub(super) async fn segment(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Body, ApiError> {
    let name: RecordId = required(&mut parse(raw.as_deref())?, "name")?;
    let catalog = app.node.catalog();
    let segment = catalog
        .segments
        .iter()
        .find(|segment| segment.name() == Some(name) && !segment.is_damaged());
    let segment = segment.ok_or_else(|| {
        ApiError::new(StatusCode::NOT_FOUND, "this store has no whole segment of that name")
    })?;
    let file = segment.open_file().map_err(ApiError::unavailable)?;
    Ok(Body::from_stream(file_chunks(file, segment.size)))
}
