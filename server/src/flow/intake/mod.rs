//! Intake: every way in which records reach the ingester.
//!
//! Agents' batches, plain lines, Loki and OTLP pushes, and syslog all pass through the same two
//! types. An `Admitter` checks the sender's token and its sources, and applies its rate limit. An
//! `Appender` then writes the frames, and waits until they are as durable as the mode requires.

mod admitter;
mod appender;
mod batches;
mod body;
mod census;
mod cutter;
mod encoding;
mod error;
mod line_request;
mod lines;
mod opening;
mod packer;
mod ports;
mod push;
mod push_request;
mod rate;
mod skew;
mod socket;
mod syslog;
mod topics;
mod unfinished;
mod validity;

use std::sync::Arc;

use oklog_common::id::IdWriter;
use oklog_common::time::UnixMillis;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub(crate) use self::batches::Delivery;
pub(crate) use self::body::BodyLimits;
use self::census::SourceCensus;
pub(crate) use self::encoding::ContentEncoding;
pub(crate) use self::error::IntakeError;
pub(crate) use self::line_request::LineRequest;
pub(crate) use self::push::{MAX_BODY_BYTES, PushProtocol, Syntax, otlp_failure, otlp_success};
pub(crate) use self::push_request::{PushRequest, RefusedRecords};
use self::rate::RateLimits;
use self::skew::SkewWatch;
pub(crate) use self::syslog::SyslogPorts;
#[cfg(test)]
pub(crate) use self::{packer::IncomingRecord, push::BadPush, push::PushSink};
use crate::base::access::Access;
use crate::base::environment::Environment;
use crate::base::memory::MemoryBudget;
use crate::base::settings::{IngestSettings, Limits, ServerSettings};
use crate::flow::resend::Resends;
use crate::state::ingest::Ingester;
use crate::state::membership::Cluster;

/// The most batches that are decompressed, or chunks of lines that are compressed, at one time.
const MAX_CODEC_TASKS: usize = 8;
/// The most pushes that are decoded at one time. Each takes many times its size.
const MAX_PUSHES: usize = 2;

/// The state that all senders to this node's ingester share.
#[derive(Debug)]
pub(crate) struct Intake {
    ingester: Arc<Ingester>,
    settings: IngestSettings,
    limits: Limits,
    environment: Environment,
    access: Arc<Access>,
    memory: Arc<MemoryBudget>,
    cluster: Arc<Cluster>,
    resends: Arc<Resends>,
    sources: SourceCensus,
    rates: RateLimits,
    skew: SkewWatch,
    /// Generates IDs for records that arrive without them.
    id_writer: Mutex<IdWriter>,
    codec_permits: Arc<Semaphore>,
    push_permits: Semaphore,
}

impl Intake {
    pub(crate) fn new(
        settings: &ServerSettings,
        environment: Environment,
        ingester: Arc<Ingester>,
        access: Arc<Access>,
        memory: Arc<MemoryBudget>,
        cluster: Arc<Cluster>,
        resends: Arc<Resends>,
    ) -> Self {
        Self {
            ingester,
            settings: settings.ingest.clone(),
            limits: settings.limits,
            environment,
            access,
            memory,
            cluster,
            resends,
            sources: SourceCensus::new(settings.limits.sources),
            rates: RateLimits::new(&settings.ingest.rates),
            skew: SkewWatch::default(),
            id_writer: Mutex::new(IdWriter::random()),
            codec_permits: Arc::new(Semaphore::new(MAX_CODEC_TASKS)),
            push_permits: Semaphore::new(MAX_PUSHES),
        }
    }

    /// Returns the notes about senders for `oklog status`: clocks that are far off, and streams
    /// with too many sources.
    pub(crate) fn notes(&self) -> Vec<String> {
        [self.skew.notes(), self.sources.notes()].concat()
    }

    /// Returns the timestamp for lines that are read at this moment.
    fn read_time(&self) -> UnixMillis {
        self.id_writer.lock().read_time(self.environment.clock.now())
    }

    /// Returns the token that is cancelled when the node stops accepting records.
    fn closing(&self) -> &CancellationToken {
        &self.environment.shutdown.intake
    }
}
