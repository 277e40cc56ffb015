//! Sends batch frames to one ingester.

use std::net::SocketAddr;
use std::time::Duration;

use bytes::Bytes;
use reqwest::StatusCode;
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE, RETRY_AFTER};

use super::ClientError;
use super::transport::{Credentials, Transport, error_text, root_cause};
use crate::address::Address;
use crate::api::{Acknowledgement, BATCHES_PATH, CLOCK_HEADER, MODE_HEADER, Mode};
use crate::frame::Frame;
use crate::id::NodeId;
use crate::receipt::{RECEIPT_HEADER, RESEND_PREFIX, Receipt, STREAM_HEADER};
use crate::source::StreamName;
use crate::time::{Clock, SystemClock};

const CHECK_ADDRESS_ADVICE: &str = "check that an oklog server listens there";
/// The statuses whose body already holds an ingester's own advice.
const STATUSES_WITH_ADVICE: [StatusCode; 4] = [
    StatusCode::UNAUTHORIZED,
    StatusCode::FORBIDDEN,
    StatusCode::TOO_MANY_REQUESTS,
    StatusCode::SERVICE_UNAVAILABLE,
];

/// Why a batch was not acknowledged.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SendError {
    /// The ingester found the frame malformed. Sending it again cannot help.
    #[error("{0}")]
    Refused(String),
    /// Anything else. The batch may or may not have arrived; send it again.
    #[error("{reason}")]
    Failed { reason: String, retry_after: Option<Duration> },
}

impl SendError {
    fn failed(reason: impl ToString) -> Self {
        Self::Failed { reason: reason.to_string(), retry_after: None }
    }
}

/// The connections to one ingester.
#[derive(Clone, Debug)]
pub struct BatchSender {
    transport: Transport,
    url: String,
}

impl BatchSender {
    /// Creates a sender that connects to `socket`, and uses `address` as the name in HTTP and TLS.
    /// If a proxy is used for `address`, `socket` is ignored.
    pub fn new(
        address: &Address,
        socket: SocketAddr,
        credentials: &Credentials,
    ) -> Result<Self, ClientError> {
        let address = credentials.complete(address);
        let transport = Transport::new(credentials, address.is_tls(), |builder| match credentials
            .uses_proxy_for(&address)
        {
            true => builder,
            false => builder.resolve(address.host(), socket),
        })?;
        Ok(Self { transport, url: address.url(BATCHES_PATH) })
    }

    /// Sends a batch, and waits up to `timeout` for the acknowledgement. Without a mode, the port's
    /// mode applies.
    pub async fn send(
        &self,
        frame: &Frame,
        mode: Option<Mode>,
        timeout: Duration,
    ) -> Result<Acknowledgement, SendError> {
        let mode = mode.map(|mode| (MODE_HEADER, mode.to_string()));
        self.post(Some(frame), mode, timeout).await
    }

    /// Resends a batch that an ingester may have lost. `first` is the first receipt that the batch
    /// got.
    #[doc(hidden)]
    pub async fn resend(
        &self,
        frame: &Frame,
        first: Receipt,
        mode: Option<Mode>,
        timeout: Duration,
    ) -> Result<Acknowledgement, SendError> {
        let mode = format!("{RESEND_PREFIX}{}", mode.map_or("", Mode::as_str));
        let headers = [(MODE_HEADER, mode), (RECEIPT_HEADER, first.to_string())];
        self.post(Some(frame), headers, timeout).await
    }

    /// Sends an empty request, to check that an ingester answers and to learn its ID.
    pub async fn probe(&self, timeout: Duration) -> Result<NodeId, SendError> {
        Ok(self.post(None, [], timeout).await?.node)
    }

    /// As [`Self::probe`], but fails unless the sender may write to these streams.
    #[doc(hidden)]
    pub async fn probe_for(
        &self,
        streams: &[StreamName],
        timeout: Duration,
    ) -> Result<Acknowledgement, SendError> {
        let headers: Vec<_> =
            streams.iter().map(|stream| (STREAM_HEADER, stream.to_string())).collect();
        self.post(None, headers, timeout).await
    }

    /// Asks what became of the batch with this receipt, and of the later batches of the same
    /// ingester.
    #[doc(hidden)]
    pub async fn ask_custody(
        &self,
        oldest: Receipt,
        timeout: Duration,
    ) -> Result<Acknowledgement, SendError> {
        self.post(None, [(RECEIPT_HEADER, oldest.to_string())], timeout).await
    }

    async fn post(
        &self,
        frame: Option<&Frame>,
        headers: impl IntoIterator<Item = (&'static str, String)>,
        timeout: Duration,
    ) -> Result<Acknowledgement, SendError> {
        let body = frame.map_or(Bytes::new(), |frame| frame.bytes().clone());
        let records = frame.map_or(0, |frame| frame.header().records);
        let mut request = self.transport.request(reqwest::Method::POST, &self.url).timeout(timeout);
        request = request.header(CONTENT_LENGTH, body.len()).body(body);
        request = request.header(CONTENT_TYPE, "application/vnd.oklog.batch");
        request = request.header(CLOCK_HEADER, SystemClock.now().get());
        for (name, value) in headers {
            request = request.header(name, value);
        }
        let failed = |error: reqwest::Error| {
            let cause = match error.is_timeout() && !error.is_connect() {
                true => format!("no acknowledgement within {timeout:?}"),
                false => format!("{}; {CHECK_ADDRESS_ADVICE}", root_cause(&error)),
            };
            SendError::failed(self.transport.explain_failure(&self.url, &cause))
        };
        let response = request.send().await.map_err(failed)?;
        match response.status() {
            StatusCode::OK => {
                // Any web server may answer 200; only this body says that the records are held.
                let body = response.bytes().await.map_err(failed)?;
                let acknowledgement = serde_json::from_slice::<Acknowledgement>(&body).ok();
                acknowledgement
                    .filter(|ack| ack.records.saturating_add(ack.refused) == u64::from(records))
                    .ok_or_else(|| SendError::failed("it does not answer as an oklog ingester"))
            }
            // Status 400 is not final, because a proxy or another server may send it for its own
            // reasons.
            StatusCode::UNPROCESSABLE_ENTITY => Err(SendError::Refused(error_text(response).await)),
            status => {
                let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| {
                    parse_retry_after(value.to_str().ok()?, jiff::Timestamp::now())
                });
                let mut reason = format!("{status}: {}", error_text(response).await);
                if !STATUSES_WITH_ADVICE.contains(&status) {
                    reason = format!("{reason}; {CHECK_ADDRESS_ADVICE}");
                }
                let reason = self.transport.explain_answer(&self.url, status, reason);
                Err(SendError::Failed { reason, retry_after })
            }
        }
    }
}

/// Parses a `Retry-After` header, which holds seconds or an HTTP date.
fn parse_retry_after(value: &str, now: jiff::Timestamp) -> Option<Duration> {
    if let Ok(seconds) = value.trim().parse() {
        return Some(Duration::from_secs(seconds));
    }
    let date = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(value).ok()?;
    date.duration_since(now).try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn retry_after_is_read_in_both_forms() {
        let now = "2026-01-15T10:00:00Z".parse().unwrap();
        assert_eq!(parse_retry_after("7", now), Some(Duration::from_secs(7)));
        let date = "Thu, 15 Jan 2026 10:00:30 GMT";
        assert_eq!(parse_retry_after(date, now), Some(Duration::from_secs(30)));
        assert_eq!(parse_retry_after("soon", now), None);
    }
}
