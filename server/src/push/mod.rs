//! Other shippers' push protocols. Each reads one whole request, and hands its records to a [`Sink`].

mod decode;
pub(crate) mod loki;
pub(crate) mod otlp;

use std::sync::Arc;

use oklog_common::source::{BadSource, Label, Source};
use oklog_common::time::UnixMillis;

use crate::ingest::Incoming;

/// The most that a request may hold, as it is sent and once it is decompressed.
pub(crate) const MAX_BODY_BYTES: usize = 16 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Syntax {
    Protobuf,
    Json,
}

/// Why a request is refused whole.
#[derive(Debug, thiserror::Error)]
pub(crate) enum BadPush {
    #[error("{0}")]
    Malformed(String),
    #[error("the request {0}, which is the limit; send smaller ones")]
    TooLarge(&'static str),
}

impl BadPush {
    pub(crate) const DECOMPRESSED: Self = Self::TooLarge("decompresses to over 16 MiB");
}

impl From<BadSource> for BadPush {
    fn from(error: BadSource) -> Self {
        Self::Malformed(error.to_string())
    }
}

pub(crate) trait Sink {
    /// Called before each step of decoding, with about the memory that the request takes from then on.
    /// It may block until that is free.
    fn reserve(&mut self, _bytes: usize) {}
    /// `service` is what the sender calls itself, and names the stream.
    fn source(&mut self, service: Option<&str>, labels: Vec<Label>)
    -> Result<Arc<Source>, BadPush>;
    fn record(&mut self, record: Incoming<'_>) -> Result<(), BadPush>;
}

/// Both protocols give nanoseconds, and 0 for no time.
fn time_of(nanoseconds: u64) -> Option<UnixMillis> {
    (nanoseconds > 0).then(|| UnixMillis::new(nanoseconds / 1_000_000))
}
