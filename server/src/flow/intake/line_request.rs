//! Accepts a request of plain lines. The body may be of any length, so lines are stored as they
//! arrive.

use std::io::{self, Write};
use std::sync::Arc;

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use bytesize::ByteSize;
use oklog_common::api::{Acknowledgement, Mode};
use oklog_common::frame::Frame;
use oklog_common::source::Source;
use tokio::task::spawn_blocking;
use zstd::stream::{raw, zio};

use super::Intake;
use super::admitter::Admitter;
use super::appender::{Appender, MAX_PENDING_BATCHES};
use super::body::{BodyLimits, BodyReader};
use super::cutter::{CUTTING_BYTES, Cutter};
use super::encoding::{ContentEncoding, MAX_ZSTD_WINDOW_LOG, ZSTD_DECODER_BYTES};
use super::error::IntakeError;
use super::lines::LineCutter;
use super::unfinished::UnfinishedLine;
use crate::base::access::{Denial, Grant};

/// The most bytes that are read from a body before they are written as a batch.
const CHUNK_BYTES: usize = 512 << 10;

/// After a read of at least this size, more data is likely to follow at once.
const BULK_READ_BYTES: usize = 32 << 10;

/// Returns `first` and the chunks that have arrived after it, without waiting for the sender. The
/// result is empty at the end of the body.
async fn gather(
    first: Option<Bytes>,
    body: &mut BodyReader<'_>,
) -> Result<Vec<Bytes>, IntakeError> {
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
            // The connection's task can read more only if this request yields. That is worthwhile,
            // because larger batches compress better.
            tokio::task::yield_now().await;
            next = body.next_if_ready()?;
        }
    }
    Ok(chunks)
}

/// A request of plain lines, all of one source.
#[derive(Debug)]
pub(crate) struct LineRequest {
    pub source: Source,
    pub mode: Mode,
    pub encoding: ContentEncoding,
    pub body: Body,
}

impl Intake {
    /// Stores a request's lines. Returns once all of them are as durable as the mode requires.
    pub(crate) async fn take_lines(
        self: &Arc<Self>,
        grant: Arc<Grant>,
        request: LineRequest,
    ) -> Result<Acknowledgement, IntakeError> {
        let LineRequest { source, mode, encoding, body } = request;
        let admitter = Admitter::for_request(self, grant);
        admitter.admit_within_rates([&source].into_iter())?;
        let too_large = || IntakeError::BodyTooLarge(ByteSize(self.limits.body_bytes));
        if body.size_hint().lower() > self.limits.body_bytes {
            return Err(too_large());
        }
        let mut decoder = Box::new(Decoder::new(
            encoding,
            LineWriter::new(Appender::new(admitter.clone(), mode), source),
        )?);
        let body_limits = BodyLimits::new(&self.memory, &self.limits);
        let (mut body, mut body_bytes) = (BodyReader::new(&body_limits, body), 0);
        // Only zstd needs a reservation. The other decoders are no larger than the connection's
        // buffer.
        let decoder_memory = match *decoder {
            Decoder::Zstd(_) => Some(body.reserve(ZSTD_DECODER_BYTES).await?),
            Decoder::Plain(_) | Decoder::Gzip(_) => None,
        };
        loop {
            let records = decoder.writer().appender.records;
            let first = body.next().await.map_err(|error| after(records, error))?;
            let at_end = first.is_none();
            if !at_end {
                admitter.slow_down(decoder.writer().cutter.sender()).await;
            }
            let memory = self.memory.decoding.reserve(CUTTING_BYTES).await;
            let chunks = gather(first, &mut body).await.map_err(|error| after(records, error))?;
            body_bytes += chunks.iter().map(|chunk| chunk.len() as u64).sum::<u64>();
            if body_bytes > self.limits.body_bytes {
                return Err(after(records, too_large()));
            }
            if admitter.is_revoked() {
                return Err(after(records, Denial::UnknownToken.into()));
            }
            let permit = self.codec_permits.acquire().await;
            let written;
            (decoder, written) = spawn_blocking(move || {
                let written = decoder.write(&chunks);
                drop(memory);
                (decoder, written)
            })
            .await?;
            drop(permit);
            let writer = decoder.writer();
            written.map_err(|error| after(writer.appender.records, writer.explain(error)))?;
            if at_end {
                break;
            }
            writer.appender.wait(MAX_PENDING_BATCHES).await.map_err(IntakeError::CannotWrite)?;
        }
        admitter.keep_sources();
        let (writer, mut acknowledgement) = (decoder.writer(), Acknowledgement::default());
        acknowledgement.node = self.ingester.node();
        acknowledgement.records = writer.appender.records;
        acknowledgement.split_lines = writer.cutter.packer.split_lines();
        let mut appender = std::mem::replace(&mut writer.appender, Appender::new(admitter, mode));
        // Free the memory first, because bulk batches may wait a long time for a store.
        drop((decoder, decoder_memory));
        appender.wait(0).await.map_err(IntakeError::CannotWrite)?;
        Ok(acknowledgement)
    }
}

fn after(records: u64, cause: IntakeError) -> IntakeError {
    IntakeError::Midway { cause: Box::new(cause), records }
}

/// Stores the lines that are written to it.
struct LineWriter {
    appender: Appender,
    cutter: LineCutter,
    unfinished: UnfinishedLine,
    /// Set once a disk operation has failed, so that the error is not blamed on the encoding.
    has_failed: bool,
    text_bytes: u64,
    max_text_bytes: u64,
}

impl LineWriter {
    fn new(appender: Appender, source: Source) -> Self {
        let intake = &appender.admitter.intake;
        Self {
            cutter: LineCutter::new(Arc::clone(intake), source),
            unfinished: UnfinishedLine::new(intake),
            has_failed: false,
            text_bytes: 0,
            max_text_bytes: intake.limits.decompressed_bytes,
            appender,
        }
    }

    fn append(&mut self, cut: impl FnOnce(&mut LineCutter) -> Vec<Frame>) -> io::Result<()> {
        if self.has_failed {
            return Err(io::Error::other("an earlier write failed"));
        }
        for frame in cut(&mut self.cutter) {
            self.appender.append(&frame).inspect_err(|_| self.has_failed = true)?;
        }
        Ok(())
    }

    /// Classifies an error from the decoder, which reports this writer's errors as its own.
    fn explain(&self, error: io::Error) -> IntakeError {
        if self.has_failed {
            IntakeError::CannotWrite(error)
        } else if self.text_bytes > self.max_text_bytes {
            IntakeError::TextTooLarge(ByteSize(self.max_text_bytes))
        } else {
            IntakeError::BadEncoding(error)
        }
    }
}

impl Write for LineWriter {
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
    Plain(LineWriter),
    Gzip(flate2::write::MultiGzDecoder<LineWriter>),
    Zstd(zio::Writer<LineWriter, raw::Decoder<'static>>),
}

impl Decoder {
    fn new(encoding: ContentEncoding, writer: LineWriter) -> Result<Self, IntakeError> {
        match encoding {
            ContentEncoding::Identity => Ok(Self::Plain(writer)),
            ContentEncoding::Gzip => Ok(Self::Gzip(flate2::write::MultiGzDecoder::new(writer))),
            ContentEncoding::Zstd => {
                let mut decoder = raw::Decoder::new().map_err(IntakeError::CannotWrite)?;
                decoder
                    .set_parameter(raw::DParameter::WindowLogMax(MAX_ZSTD_WINDOW_LOG))
                    .map_err(IntakeError::CannotWrite)?;
                Ok(Self::Zstd(zio::Writer::new(writer, decoder)))
            }
            ContentEncoding::Snappy | ContentEncoding::Unknown => Err(IntakeError::UnknownEncoding),
        }
    }

    fn writer(&mut self) -> &mut LineWriter {
        match self {
            Self::Plain(writer) => writer,
            Self::Gzip(decoder) => decoder.get_mut(),
            Self::Zstd(decoder) => decoder.writer_mut(),
        }
    }

    /// Stores the lines in `chunks`. An empty slice marks the end of the body.
    fn write(&mut self, chunks: &[Bytes]) -> io::Result<()> {
        let (at_end, writer) = (chunks.is_empty(), self.writer());
        let restored = writer.unfinished.restore(writer.cutter.unfinished());
        restored.inspect_err(|_| writer.has_failed = true)?;
        match self {
            Self::Gzip(decoder) if at_end => decoder.try_finish()?,
            Self::Zstd(decoder) if at_end => decoder.finish()?,
            Self::Plain(writer) => write_chunks(writer, chunks)?,
            Self::Gzip(decoder) => write_chunks(decoder, chunks)?,
            Self::Zstd(decoder) => write_chunks(decoder, chunks)?,
        }
        let writer = self.writer();
        writer.append(|cutter| cutter.flush(at_end).seal())?;
        writer.unfinished.set_aside(writer.cutter.unfinished());
        Ok(())
    }
}

fn write_chunks(writer: &mut impl Write, chunks: &[Bytes]) -> io::Result<()> {
    chunks.iter().try_for_each(|chunk| writer.write_all(chunk))?;
    writer.flush()
}
