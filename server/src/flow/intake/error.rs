//! The errors with which intake refuses records.

use std::io;
use std::time::Duration;

use bytesize::ByteSize;
use oklog_common::frame::FrameError;
use oklog_common::time_text::format_duration;
use tokio::task::JoinError;

use super::census::TooManySources;
use super::push::BadPush;
use super::rate::OverRate;
use crate::base::access::Denial;
use crate::base::memory::Shortage;

/// A refusal. Its message, which the sender sees, gives the cause and the fix.
#[derive(Debug, thiserror::Error)]
pub(crate) enum IntakeError {
    #[error(transparent)]
    Denied(#[from] Denial),
    #[error(transparent)]
    TooManySources(#[from] TooManySources),
    #[error(transparent)]
    OverRate(#[from] OverRate),

    #[error(transparent)]
    Memory(#[from] Shortage),
    #[error("{0}; none of it was stored")]
    NoMemoryForBody(Shortage),
    #[error("the body stalled, and {0}")]
    BodyStalled(Shortage),
    #[error("the body did not come within {}, which is the limit (--limit.idle)", format_duration(*.0))]
    BodyIdle(Duration),
    #[error("the body broke off: {0}")]
    BodyBrokeOff(axum::Error),

    #[error("the request is over the limit of {0}; send smaller ones")]
    RequestTooLarge(ByteSize),
    #[error("the body is over the limit of {0} (--limit.body-size); send it in parts")]
    BodyTooLarge(ByteSize),
    #[error(
        "the decompressed body is over the limit of {0} (--limit.decompressed-size); send it in parts"
    )]
    TextTooLarge(ByteSize),

    #[error("header Content-Encoding: use gzip or zstd, or leave it out")]
    UnknownEncoding,
    #[error("the body is not what its Content-Encoding says: {0}")]
    BadEncoding(io::Error),
    #[error("{0}; none of it was stored; plain lines go to /v1/ingest")]
    MalformedFrame(FrameError),
    /// A later release made the frame.
    #[error(transparent)]
    UnsupportedFrame(FrameError),
    #[error("{0}; none of it was stored")]
    BadPush(#[from] BadPush),

    #[error("the ingester cannot write: {0}; send again later")]
    CannotWrite(io::Error),
    #[error(transparent)]
    Panic(#[from] JoinError),
    /// A request of plain lines failed after `records` of them had been stored.
    #[error("{cause}; {records} records before this point were stored")]
    Midway { cause: Box<Self>, records: u64 },
}
