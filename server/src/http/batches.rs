//! `POST /v1/batches`: one frame from an agent.

use std::cell::Cell;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use oklog_common::api::{Acknowledgement, CLOCK_HEADER, MODE_HEADER, Mode};
use oklog_common::frame::{Batch, Frame, FrameError, MAX_FRAME_BYTES};
use oklog_common::time::UnixMillis;

use super::admin::json;
use super::body::WholeBody;
use super::error::ApiError;
use super::guard::Caller;
use super::{App, DefaultMode, Gate};

/// An overloaded ingester says so to this share of the batches, so that its agents leave a few at a time.
const SHED_ONE_IN: u8 = 8;

thread_local! {
    static TEXT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) async fn accept(
    State(app): State<Arc<App>>,
    Extension(DefaultMode(default_mode)): Extension<DefaultMode>,
    Extension(grant): Caller,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, ApiError> {
    let mode: Mode = match headers.get(MODE_HEADER) {
        None => default_mode,
        Some(value) => String::from_utf8_lossy(value.as_bytes())
            .parse()
            .map_err(|error| ApiError::bad_request(format!("header {MODE_HEADER}: {error}")))?,
    };
    let WholeBody { bytes, memory: body_memory } = app.read_whole(body, MAX_FRAME_BYTES).await?;
    let mut acknowledgement = Acknowledgement::default();
    let ingester = Arc::clone(app.ingester()?);
    acknowledgement.node = ingester.node();
    if bytes.is_empty() {
        // Agents probe with an empty body.
        return Ok(json(&acknowledgement));
    }

    let frame = Frame::parse(bytes).map_err(|error| refuse(&app, error))?;
    // Applying topics or the validity window makes a second copy of the text.
    let memory = app.node.memory.decoding.reserve_or_refuse(2 * frame.header().body_len()).await?;
    let permit = app.intake_permits.acquire().await;
    let writer = Arc::clone(&app);
    let sent_at = headers
        .get(CLOCK_HEADER)
        .and_then(|value| value.to_str().ok()?.parse().ok())
        .map(UnixMillis::new);
    let (screened, receipt) = tokio::task::spawn_blocking(move || {
        let _held_until_written = (body_memory, memory);
        let (frame, batch) = validate(frame).map_err(|error| refuse(&writer, error))?;
        let gate = Gate::for_request(Arc::clone(&writer), grant);
        // With too many topics for one frame, it is kept as it came.
        let routed = ingester
            .apply_topics(&frame, &batch, &gate)
            .and_then(|routed| validate(Frame::parse(routed.bytes().clone()).ok()?).ok());
        let (frame, batch) = routed.unwrap_or((frame, batch));
        gate.admit_all(batch.sources.iter().map(Arc::as_ref))?;
        writer.check_rates(batch.sources.iter().map(Arc::as_ref))?;
        ingester.rates.charge_batch(&batch);
        ingester.skew.observe(&batch, sent_at, writer.node.environment.clock.now());
        let screened = ingester.screen(frame, &batch);
        TEXT.set(batch.entries.into_text());
        let receipt = screened.frame.as_ref().map(|frame| ingester.append(frame, mode));
        let receipt = receipt.transpose().map_err(ApiError::cannot_write)?;
        if receipt.is_some() {
            gate.keep_sources();
        }
        Ok::<_, ApiError>((screened, receipt))
    })
    .await??;
    drop(permit);
    acknowledgement.records = screened.frame.map_or(0, |frame| frame.header().records.into());
    if let Some(receipt) = receipt {
        receipt.wait().await.map_err(ApiError::cannot_write)?;
    }

    (acknowledgement.refused, acknowledgement.refusal) = (screened.refused, screened.reason);
    acknowledgement.overloaded = app.node.cluster.is_shedding() && fastrand::u8(..SHED_ONE_IN) == 0;
    Ok(json(&acknowledgement))
}

/// Decodes it in full: whatever is accepted here, the store must be able to read.
fn validate(frame: Frame) -> Result<(Frame, Batch), FrameError> {
    let batch = frame.decode_into(TEXT.take())?;
    Ok((frame, batch))
}

fn refuse(app: &App, error: FrameError) -> ApiError {
    if let FrameError::Malformed(_) = error {
        app.node.environment.metrics.refused_batches.inc();
        return ApiError::new(StatusCode::UNPROCESSABLE_ENTITY, error)
            .with_note("none of it was stored; plain lines go to /v1/ingest");
    }
    ApiError::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error)
}
