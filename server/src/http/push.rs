//! `POST /loki/api/v1/push` and `POST /v1/logs`. A request is read whole before any of it is stored.

use std::collections::HashSet;
use std::io::Read;
use std::sync::Arc;

use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::{RawQuery, Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use oklog_common::api::Mode;
use oklog_common::source::{Label, Namespace, Source, StreamName};
use tokio::runtime::Handle;

use super::body::WholeBody;
use super::guard::Caller;
use super::lines::{MAX_ZSTD_WINDOW_LOG, ZSTD_DECODER_BYTES};
use super::parameters::parse;
use super::{ApiError, App, Gate};
use crate::ingest::{Appended, Incoming, Packer, Unpacked};
use crate::memory::{Reservation, Share};
use crate::push::{BadPush, MAX_BODY_BYTES, Sink, Syntax, loki, otlp};

const TENANT_HEADER: &str = "x-scope-orgid";
/// Each record gets a copy of its resource's attributes, so a small request can come to far more.
const MAX_PACKED_BYTES: usize = 128 << 20;
const MAX_SOURCES: usize = 1 << 16;

type Protocol = fn(&[u8], Syntax, &mut dyn Sink) -> Result<(), BadPush>;

/// The records that were outside the validity window. The others are stored.
#[derive(Default)]
struct Untimely {
    records: u64,
    reason: Option<String>,
}

/// As Loki does, it stores the timely records, and answers 400 if there were others.
pub(super) async fn loki(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<StatusCode, ApiError> {
    let Untimely { records, reason } =
        store(loki::read, Gate::for_request(app, grant), query, headers, body).await?;
    reason.map_or(Ok(StatusCode::NO_CONTENT), |reason| {
        Err(ApiError::bad_request(format!(
            "{records} records were refused, and the others stored: {reason}"
        )))
    })
}

pub(super) async fn otlp(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, ApiError> {
    let syntax = syntax_of(&headers);
    let Untimely { records, reason } =
        store(otlp::read, Gate::for_request(app, grant), query, headers, body).await?;
    Ok(([(header::CONTENT_TYPE, content_type(syntax))], otlp::success(syntax, records, reason))
        .into_response())
}

/// Puts any refusal, the guard's too, in the form that OTLP gives it.
pub(super) async fn word_otlp_refusal(request: Request, next: Next) -> Response {
    let syntax = syntax_of(request.headers());
    let response = next.run(request).await;
    if response.status().is_success() {
        return response;
    }
    let (mut head, body) = response.into_parts();
    let reason = axum::body::to_bytes(body, MAX_BODY_BYTES).await.unwrap_or_default();
    head.headers.remove(header::CONTENT_LENGTH);
    head.headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type(syntax)));
    (head, otlp::failure(syntax, String::from_utf8_lossy(reason.trim_ascii()).into_owned()))
        .into_response()
}

fn syntax_of(headers: &HeaderMap) -> Syntax {
    let given =
        headers.get(header::CONTENT_TYPE).map(|value| value.as_bytes().to_ascii_lowercase());
    if given.is_some_and(|given| given.starts_with(b"application/json")) {
        Syntax::Json
    } else {
        Syntax::Protobuf
    }
}

fn content_type(syntax: Syntax) -> &'static str {
    match syntax {
        Syntax::Protobuf => "application/x-protobuf",
        Syntax::Json => "application/json",
    }
}

async fn store(
    read: Protocol,
    gate: Gate,
    query: Option<String>,
    headers: HeaderMap,
    body: Body,
) -> Result<Untimely, ApiError> {
    let app = Arc::clone(&gate.app);
    let mut parameters = parse(query.as_deref())?;
    let (stream, mode) =
        (parameters.take("stream")?, parameters.take("mode")?.unwrap_or(Mode::Fast));
    parameters.finish()?;
    let tenant = headers
        .get(TENANT_HEADER)
        .map(|value| String::from_utf8_lossy(value.as_bytes()).parse())
        .transpose();
    let mut packing = Packing {
        packer: Packer::new(Arc::clone(app.ingester()?)),
        tenant: tenant
            .map_err(|error| ApiError::bad_request(format!("header X-Scope-OrgID: {error}")))?,
        stream,
        sources: HashSet::new(),
        charges: Vec::new(),
        bytes: 0,
        untimely: Untimely::default(),
        decoding: app.node.memory.decoding.clone(),
        memory: None,
    };
    let WholeBody { bytes: body, memory } = app.read_whole(body, MAX_BODY_BYTES).await?;
    let permit = app.push_permits.acquire().await;
    let (appended_batches, untimely) = tokio::task::spawn_blocking(move || {
        let _held_until_written = memory;
        read(&decompress(body, &headers, &mut packing)?, syntax_of(&headers), &mut packing)?;
        gate.admit_all(packing.sources.iter().map(Arc::as_ref))?;
        gate.app.check_rates(packing.sources.iter().map(Arc::as_ref))?;
        let appended_batches = packing.append(mode).map_err(ApiError::cannot_write)?;
        if !appended_batches.is_empty() {
            gate.keep_sources();
        }
        Ok::<_, ApiError>((appended_batches, packing.untimely))
    })
    .await??;
    drop(permit);
    for appended in appended_batches {
        appended.wait().await.map_err(ApiError::cannot_write)?;
    }
    Ok(untimely)
}

fn decompress(body: Bytes, headers: &HeaderMap, sink: &mut dyn Sink) -> Result<Bytes, ApiError> {
    let broken = |error| {
        ApiError::bad_request(format!("the body is not what its Content-Encoding says: {error}"))
    };
    let encoding =
        headers.get(header::CONTENT_ENCODING).map(|value| value.as_bytes().to_ascii_lowercase());
    let decoder: Box<dyn Read> = match encoding.as_deref() {
        // Loki's protobuf is in snappy whether or not the header says so.
        None | Some(b"identity" | b"snappy") => return Ok(body),
        Some(b"gzip" | b"x-gzip") => Box::new(flate2::bufread::MultiGzDecoder::new(&body[..])),
        Some(b"zstd") => {
            let mut decoder = zstd::Decoder::with_buffer(&body[..]).map_err(broken)?;
            decoder.window_log_max(MAX_ZSTD_WINDOW_LOG).map_err(broken)?;
            Box::new(decoder)
        }
        Some(_) => return Err(ApiError::unknown_encoding()),
    };
    sink.reserve(MAX_BODY_BYTES + ZSTD_DECODER_BYTES);
    let mut plain = Vec::new();
    decoder.take(MAX_BODY_BYTES as u64 + 1).read_to_end(&mut plain).map_err(broken)?;
    if plain.len() > MAX_BODY_BYTES { Err(BadPush::DECOMPRESSED.into()) } else { Ok(plain.into()) }
}

/// One request's records, before any is stored.
struct Packing {
    packer: Packer,
    tenant: Option<Namespace>,
    /// In place of each service's name.
    stream: Option<StreamName>,
    sources: HashSet<Arc<Source>>,
    charges: Vec<Charge>,
    bytes: usize,
    untimely: Untimely,
    decoding: Share,
    memory: Option<Reservation>,
}

struct Charge {
    source: Arc<Source>,
    bytes: u64,
}

impl Packing {
    fn append(&mut self, mode: Mode) -> std::io::Result<Vec<Appended>> {
        let (frames, ingester) = (self.packer.take().seal(), &self.packer.ingester);
        self.charges.iter().for_each(|charge| ingester.rates.charge(&charge.source, charge.bytes));
        frames.iter().map(|frame| ingester.append(frame, mode)).collect()
    }
}

impl Sink for Packing {
    fn reserve(&mut self, bytes: usize) {
        // Two requests that each kept one reservation while they waited for the next would deadlock.
        self.memory = None;
        self.memory = Some(Handle::current().block_on(self.decoding.reserve(bytes)));
    }

    fn source(
        &mut self,
        service: Option<&str>,
        labels: Vec<Label>,
    ) -> Result<Arc<Source>, BadPush> {
        if self.charges.len() >= MAX_SOURCES {
            return Err(BadPush::TooLarge("has over 65,536 streams or resources"));
        }
        let name = self
            .stream
            .clone()
            .unwrap_or_else(|| StreamName::made_from(service.unwrap_or_default()));
        let stream = match &self.tenant {
            Some(tenant) => StreamName::made_from(&format!("{tenant}/{name}")),
            None => name,
        };
        let source = Arc::new(Source::new(stream, labels)?);
        self.sources.insert(Arc::clone(&source));
        self.charges.push(Charge { source: Arc::clone(&source), bytes: 0 });
        Ok(source)
    }

    fn record(&mut self, record: Incoming<'_>) -> Result<(), BadPush> {
        let bytes = record.text.len() + 1 + record.attribute_bytes();
        self.bytes += bytes;
        if self.bytes > MAX_PACKED_BYTES {
            return Err(BadPush::TooLarge("comes to over 128 MiB with each record's attributes"));
        }
        match self.packer.push(record) {
            Ok(()) => {
                self.charges.last_mut().into_iter().for_each(|charge| charge.bytes += bytes as u64)
            }
            Err(Unpacked::Untimely(reason)) => {
                self.untimely =
                    Untimely { records: self.untimely.records + 1, reason: Some(reason) }
            }
            Err(other) => return Err(BadPush::Malformed(other.to_string())),
        }
        Ok(())
    }
}
