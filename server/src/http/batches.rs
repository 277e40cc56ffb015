//! `POST /v1/batches`: one frame from an agent.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt::Display;
use std::str::FromStr;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::response::Response;
use oklog_common::api::{Acknowledgement, CLOCK_HEADER, MODE_HEADER, Mode};
use oklog_common::frame::{Batch, Frame, FrameError, MAX_FRAME_BYTES};
use oklog_common::receipt::{Custody, RECEIPT_HEADER, RESEND_PREFIX, Receipt, STREAM_HEADER};
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;

use super::admin::json;
use super::body::WholeBody;
use super::error::ApiError;
use super::guard::Caller;
use super::{App, DefaultMode, Gate};
use crate::access::Grant;
use crate::ingest::Appended;
use crate::reader::Cursor;
use crate::resend;

/// An overloaded ingester says so to this share of the batches, so that its agents leave a few at a time.
const SHED_ONE_IN: u8 = 8;

thread_local! {
    static TEXT: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// What the headers say of a batch.
#[derive(Clone, Copy, Debug)]
struct Delivery {
    mode: Mode,
    /// The batch's first receipt, if it is resent.
    resent: Option<Receipt>,
    /// What the sender's clock showed.
    sent_at: Option<UnixMillis>,
}

fn parse_header<T: FromStr<Err: Display>>(name: &str, text: &str) -> Result<T, ApiError> {
    text.parse().map_err(|error| ApiError::bad_request(format!("header {name}: {error}")))
}

fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<Cow<'a, str>> {
    headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()))
}

impl Delivery {
    fn of(headers: &HeaderMap, default_mode: Mode) -> Result<Self, ApiError> {
        let mode = header(headers, MODE_HEADER);
        let resend_mode = mode.as_deref().and_then(|mode| mode.strip_prefix(RESEND_PREFIX));
        let receipt = header(headers, RECEIPT_HEADER).unwrap_or_default();
        Ok(Self {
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
}

/// How far a batch has come once it is checked.
enum Progress {
    Refused,
    Written(Appended),
    /// A resent batch waits for the other nodes' word, which must not hold up a thread.
    Resent {
        frame: Frame,
        end: Cursor,
    },
}

pub(super) async fn accept(
    State(app): State<Arc<App>>,
    Extension(DefaultMode(default_mode)): Extension<DefaultMode>,
    Extension(grant): Caller,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, ApiError> {
    let delivery = Delivery::of(&headers, default_mode)?;
    let WholeBody { bytes, memory: body_memory } = app.read_whole(body, MAX_FRAME_BYTES).await?;
    let mut acknowledgement = Acknowledgement::default();
    let ingester = Arc::clone(app.ingester()?);
    (acknowledgement.node, acknowledgement.gives_receipts) = (ingester.node(), true);
    if bytes.is_empty() {
        acknowledgement.custody = answer_probe(&app, &grant, &headers).await?;
        return Ok(json(&acknowledgement));
    }

    let frame = Frame::parse(bytes).map_err(|error| refuse(&app, error))?;
    // Applying topics or the validity window makes a second copy of the text.
    let memory = app.node.memory.decoding.reserve_or_refuse(2 * frame.header().body_len()).await?;
    let permit = app.intake_permits.acquire().await;
    let gate = Gate::for_request(Arc::clone(&app), grant);
    let (taken, memory) = tokio::task::spawn_blocking(move || {
        let taken = take(&gate, frame, delivery, &mut acknowledgement);
        (taken.map(|progress| (progress, acknowledgement)), (body_memory, memory))
    })
    .await?;
    drop(permit);
    let (progress, mut acknowledgement) = taken?;
    let appended = match progress {
        Progress::Refused => None,
        Progress::Written(appended) => Some(appended),
        Progress::Resent { frame, end } => {
            let appended = resend::append(&app.node, ingester, frame, delivery.mode, end);
            appended.await.map_err(ApiError::cannot_write)?
        }
    };
    drop(memory);
    if let Some(appended) = appended {
        acknowledgement.receipt = (delivery.mode != Mode::Bulk).then_some(appended.receipt);
        appended.wait().await.map_err(ApiError::cannot_write)?;
    }
    acknowledgement.overloaded = app.node.cluster.is_shedding() && fastrand::u8(..SHED_ONE_IN) == 0;
    Ok(json(&acknowledgement))
}

/// An agent sends an empty body to learn that an ingester is there, and may ask more in headers.
async fn answer_probe(
    app: &App,
    grant: &Grant,
    headers: &HeaderMap,
) -> Result<Option<Custody>, ApiError> {
    for stream in headers.get_all(STREAM_HEADER) {
        let stream = parse_header(STREAM_HEADER, &String::from_utf8_lossy(stream.as_bytes()))?;
        grant.check_source(&Source::default().in_stream(stream))?;
    }
    let Some(oldest) = header(headers, RECEIPT_HEADER) else { return Ok(None) };
    Ok(resend::custody(&app.node, app.ingester()?, parse_header(RECEIPT_HEADER, &oldest)?).await)
}

/// Checks the batch, counts its records into the acknowledgement, and writes it unless it is resent.
fn take(
    gate: &Gate,
    frame: Frame,
    Delivery { mode, resent, sent_at }: Delivery,
    acknowledgement: &mut Acknowledgement,
) -> Result<Progress, ApiError> {
    let (app, ingester) = (&gate.app, gate.app.ingester()?);
    let (frame, batch) = validate(frame).map_err(|error| refuse(app, error))?;
    // With too many topics for one frame, it is kept as it came.
    let routed = ingester
        .apply_topics(&frame, &batch, gate)
        .and_then(|routed| validate(Frame::parse(routed.bytes().clone()).ok()?).ok());
    let (frame, batch) = routed.unwrap_or((frame, batch));
    gate.admit_all(batch.sources.iter().map(Arc::as_ref))?;
    app.check_rates(batch.sources.iter().map(Arc::as_ref))?;
    ingester.rates.charge_batch(&batch);
    let now = app.node.environment.clock.now();
    ingester.skew.observe(&batch, sent_at, now);
    let screened = ingester.screen(frame, &batch, resent.map_or(now, |first| first.time.min(now)));
    let end = resent.map(|first| resend::end_of(&batch, first));
    TEXT.set(batch.entries.into_text());

    (acknowledgement.refused, acknowledgement.refusal) = (screened.refused, screened.reason);
    let Some(frame) = screened.frame else { return Ok(Progress::Refused) };
    acknowledgement.records = frame.header().records.into();
    let progress = match end {
        Some(end) => Progress::Resent { frame, end },
        None => Progress::Written(ingester.append(&frame, mode).map_err(ApiError::cannot_write)?),
    };
    gate.keep_sources();
    Ok(progress)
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
