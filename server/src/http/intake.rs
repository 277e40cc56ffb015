//! What every way in checks before records are stored.

use std::sync::Arc;

use axum::body::{Body, HttpBody};
use axum::http::StatusCode;
use bytes::Bytes;
use bytesize::ByteSize;
use futures_util::StreamExt;
use oklog_common::source::Source;
use oklog_common::time_text::format_duration;

use super::{ApiError, App};
use crate::access::{Grant, Scope};

/// One sender's leave to write, for when its sources are not known at once.
#[derive(Clone, Debug)]
pub(crate) struct Gate {
    pub app: Arc<App>,
    pub grant: Arc<Grant>,
}

impl Gate {
    /// For a sender that does not come by HTTP.
    pub(crate) fn open(
        app: &Arc<App>,
        token: Option<&[u8]>,
        source: &Source,
    ) -> Result<Self, ApiError> {
        let gate = Self { app: Arc::clone(app), grant: app.node.access.identify(token)? };
        gate.grant.check_scope(Scope::Ingest)?;
        gate.admit(source).map(|()| gate)
    }

    pub(crate) fn admit(&self, source: &Source) -> Result<(), ApiError> {
        self.app.admit(&self.grant, [source].into_iter())
    }
}

impl App {
    /// Whether this client may write to these sources now.
    pub(crate) fn admit<'a>(
        &self,
        grant: &Grant,
        sources: impl Iterator<Item = &'a Source> + Clone,
    ) -> Result<(), ApiError> {
        let check = || {
            sources.clone().try_for_each(|source| grant.check_source(source))?;
            self.sources
                .admit(sources)
                .map_err(|reason| ApiError::new(StatusCode::TOO_MANY_REQUESTS, reason))
        };
        check().inspect_err(|_| _ = self.node.environment.metrics.refused_clients.inc())
    }

    /// For a sender that can be asked to send again.
    pub(super) fn check_rates<'a>(
        &self,
        mut sources: impl Iterator<Item = &'a Source>,
    ) -> Result<(), ApiError> {
        let rates = &self.ingester()?.rates;
        sources.try_for_each(|source| rates.check(source)).map_err(|over| {
            self.node.environment.metrics.throttled_requests.inc();
            ApiError::new(StatusCode::TOO_MANY_REQUESTS, over)
        })
    }

    /// Waits for a part of a body, for as long as a client may be idle.
    pub(super) async fn patiently<T>(&self, read: impl Future<Output = T>) -> Result<T, ApiError> {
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
        tokio::time::timeout(idle, read).await.map_err(silent)
    }

    /// A body that is held in memory. It takes only the room that has been sent.
    pub(super) async fn read_whole(&self, body: Body, max_bytes: usize) -> Result<Bytes, ApiError> {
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
        let read = async {
            let (mut stream, mut chunks, mut len) = (body.into_data_stream(), Vec::new(), 0);
            while let Some(chunk) = stream.next().await {
                let chunk = chunk.map_err(|error| {
                    ApiError::bad_request(format!("the body broke off: {error}"))
                })?;
                len += chunk.len();
                if len > max_bytes {
                    return Err(too_large());
                }
                chunks.push(chunk);
            }
            Ok(if chunks.len() == 1 { chunks.remove(0) } else { chunks.concat().into() })
        };
        self.patiently(read).await?
    }
}
