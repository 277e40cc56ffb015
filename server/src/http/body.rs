//! Reads request bodies within their share of the memory budget.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use axum::http::StatusCode;
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::{FutureExt, StreamExt};
use oklog_common::time_text::format_duration;
use tokio::time::{Instant, timeout};

use super::{ApiError, App};
use crate::memory::{Reservation, STALL_TIMEOUT, WAIT_TIMEOUT};

/// A sender that stays below this rate counts as stalled, so a trickle cannot hold memory for ever.
const MIN_BYTES_PER_SECOND: f64 = 65_536.0;
/// A body of unknown length reserves this much, and the most that it may take only if it is longer.
const USUAL_BODY_BYTES: usize = 256 << 10;

/// A body that has arrived in full, and the memory that it holds.
pub(super) struct WholeBody {
    pub bytes: Bytes,
    pub memory: Reservation,
}

pub(super) struct BodyReader<'a> {
    app: &'a App,
    stream: BodyDataStream,
    /// How much longer the sender may keep this reader waiting before it counts as stalled.
    /// `None` until the reader has reserved memory.
    grace: Option<Duration>,
}

fn broke_off(error: axum::Error) -> ApiError {
    ApiError::bad_request(format!("the body broke off: {error}"))
}

impl<'a> BodyReader<'a> {
    pub(super) fn new(app: &'a App, body: Body) -> Self {
        Self { app, stream: body.into_data_stream(), grace: None }
    }

    /// From here on, [`Self::next`] fails if the sender stalls while other bodies wait for memory.
    pub(super) async fn reserve(&mut self, bytes: usize) -> Result<Reservation, ApiError> {
        match self.app.node.memory.bodies.reserve_or_refuse(bytes).await {
            Ok(memory) => {
                self.grace = Some(STALL_TIMEOUT);
                Ok(memory)
            }
            Err(shortage) => {
                self.discard_rest().await;
                Err(ApiError::from(shortage).with_note("none of it was stored"))
            }
        }
    }

    /// Closing a connection with bytes unread resets it, and the sender would not see the refusal.
    async fn discard_rest(&mut self) {
        let discard = async {
            while let Ok(Some(Ok(_))) = timeout(STALL_TIMEOUT, self.stream.next()).await {}
        };
        let _ = timeout(WAIT_TIMEOUT, discard).await;
    }

    /// Waits for the next chunk. `None` at the end of the body.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, ApiError> {
        let (app, started) = (self.app, Instant::now());
        let evicted = app.node.memory.bodies.evict_after(self.grace.unwrap_or_default());
        let chunk = tokio::select! {
            biased;
            chunk = app.within_idle_limit(self.stream.next()) => chunk?,
            shortage = evicted, if self.grace.is_some() => {
                return Err(ApiError::unavailable(format!("the body stalled, and {shortage}")));
            }
        };
        self.grace = self.grace.map(|grace| grace.saturating_sub(started.elapsed()));
        self.credit(chunk)
    }

    /// The next chunk, if it has arrived already.
    pub(super) fn next_if_ready(&mut self) -> Result<Option<Bytes>, ApiError> {
        let chunk = self.stream.next().now_or_never().flatten();
        self.credit(chunk)
    }

    fn credit(
        &mut self,
        chunk: Option<Result<Bytes, axum::Error>>,
    ) -> Result<Option<Bytes>, ApiError> {
        let chunk = chunk.transpose().map_err(broke_off)?;
        let bytes = chunk.as_ref().map_or(0, Bytes::len);
        let earned = Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND);
        self.grace = self.grace.map(|grace| STALL_TIMEOUT.min(grace + earned));
        Ok(chunk)
    }
}

impl App {
    async fn within_idle_limit<T>(&self, read: impl Future<Output = T>) -> Result<T, ApiError> {
        let idle = self.node.limits.idle;
        let silent = |_| {
            ApiError::new(
                StatusCode::REQUEST_TIMEOUT,
                format!(
                    "the body did not come within {}, which is the limit (--limit.idle)",
                    format_duration(idle)
                ),
            )
        };
        timeout(idle, read).await.map_err(silent)
    }

    /// Reserves a body's whole length before reading it, so that half-read bodies cannot fill
    /// the share and then wait for each other.
    pub(super) async fn read_whole(
        &self,
        body: Body,
        max_bytes: usize,
    ) -> Result<WholeBody, ApiError> {
        let too_large = || {
            ApiError::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!(
                    "the request is over the limit of {}; send smaller ones",
                    ByteSize(max_bytes as u64)
                ),
            )
        };
        if body.size_hint().lower() > max_bytes as u64 {
            return Err(too_large());
        }
        let expected = body.size_hint().exact().map_or(USUAL_BODY_BYTES, |length| length as usize);
        let mut reader = BodyReader::new(self, body);
        let mut memory = reader.reserve(expected).await?;
        let read = async {
            let mut bytes = Vec::with_capacity(expected);
            while let Some(chunk) = reader.next().await? {
                if bytes.len() + chunk.len() > max_bytes {
                    return Err(too_large());
                }
                if bytes.len() + chunk.len() > bytes.capacity() {
                    // Waiting while holding the first reservation could block the second for good.
                    memory.resize(0);
                    memory = reader.reserve(max_bytes).await?;
                    bytes.reserve_exact(max_bytes - bytes.len());
                }
                bytes.extend_from_slice(&chunk);
            }
            memory.resize(bytes.len());
            Ok(WholeBody { bytes: bytes.into_boxed_slice().into(), memory })
        };
        self.within_idle_limit(read).await?
    }
}
