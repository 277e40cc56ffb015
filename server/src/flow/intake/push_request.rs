//! Accepts a Loki or OTLP push. A request is decoded in full before any of it is stored.

use std::collections::HashSet;
use std::io::Read;
use std::sync::Arc;

use axum::body::Body;
use bytes::Bytes;
use oklog_common::api::Mode;
use oklog_common::source::{Label, Namespace, Source, StreamName};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;

use super::Intake;
use super::admitter::Admitter;
use super::appender::Appender;
use super::body::{BodyLimits, WholeBody};
use super::encoding::{ContentEncoding, MAX_ZSTD_WINDOW_LOG, ZSTD_DECODER_BYTES};
use super::error::IntakeError;
use super::packer::{IncomingRecord, PackError, Packer};
use super::push::{BadPush, MAX_BODY_BYTES, PushProtocol, PushSink, Syntax};
use crate::base::access::Grant;
use crate::base::memory::{MemoryShare, Reservation};

/// The limit on a request's size once it is packed. Each record gets a copy of its resource's
/// attributes, so a small request can expand greatly.
const MAX_PACKED_BYTES: usize = 128 << 20;

const MAX_SOURCES: usize = 1 << 16;

/// The records that were outside the validity window. The others are stored.
#[derive(Default)]
pub(crate) struct RefusedRecords {
    pub records: u64,
    pub reason: Option<String>,
}

/// A request in Loki's or OTLP's protocol.
#[derive(Debug)]
pub(crate) struct PushRequest {
    pub protocol: PushProtocol,
    pub syntax: Syntax,
    pub encoding: ContentEncoding,
    /// The namespace for all of the request's streams.
    pub tenant: Option<Namespace>,
    /// The stream for all records, instead of one stream for each service name.
    pub stream: Option<StreamName>,
    pub mode: Mode,
    pub body: Body,
}

impl Intake {
    /// Stores the records that are within the validity window, and returns once they are as durable
    /// as the mode requires.
    pub(crate) async fn take_push(
        self: &Arc<Self>,
        grant: Arc<Grant>,
        request: PushRequest,
    ) -> Result<RefusedRecords, IntakeError> {
        let PushRequest { protocol, syntax, encoding, tenant, stream, mode, body } = request;
        let mut appender = Appender::new(Admitter::for_request(self, grant), mode);
        let mut packing = Packing {
            packer: Packer::new(Arc::clone(self)),
            tenant,
            stream,
            sources: HashSet::new(),
            charges: Vec::new(),
            bytes: 0,
            untimely: RefusedRecords::default(),
            decoding: self.memory.decoding.clone(),
            memory: None,
        };
        let WholeBody { bytes, memory } =
            BodyLimits::new(&self.memory, &self.limits).read_whole(body, MAX_BODY_BYTES).await?;
        let permit = self.push_permits.acquire().await;
        let write = move || {
            let _held_until_written = memory;
            protocol.read(&decompress(bytes, encoding, &mut packing)?, syntax, &mut packing)?;
            appender.admitter.admit_within_rates(packing.sources.iter().map(Arc::as_ref))?;
            for Charge { source, bytes } in &packing.charges {
                appender.admitter.intake.rates.charge(source, *bytes);
            }
            for frame in packing.packer.take().seal() {
                appender.append(&frame).map_err(IntakeError::CannotWrite)?;
            }
            Ok::<_, IntakeError>((appender, packing.untimely))
        };
        let (mut appender, untimely) = spawn_blocking(write).await??;
        drop(permit);
        appender.wait(0).await.map_err(IntakeError::CannotWrite)?;
        Ok(untimely)
    }
}

fn decompress(
    body: Bytes,
    encoding: ContentEncoding,
    sink: &mut dyn PushSink,
) -> Result<Bytes, IntakeError> {
    let decoder: Box<dyn Read> = match encoding {
        ContentEncoding::Identity | ContentEncoding::Snappy => return Ok(body),
        ContentEncoding::Gzip => Box::new(flate2::bufread::MultiGzDecoder::new(&body[..])),
        ContentEncoding::Zstd => {
            let mut decoder =
                zstd::Decoder::with_buffer(&body[..]).map_err(IntakeError::BadEncoding)?;
            decoder.window_log_max(MAX_ZSTD_WINDOW_LOG).map_err(IntakeError::BadEncoding)?;
            Box::new(decoder)
        }
        ContentEncoding::Unknown => return Err(IntakeError::UnknownEncoding),
    };
    sink.reserve(MAX_BODY_BYTES + ZSTD_DECODER_BYTES);
    let mut plain = Vec::new();
    decoder
        .take(MAX_BODY_BYTES as u64 + 1)
        .read_to_end(&mut plain)
        .map_err(IntakeError::BadEncoding)?;
    if plain.len() > MAX_BODY_BYTES { Err(BadPush::DECOMPRESSED.into()) } else { Ok(plain.into()) }
}

/// One request's records, before any is stored.
struct Packing {
    packer: Packer,
    tenant: Option<Namespace>,
    /// The stream for all records, instead of one stream for each service name.
    stream: Option<StreamName>,
    sources: HashSet<Arc<Source>>,
    charges: Vec<Charge>,
    bytes: usize,
    untimely: RefusedRecords,
    decoding: MemoryShare,
    memory: Option<Reservation>,
}

struct Charge {
    source: Arc<Source>,
    bytes: u64,
}

impl PushSink for Packing {
    fn reserve(&mut self, bytes: usize) {
        // Two requests that each kept one reservation while they waited for the next would
        // deadlock.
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

    fn record(&mut self, record: IncomingRecord<'_>) -> Result<(), BadPush> {
        let bytes = record.text.len() + 1 + record.attribute_bytes();
        self.bytes += bytes;
        if self.bytes > MAX_PACKED_BYTES {
            return Err(BadPush::TooLarge("comes to over 128 MiB with each record's attributes"));
        }
        match self.packer.push(record) {
            Ok(()) => {
                self.charges.last_mut().into_iter().for_each(|charge| charge.bytes += bytes as u64)
            }
            Err(PackError::RefusedRecords(reason)) => {
                self.untimely =
                    RefusedRecords { records: self.untimely.records + 1, reason: Some(reason) }
            }
            Err(other) => return Err(BadPush::Malformed(other.to_string())),
        }
        Ok(())
    }
}
