//! Other shippers' push protocols. Each reads one whole request, and hands its records to a
//! [`PushSink`].

mod decode;
mod loki;
mod otlp;

use std::sync::Arc;

use oklog_common::source::{BadSource, Label, Source};
use oklog_common::time::UnixMillis;

pub(crate) use self::otlp::{otlp_failure, otlp_success};
use super::packer::IncomingRecord;

/// The largest size of a request's body, both before and after decompression.
pub(crate) const MAX_BODY_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    Protobuf,
    Json,
}

/// Why a whole request is refused.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BadPush {
    #[error("{0}")]
    Malformed(String),
    #[error("the request {0}, which is the limit; send smaller ones")]
    TooLarge(&'static str),
}

impl BadPush {
    pub(crate) const DECOMPRESSED: Self = Self::TooLarge("decompresses to over 16 MiB");

    pub(crate) fn is_too_large(&self) -> bool {
        matches!(self, Self::TooLarge(_))
    }
}

impl From<BadSource> for BadPush {
    fn from(error: BadSource) -> Self {
        Self::Malformed(error.to_string())
    }
}

pub(crate) trait PushSink {
    /// Reserves memory before each step of decoding. `bytes` estimates the request's total from
    /// that step on. The call may block until the memory is free.
    fn reserve(&mut self, _bytes: usize) {}
    /// Returns the source for the records that follow. `service` is the sender's name for itself,
    /// and names the stream.
    fn source(&mut self, service: Option<&str>, labels: Vec<Label>)
    -> Result<Arc<Source>, BadPush>;
    fn record(&mut self, record: IncomingRecord<'_>) -> Result<(), BadPush>;
}

/// Converts a timestamp. Both protocols use Unix nanoseconds, and 0 for a missing time.
fn time_of(nanoseconds: u64) -> Option<UnixMillis> {
    (nanoseconds > 0).then(|| UnixMillis::new(nanoseconds / 1_000_000))
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum PushProtocol {
    Loki,
    Otlp,
}

impl PushProtocol {
    pub(crate) fn read(
        self,
        body: &[u8],
        syntax: Syntax,
        sink: &mut dyn PushSink,
    ) -> Result<(), BadPush> {
        match self {
            Self::Loki => loki::read(body, syntax, sink),
            Self::Otlp => otlp::read(body, syntax, sink),
        }
    }
}
