//! How every HTTP client here is set up, and how its failures are worded.

use std::error::Error;
use std::time::Duration;

use crate::visible::Visible;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const KEEPALIVE: Duration = Duration::from_secs(10);
const ERROR_BODY_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ERROR_BYTES: usize = 600;

pub(super) fn http_client(tls: bool) -> reqwest::ClientBuilder {
    let builder = reqwest::Client::builder()
        .user_agent(concat!("oklog/", env!("CARGO_PKG_VERSION")))
        .no_proxy()
        .redirect(reqwest::redirect::Policy::none())
        .connect_timeout(CONNECT_TIMEOUT)
        .tcp_keepalive(KEEPALIVE);
    // Loading the host's certificates takes longer than most searches, and fails where there are none.
    if tls { builder } else { builder.tls_certs_only([]) }
}

/// The innermost error, which is the one that says what happened.
pub(super) fn root_cause(error: &dyn Error) -> String {
    error.source().map_or_else(|| error.to_string(), root_cause)
}

/// The start of an error response, as one safe line.
pub(super) async fn error_text(mut response: reqwest::Response) -> String {
    let chunk = tokio::time::timeout(ERROR_BODY_TIMEOUT, response.chunk()).await;
    let chunk = chunk.ok().and_then(Result::ok).flatten().unwrap_or_default();
    Visible::line(chunk[..chunk.len().min(MAX_ERROR_BYTES)].trim_ascii()).to_string()
}
