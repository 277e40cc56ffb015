//! The client of the HTTP API.

mod answer;
mod batches;
mod cluster;
mod reader;
mod streams;
mod subscription;
mod tail;
mod transport;

use std::time::Duration;

use reqwest::RequestBuilder;
use serde::de::DeserializeOwned;

#[doc(hidden)]
pub use self::answer::ResponseLines;
pub use self::answer::{Answer, AnswerPart};
pub use self::batches::{BatchSender, SendError};
pub use self::reader::{ReaderEvent, Start, StreamReader};
pub use self::tail::{Tail, TailEvent};
pub use self::transport::Credentials;
use self::transport::{Transport, error_text, root_cause};
use crate::address::Address;
use crate::api::{Acknowledgement, BATCHES_PATH, Breakdown, MODE_HEADER, Mode, Statistics};
use crate::frame::Frame;
use crate::query::{Page, Parameters, Past, Query};

/// The time limit for a response's headers. A node sends them before it searches, so only a hung
/// node takes this long.
const HEADERS_TIMEOUT: Duration = Duration::from_secs(10);

/// Why a request got no whole answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// Lists each address with what went wrong there.
    #[error(
        "no oklog server answered at {0}; start one with `oklog up PATH` or \
         `oklog ingeststore`, or name yours with --store HOST:PORT"
    )]
    Unreachable(String),
    /// The request itself is wrong, so no other node would do better.
    #[error("{0}")]
    Refused(String),
    #[error("the answer from {address} broke off, so it may lack records: {reason}; try again")]
    BrokenOff { address: Address, reason: String },
    /// The token is missing or wrong, or does not allow this request.
    #[error("{address} refused: {reason}")]
    Denied { address: Address, reason: String },
    /// The server will not go on, and asking again cannot help.
    #[error("{0}")]
    Ended(String),
    /// The credentials cannot be read.
    #[error("{0}")]
    Setup(String),
}

impl ClientError {
    /// Returns whether the error will persist until a person fixes something, so that retrying is
    /// useless.
    pub fn is_lasting(&self) -> bool {
        !matches!(self, Self::Unreachable(_) | Self::BrokenOff { .. })
    }
}

/// A client of the HTTP API. It tries its addresses in order, and uses the first node that answers.
#[derive(Clone, Debug)]
pub struct Client {
    transport: Transport,
    addresses: Vec<Address>,
}

impl Client {
    pub fn new(addresses: &[Address], credentials: &Credentials) -> Result<Self, ClientError> {
        let addresses: Vec<_> =
            addresses.iter().map(|address| credentials.complete(address)).collect();
        let transport =
            Transport::new(credentials, addresses.iter().any(Address::is_tls), |builder| builder)?;
        Ok(Self { transport, addresses })
    }

    /// Starts a search for records. Dropping the answer cancels it.
    pub async fn query(&self, query: &Query, page: Page) -> Result<Answer, ClientError> {
        let mut parameters = query.to_parameters();
        page.add_parameters(&mut parameters);
        self.get("/v1/query", &parameters).await.map(Answer::new)
    }

    /// Counts matches. Dropping the future cancels the search.
    pub async fn statistics(
        &self,
        query: &Query,
        breakdown: Breakdown,
    ) -> Result<Statistics, ClientError> {
        self.statistics_with_progress(query, breakdown, drop).await
    }

    /// As [`Self::statistics`], and passes the counts so far to `report` during a long search.
    pub async fn statistics_with_progress(
        &self,
        query: &Query,
        breakdown: Breakdown,
        mut report: impl FnMut(Statistics),
    ) -> Result<Statistics, ClientError> {
        let mut parameters = query.to_parameters();
        parameters.push("buckets", breakdown.buckets);
        parameters.push("sources", breakdown.sources);
        parameters.push("progress", true);
        let mut lines = self.get("/v1/stats", &parameters).await?;
        loop {
            let statistics: Statistics =
                lines.parse_next(|line| serde_json::from_str(line)).await?;
            match statistics.progress {
                Some(_) => report(statistics),
                None => return Ok(statistics),
            }
        }
    }

    /// Starts a live tail. The query's range is not used: live records count whatever their time.
    pub async fn tail(&self, query: &Query, past: Past) -> Result<Tail, ClientError> {
        Tail::start(self.clone(), query.clone(), past).await
    }

    /// Starts an exact reader. The query's range is not used.
    pub async fn read(&self, query: &Query, start: Start) -> Result<StreamReader, ClientError> {
        StreamReader::start(self.clone(), query.clone(), start).await
    }

    /// Stores a batch whose records already have their IDs. Without a frame, this only checks that
    /// the server would accept a batch.
    pub async fn send_batch(
        &self,
        frame: Option<&Frame>,
        mode: Mode,
    ) -> Result<Acknowledgement, ClientError> {
        let body = frame.map(|frame| frame.bytes().clone()).unwrap_or_default();
        let fill =
            |request: RequestBuilder| request.header(MODE_HEADER, mode.as_str()).body(body.clone());
        let mut lines = self.send(reqwest::Method::POST, BATCHES_PATH, fill).await?;
        lines.parse_next(|line| serde_json::from_str(line)).await
    }

    /// Calls a route that answers with lines of JSON. This is for oklog's own crates, and may change
    /// in any release.
    #[doc(hidden)]
    pub async fn lines(
        &self,
        path: &str,
        parameters: &Parameters,
    ) -> Result<ResponseLines, ClientError> {
        self.get(path, parameters).await
    }

    /// Calls a route that answers with one line of JSON.
    async fn call<T: DeserializeOwned>(
        &self,
        method: reqwest::Method,
        path: &str,
        parameters: &Parameters,
    ) -> Result<T, ClientError> {
        let mut lines = self.request(method, path, parameters).await?;
        lines.parse_next(|line| serde_json::from_str(line)).await
    }

    async fn get(&self, path: &str, parameters: &Parameters) -> Result<ResponseLines, ClientError> {
        self.request(reqwest::Method::GET, path, parameters).await
    }

    async fn request(
        &self,
        method: reqwest::Method,
        path: &str,
        parameters: &Parameters,
    ) -> Result<ResponseLines, ClientError> {
        self.send(method, &format!("{path}?{}", parameters.encode()), |request| request).await
    }

    async fn send(
        &self,
        method: reqwest::Method,
        target: &str,
        fill: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<ResponseLines, ClientError> {
        let mut failures = Vec::new();
        for address in &self.addresses {
            let (transport, url) = (&self.transport, address.url(target));
            let request = fill(transport.request(method.clone(), &url)).send();
            let failure = match tokio::time::timeout(HEADERS_TIMEOUT, request).await {
                Ok(Ok(response)) if response.status().is_success() => {
                    return Ok(ResponseLines::new(address.clone(), response));
                }
                Ok(Ok(response)) if response.status() == reqwest::StatusCode::BAD_REQUEST => {
                    return Err(ClientError::Refused(error_text(response).await));
                }
                Ok(Ok(response)) if response.status() == reqwest::StatusCode::GONE => {
                    return Err(ClientError::Ended(error_text(response).await));
                }
                Ok(Ok(response)) if matches!(response.status().as_u16(), 401 | 403) => {
                    let status = response.status();
                    return Err(ClientError::Denied {
                        address: address.clone(),
                        reason: transport.explain_answer(&url, status, error_text(response).await),
                    });
                }
                Ok(Ok(response)) => {
                    let status = response.status();
                    let text = format!("{status}: {}", error_text(response).await);
                    transport.explain_answer(&url, status, text)
                }
                Ok(Err(error)) => transport.explain_failure(&url, &root_cause(&error)),
                Err(_) => {
                    let cause = format!("silent for {} s", HEADERS_TIMEOUT.as_secs());
                    transport.explain_failure(&url, &cause)
                }
            };
            failures.push(format!("{address} ({failure})"));
        }
        Err(ClientError::Unreachable(failures.join(" or ")))
    }
}
