//! `POST /v1/ingest`: plain lines of any length, stored as they arrive.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::extract::{RawQuery, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::{Extension, Json};
use bytes::Bytes;
use bytesize::ByteSize;
use oklog_common::api::{Acknowledgement, Mode};
use oklog_common::frame::Frame;
use oklog_common::query::BadParameter;
use oklog_common::source::{Label, Source};
use zstd::stream::{raw, zio};

use super::body::BodyReader;
use super::error::ApiError;
use super::guard::Caller;
use super::parameters::parse;
use super::{App, Gate, Peer};
use crate::access::Denial;
use crate::ingest::{Appended, CUTTING_BYTES, Cutter, Ingester, LineCutter, UnfinishedLine};

/// The most taken from a body before it is written as a batch.
const CHUNK_BYTES: usize = 512 << 10;
/// A read of this size is likely to have more behind it.
const BULK_READ_BYTES: usize = 32 << 10;
/// 8 MiB, as RFC 9659 sets it for HTTP. A frame may claim far more, which would be allocated.
pub(super) const MAX_ZSTD_WINDOW_LOG: u32 = 23;
/// The window, and the decoder's other buffers.
pub(super) const ZSTD_DECODER_BYTES: usize = (1 << MAX_ZSTD_WINDOW_LOG) + (512 << 10);
/// A sender is slowed once this many of its batches await their sync or commit.
const MAX_OPEN_RECEIPTS: usize = 1024;

pub(super) async fn ingest(
    State(app): State<Arc<App>>,
    Extension(Peer(peer)): Extension<Peer>,
    Extension(grant): Caller,
    RawQuery(query): RawQuery,
    headers: HeaderMap,
    body: Body,
) -> Result<Json<Acknowledgement>, ApiError> {
    let mut parameters = parse(query.as_deref())?;
    let stream = parameters.take("stream")?.unwrap_or_default();
    let mode = parameters.take("mode")?.unwrap_or(Mode::Fast);
    let host = Label::new("host", &peer.ip().to_canonical().to_string());
    let labels = host.into_iter().chain(parameters.take_all("label")?);
    let source = Source::new(stream, labels).map_err(|error| BadParameter::new("label", error))?;
    parameters.finish()?;

    let ingester = Arc::clone(app.ingester()?);
    let gate = Gate::for_request(Arc::clone(&app), grant);
    gate.admit(&source)?;
    app.check_rates([&source].into_iter())?;
    let limits = app.node.limits;
    let over_limit = || too_large("the body", limits.body_bytes, "--limit.body-size");
    if body.size_hint().lower() > limits.body_bytes {
        return Err(over_limit());
    }
    let cutter = LineCutter::new(Arc::clone(&ingester), source);
    let appender = Appender {
        unfinished: UnfinishedLine::new(&ingester, &app.node.memory),
        ingester,
        mode,
        cutter,
        records: 0,
        appended_batches: VecDeque::new(),
        has_failed: false,
        text_bytes: 0,
        max_text_bytes: limits.decompressed_bytes,
    };
    let mut decoder = Box::new(Decoder::new(&headers, appender)?);
    let (mut body, mut body_bytes) = (BodyReader::new(&app, body), 0);
    // The other decoders are no larger than the connection's own buffer.
    let decoder_memory = match *decoder {
        Decoder::Zstd(_) => Some(body.reserve(ZSTD_DECODER_BYTES).await?),
        Decoder::Plain(_) | Decoder::Gzip(_) => None,
    };
    loop {
        let records_before = decoder.appender().records;
        let first = body.next().await.map_err(|error| after(records_before, error))?;
        let at_end = first.is_none();
        if !at_end {
            let Appender { ingester, cutter, .. } = decoder.appender();
            app.closing_intake.run_until_cancelled(ingester.rates.slow_down(cutter.sender())).await;
        }
        let memory = app.node.memory.decoding.reserve(CUTTING_BYTES).await;
        let chunks =
            gather(first, &mut body).await.map_err(|error| after(records_before, error))?;
        body_bytes += chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
        if body_bytes > limits.body_bytes {
            return Err(after(records_before, over_limit()));
        }
        if !app.node.access.still_grants(&gate.grant) {
            return Err(after(records_before, Denial::UnknownToken.into()));
        }
        let permit = app.intake_permits.acquire().await;
        let written;
        (decoder, written) = tokio::task::spawn_blocking(move || {
            let written = decoder.write(&chunks);
            drop(memory);
            (decoder, written)
        })
        .await?;
        drop(permit);

        let appender = decoder.appender();
        if appender.records > 0 || (at_end && written.is_ok()) {
            gate.keep_sources();
        }
        written.map_err(|error| after(appender.records, appender.explain(&error)))?;
        if at_end {
            break;
        }
        while appender.appended_batches.len() > MAX_OPEN_RECEIPTS
            && let Some(appended) = appender.appended_batches.pop_front()
        {
            appended.wait().await.map_err(ApiError::cannot_write)?;
        }
    }

    let (appender, mut acknowledgement) = (decoder.appender(), Acknowledgement::default());
    acknowledgement.node = appender.ingester.node();
    acknowledgement.records = appender.records;
    acknowledgement.split_lines = appender.cutter.packer.split_lines();
    let appended_batches = std::mem::take(&mut appender.appended_batches);
    // In bulk mode the appended_batches wait for a store, which may take long.
    drop((decoder, decoder_memory));
    for appended in appended_batches {
        appended.wait().await.map_err(ApiError::cannot_write)?;
    }
    Ok(Json(acknowledgement))
}

fn too_large(what: &str, limit: u64, flag: &str) -> ApiError {
    let message =
        format!("{what} is over the limit of {} ({flag}); send it in parts", ByteSize(limit));
    ApiError::new(StatusCode::PAYLOAD_TOO_LARGE, message)
}

fn after(records: u64, error: ApiError) -> ApiError {
    error.with_note(&format!("{records} records before this point were stored"))
}

/// Adds to `first` what else has arrived, without waiting for the sender. Empty at the body's end.
async fn gather(first: Option<Bytes>, body: &mut BodyReader<'_>) -> Result<Vec<Bytes>, ApiError> {
    let (mut next, mut chunks, mut bytes) = (first, Vec::new(), 0);
    while let Some(chunk) = next {
        let is_bulk = chunk.len() >= BULK_READ_BYTES;
        bytes += chunk.len();
        chunks.push(chunk);
        if bytes >= CHUNK_BYTES {
            break;
        }
        next = body.next_if_ready()?;
        if next.is_none() && is_bulk {
            // The connection reads on only while this request yields. Larger batches compress better.
            tokio::task::yield_now().await;
            next = body.next_if_ready()?;
        }
    }
    Ok(chunks)
}

/// Stores the lines that are written to it.
struct Appender {
    ingester: Arc<Ingester>,
    mode: Mode,
    cutter: LineCutter,
    unfinished: UnfinishedLine,
    records: u64,
    appended_batches: VecDeque<Appended>,
    /// The error that came out of the decoder was the disk's.
    has_failed: bool,
    text_bytes: u64,
    max_text_bytes: u64,
}

impl Appender {
    fn append(&mut self, cut: impl FnOnce(&mut LineCutter) -> Vec<Frame>) -> io::Result<()> {
        if self.has_failed {
            return Err(io::Error::other("an earlier write failed"));
        }
        for frame in cut(&mut self.cutter) {
            let appended =
                self.ingester.append(&frame, self.mode).inspect_err(|_| self.has_failed = true)?;
            self.appended_batches.push_back(appended);
            self.records += u64::from(frame.header().records);
        }
        Ok(())
    }

    fn explain(&self, error: &io::Error) -> ApiError {
        if self.has_failed {
            return ApiError::cannot_write(error);
        }
        if self.text_bytes > self.max_text_bytes {
            return too_large(
                "the decompressed body",
                self.max_text_bytes,
                "--limit.decompressed-size",
            );
        }
        ApiError::bad_request(format!("the body is not what its Content-Encoding says: {error}"))
    }
}

impl Write for Appender {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.text_bytes += bytes.len() as u64;
        if self.text_bytes > self.max_text_bytes {
            return Err(io::Error::other("it is over the limit"));
        }
        self.append(|cutter| {
            cutter.feed(bytes);
            std::mem::take(&mut cutter.packer.frames)
        })?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

enum Decoder {
    Plain(Appender),
    Gzip(flate2::write::MultiGzDecoder<Appender>),
    Zstd(zio::Writer<Appender, raw::Decoder<'static>>),
}

impl Decoder {
    fn new(headers: &HeaderMap, appender: Appender) -> Result<Self, ApiError> {
        let encoding = headers.get(header::CONTENT_ENCODING);
        match encoding.map(|value| value.as_bytes().to_ascii_lowercase()).as_deref() {
            None | Some(b"identity") => Ok(Self::Plain(appender)),
            Some(b"gzip" | b"x-gzip") => {
                Ok(Self::Gzip(flate2::write::MultiGzDecoder::new(appender)))
            }
            Some(b"zstd") => {
                let mut decoder = raw::Decoder::new().map_err(ApiError::unavailable)?;
                decoder
                    .set_parameter(raw::DParameter::WindowLogMax(MAX_ZSTD_WINDOW_LOG))
                    .map_err(ApiError::unavailable)?;
                Ok(Self::Zstd(zio::Writer::new(appender, decoder)))
            }
            Some(_) => Err(ApiError::unknown_encoding()),
        }
    }

    fn appender(&mut self) -> &mut Appender {
        match self {
            Self::Plain(appender) => appender,
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Zstd(decoder) => decoder.writer_mut(),
        }
    }

    /// Stores the lines in `chunks`. No chunks mark the end of the body.
    fn write(&mut self, chunks: &[Bytes]) -> io::Result<()> {
        let (at_end, appender) = (chunks.is_empty(), self.appender());
        let restored = appender.unfinished.restore(appender.cutter.unfinished());
        restored.inspect_err(|_| appender.has_failed = true)?;
        match self {
            Self::Gzip(decoder) if at_end => decoder.try_finish()?,
            Self::Zstd(decoder) if at_end => decoder.finish()?,
            Self::Plain(appender) => write_chunks(appender, chunks)?,
            Self::Gzip(decoder) => write_chunks(decoder, chunks)?,
            Self::Zstd(decoder) => write_chunks(decoder, chunks)?,
        }
        let appender = self.appender();
        appender.append(|cutter| cutter.flush(at_end).seal())?;
        appender.unfinished.set_aside(appender.cutter.unfinished());
        Ok(())
    }
}

fn write_chunks(writer: &mut impl Write, chunks: &[Bytes]) -> io::Result<()> {
    chunks.iter().try_for_each(|chunk| writer.write_all(chunk))?;
    writer.flush()
}
