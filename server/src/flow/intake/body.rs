//! Reads request bodies within the memory budget for bodies.

use std::time::Duration;

use axum::body::{Body, BodyDataStream, HttpBody};
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::{FutureExt, StreamExt};
use tokio::time::{Instant, timeout};

use super::error::IntakeError;
use crate::base::memory::{MemoryBudget, MemoryShare, Reservation, STALL_TIMEOUT, WAIT_TIMEOUT};
use crate::base::settings::Limits;

/// A sender that stays below this rate counts as stalled, so a trickle cannot hold memory for ever.
const MIN_BYTES_PER_SECOND: f64 = 65_536.0;
/// The first reservation for a body of unknown length. If the body outgrows this, the maximum size
/// is reserved instead.
const USUAL_BODY_BYTES: usize = 256 << 10;

/// A body that has arrived in full, and the memory that it holds.
pub(crate) struct WholeBody {
    pub bytes: Bytes,
    pub memory: Reservation,
}

/// How much memory request bodies may hold, and for how long.
#[derive(Debug)]
pub(crate) struct BodyLimits {
    memory: MemoryShare,
    idle: Duration,
}

/// Reads a body chunk by chunk.
pub(super) struct BodyReader<'a> {
    limits: &'a BodyLimits,
    stream: BodyDataStream,
    /// How much longer the sender may keep this reader waiting before it counts as stalled.
    /// `None` until the reader has reserved memory.
    grace: Option<Duration>,
}

impl<'a> BodyReader<'a> {
    pub(super) fn new(limits: &'a BodyLimits, body: Body) -> Self {
        Self { limits, stream: body.into_data_stream(), grace: None }
    }

    /// Reserves memory for the body. From then on, [`Self::next`] fails if the sender stalls while
    /// other bodies wait for memory.
    pub(super) async fn reserve(&mut self, bytes: usize) -> Result<Reservation, IntakeError> {
        match self.limits.memory.reserve_or_refuse(bytes).await {
            Ok(memory) => {
                self.grace = Some(STALL_TIMEOUT);
                Ok(memory)
            }
            Err(shortage) => {
                self.discard_rest().await;
                Err(IntakeError::NoMemoryForBody(shortage))
            }
        }
    }

    /// Reads and discards the rest of the body. Closing a connection with unread bytes would reset
    /// it, and the sender would not see the refusal.
    async fn discard_rest(&mut self) {
        let discard = async {
            while let Ok(Some(Ok(_))) = timeout(STALL_TIMEOUT, self.stream.next()).await {}
        };
        let _ = timeout(WAIT_TIMEOUT, discard).await;
    }

    /// Waits for the next chunk. Returns `None` at the end of the body.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, IntakeError> {
        let (limits, started) = (self.limits, Instant::now());
        let evicted = limits.memory.evict_after(self.grace.unwrap_or_default());
        let chunk = tokio::select! {
            biased;
            chunk = limits.within_idle_limit(self.stream.next()) => chunk?,
            shortage = evicted, if self.grace.is_some() => {
                return Err(IntakeError::BodyStalled(shortage));
            }
        };
        self.grace = self.grace.map(|grace| grace.saturating_sub(started.elapsed()));
        self.credit(chunk)
    }

    /// Returns the next chunk if it has already arrived.
    pub(super) fn next_if_ready(&mut self) -> Result<Option<Bytes>, IntakeError> {
        let chunk = self.stream.next().now_or_never().flatten();
        self.credit(chunk)
    }

    fn credit(
        &mut self,
        chunk: Option<Result<Bytes, axum::Error>>,
    ) -> Result<Option<Bytes>, IntakeError> {
        let chunk = chunk.transpose().map_err(IntakeError::BodyBrokeOff)?;
        let bytes = chunk.as_ref().map_or(0, Bytes::len);
        let earned = Duration::from_secs_f64(bytes as f64 / MIN_BYTES_PER_SECOND);
        self.grace = self.grace.map(|grace| STALL_TIMEOUT.min(grace + earned));
        Ok(chunk)
    }
}

impl BodyLimits {
    pub(crate) fn new(memory: &MemoryBudget, limits: &Limits) -> Self {
        Self { memory: memory.bodies.clone(), idle: limits.idle }
    }

    async fn within_idle_limit<T>(&self, read: impl Future<Output = T>) -> Result<T, IntakeError> {
        timeout(self.idle, read).await.map_err(|_| IntakeError::BodyIdle(self.idle))
    }

    /// Reads a body of at most `max_bytes`. Its whole length is reserved first, so that half-read
    /// bodies cannot use up the memory and then wait for each other.
    pub(crate) async fn read_whole(
        &self,
        body: Body,
        max_bytes: usize,
    ) -> Result<WholeBody, IntakeError> {
        let too_large = || IntakeError::RequestTooLarge(ByteSize(max_bytes as u64));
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
                    // Release the first reservation, because waiting with it held could deadlock.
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
