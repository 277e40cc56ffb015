//! HTTP from one node to another.

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, bail};
use reqwest::header::{HeaderMap, HeaderValue};
use reqwest::{Method, RequestBuilder, Response};

/// Names the cluster on each request between nodes.
pub(crate) const CLUSTER_HEADER: &str = "oklog-cluster";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub(crate) struct Peers(reqwest::Client);

impl Peers {
    pub(super) fn new(cluster_name: &str) -> anyhow::Result<Self> {
        let is_name = (1..=64).contains(&cluster_name.len())
            && cluster_name.bytes().all(|byte| byte.is_ascii_graphic());
        let name = HeaderValue::from_str(cluster_name).ok().filter(|_| is_name);
        let name =
            name.context("--cluster.name must be 1 to 64 printable characters, such as prod-eu")?;
        let client = reqwest::Client::builder()
            .default_headers(HeaderMap::from_iter([(CLUSTER_HEADER.try_into()?, name)]))
            .no_proxy()
            .tls_certs_only([])
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(Duration::from_secs(10));
        Ok(Self(client.build()?))
    }

    pub(crate) fn request(&self, method: Method, api: SocketAddr, target: &str) -> RequestBuilder {
        self.0.request(method, format!("http://{api}{target}"))
    }

    /// Waits up to `patience` for the headers. A refusal is an error.
    pub(crate) async fn send(
        request: RequestBuilder,
        patience: Duration,
    ) -> anyhow::Result<Response> {
        let answer = async {
            let response = request.send().await.map_err(reqwest::Error::without_url)?;
            let status = response.status();
            if !status.is_success() {
                bail!("{status}: {}", response.text().await.unwrap_or_default().trim());
            }
            Ok(response)
        };
        tokio::time::timeout(patience, answer).await.context("it does not answer")?
    }

    pub(crate) async fn call(
        &self,
        method: Method,
        api: SocketAddr,
        target: &str,
        patience: Duration,
    ) -> anyhow::Result<Response> {
        Self::send(self.request(method, api, target), patience).await
    }
}
