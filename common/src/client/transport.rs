//! How every HTTP client here is set up, and how its failures are worded.

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use reqwest::{ClientBuilder, Method, RequestBuilder, StatusCode, Url};
use rustls::{AlertDescription, CertificateError, InvalidMessage};

use super::ClientError;
use crate::address::Address;
use crate::proxy::Proxy;
use crate::secret::{Secret, SecretSource};
use crate::tls::{TlsFiles, client_config};
use crate::visible::Visible;
use crate::watched::{BadFile, Watched};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const KEEPALIVE: Duration = Duration::from_secs(10);
const ERROR_BODY_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ERROR_BYTES: usize = 600;

/// A client's token and certificate, the authorities that it trusts, and its proxy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Credentials {
    /// The source of the token, which is the first word of the first line.
    pub token: Option<SecretSource>,
    /// If any of these files is set, addresses without a scheme use TLS.
    pub tls: TlsFiles,
    pub proxy: Proxy,
}

impl Credentials {
    /// Fails if one of the files cannot be used.
    pub fn check(&self) -> Result<(), ClientError> {
        Transport::new(self, self.implies_tls(), |builder| builder).map(drop)
    }

    /// Returns whether requests to `address` go through a proxy, which then resolves the name.
    pub fn uses_proxy_for(&self, address: &Address) -> bool {
        let url = Url::parse(&self.complete(address).url("/"));
        url.is_ok_and(|url| self.proxy.is_used_for(&url))
    }

    /// Describes a failure to reach `address`. Adds to `cause` which proxy was used, or which proxy
    /// variable was ignored.
    pub fn explain_failure(&self, address: &Address, cause: &str) -> String {
        explain_failure(&self.proxy, &self.complete(address).url("/"), cause)
    }

    fn implies_tls(&self) -> bool {
        self.tls != TlsFiles::default()
    }

    pub(super) fn complete(&self, address: &Address) -> Address {
        if self.implies_tls() { address.preferring_tls() } else { address.clone() }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Transport {
    http: reqwest::Client,
    token: Option<Arc<Watched<Vec<Secret>>>>,
    proxy: Arc<Proxy>,
}

impl Transport {
    pub(super) fn new(
        credentials: &Credentials,
        uses_tls: bool,
        adjust: impl FnOnce(ClientBuilder) -> ClientBuilder,
    ) -> Result<Self, ClientError> {
        let builder = credentials
            .proxy
            .configure(reqwest::Client::builder())
            .user_agent(concat!("oklog/", env!("CARGO_PKG_VERSION")))
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(KEEPALIVE);
        // Loading the host's certificates takes longer than most searches.
        let builder = match uses_tls || credentials.proxy.needs_tls() {
            true => builder.tls_backend_preconfigured(client_config(
                Arc::new(credentials.tls.watch_as_client()?),
                None,
            )?),
            false => builder.tls_certs_only([]),
        };
        let first_word =
            |line: &str| Ok(Secret::from_word(line.split_whitespace().next().unwrap_or_default())?);
        let token =
            credentials.token.as_ref().map(|source| source.watch(first_word)).transpose()?;
        let http =
            adjust(builder).build().map_err(|error| ClientError::Setup(root_cause(&error)))?;
        Ok(Self { http, token: token.map(Arc::new), proxy: Arc::new(credentials.proxy.clone()) })
    }

    pub(super) fn request(&self, method: Method, url: &str) -> RequestBuilder {
        let request = self.http.request(method, url);
        match self.token.as_ref().and_then(|tokens| tokens.get().first().cloned()) {
            Some(token) => request.bearer_auth(token.expose()),
            None => request,
        }
    }

    /// Describes a request to `url` that got no answer.
    pub(super) fn explain_failure(&self, url: &str, cause: &str) -> String {
        explain_failure(&self.proxy, url, cause)
    }

    /// Describes an error response from `url`, which may have come from a proxy.
    pub(super) fn explain_answer(&self, url: &str, status: StatusCode, text: String) -> String {
        match Url::parse(url) {
            Ok(url) => self.proxy.explain_answer(&url, status, text),
            Err(_) => text,
        }
    }
}

fn explain_failure(proxy: &Proxy, url: &str, cause: &str) -> String {
    match Url::parse(url) {
        Ok(url) => proxy.explain_failure(&url, cause, "--proxy"),
        Err(_) => cause.to_owned(),
    }
}

impl From<BadFile> for ClientError {
    fn from(error: BadFile) -> Self {
        Self::Setup(error.to_string())
    }
}

/// Describes the innermost error, which is the one that says what happened.
pub(super) fn root_cause(error: &(dyn Error + 'static)) -> String {
    if let Some(cause) = error.source() {
        return root_cause(cause);
    }
    let text = error.to_string();
    match tls_advice(error) {
        Some(advice) => format!("{text}; {advice}"),
        None => text,
    }
}

/// Returns the remedy for a common failure of TLS.
fn tls_advice(error: &(dyn Error + 'static)) -> Option<&'static str> {
    use rustls::Error::{AlertReceived, InvalidCertificate};
    // The `source` of an I/O error skips the error that it wraps.
    if let Some(wrapper) = error.downcast_ref::<std::io::Error>() {
        return tls_advice(wrapper.get_ref()?);
    }
    Some(match error.downcast_ref()? {
        InvalidCertificate(
            CertificateError::NotValidForName | CertificateError::NotValidForNameContext { .. },
        ) => "use a name or address that the certificate has",
        InvalidCertificate(CertificateError::UnknownIssuer) => "name the server's CA with --tls.ca",
        AlertReceived(AlertDescription::CertificateRequired) => {
            "show a certificate with --tls.cert and --tls.key"
        }
        AlertReceived(AlertDescription::UnknownCA) => "the server does not trust this --tls.cert",
        rustls::Error::InvalidMessage(InvalidMessage::InvalidContentType) => {
            "the server does not speak TLS; write http://"
        }
        _ => return None,
    })
}

/// Returns the start of an error response's body, as one line that is safe to print.
pub(super) async fn error_text(mut response: reqwest::Response) -> String {
    let chunk = tokio::time::timeout(ERROR_BODY_TIMEOUT, response.chunk()).await;
    let chunk = chunk.ok().and_then(Result::ok).flatten().unwrap_or_default();
    Visible::line(chunk[..chunk.len().min(MAX_ERROR_BYTES)].trim_ascii()).to_string()
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn advice_follows_the_kind_of_a_wrapped_tls_error_and_not_its_text() {
        let refusal = rustls::Error::from(CertificateError::UnknownIssuer);
        let lookalike = io::Error::other(refusal.to_string());
        let wrapped = io::Error::other(io::Error::other(refusal));
        assert!(root_cause(&wrapped).ends_with("; name the server's CA with --tls.ca"));
        assert_eq!(root_cause(&lookalike), lookalike.to_string());
    }
}
