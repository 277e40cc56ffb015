//! HTTP from one node to another.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail};
use parking_lot::Mutex;
use reqwest::header::{HeaderMap, HeaderValue};
use reqwest::{Method, RequestBuilder, Response};
use rustls::pki_types::ServerName;

use super::{Member, Roster};
use crate::access::{Access, KEY_HEADER};

/// Names the cluster on each request between nodes.
pub(crate) const CLUSTER_HEADER: &str = "oklog-cluster";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub(crate) struct Peers {
    http: reqwest::Client,
    access: Arc<Access>,
    /// The names in the certificates at each address, as gossip has them.
    tls_names: Arc<Mutex<HashMap<IpAddr, Vec<ServerName<'static>>>>>,
}

pub(super) fn check_name(cluster_name: &str) -> anyhow::Result<HeaderValue> {
    let is_name = (1..=64).contains(&cluster_name.len())
        && cluster_name.bytes().all(|byte| byte.is_ascii_graphic());
    let name = HeaderValue::from_str(cluster_name).ok().filter(|_| is_name);
    name.context("--cluster.name must be 1 to 64 printable characters, such as prod-eu")
}

impl Peers {
    pub(super) fn new(cluster_name: &str, access: Arc<Access>) -> anyhow::Result<Self> {
        let builder = reqwest::Client::builder()
            .default_headers(HeaderMap::from_iter([(
                CLUSTER_HEADER.try_into()?,
                check_name(cluster_name)?,
            )]))
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(Duration::from_secs(10));
        let tls_names: Arc<Mutex<HashMap<_, Vec<_>>>> = Arc::default();
        let known = Arc::clone(&tls_names);
        let aliases = move |dialled: &ServerName<'_>| match dialled {
            ServerName::IpAddress(ip) => {
                known.lock().get(&IpAddr::from(*ip)).cloned().unwrap_or_default()
            }
            _ => Vec::new(),
        };
        let builder = match &access.tls {
            Some(tls) => builder.tls_backend_preconfigured(tls.for_peers(Box::new(aliases))?),
            None => builder.tls_certs_only([]),
        };
        Ok(Self { http: builder.build()?, access, tls_names })
    }

    pub(super) fn learn_names(&self, roster: &Roster) {
        let mut names: HashMap<_, Vec<_>> = HashMap::new();
        for Member { facts, .. } in &roster.members {
            if let Some(name) = facts.tls_name.clone().and_then(|name| name.try_into().ok()) {
                names.entry(facts.api.ip()).or_default().push(name);
            }
        }
        *self.tls_names.lock() = names;
    }

    pub(crate) fn request(&self, method: Method, api: SocketAddr, target: &str) -> RequestBuilder {
        let scheme = if self.access.tls.is_some() { "https" } else { "http" };
        let request = self.http.request(method, format!("{scheme}://{api}{target}"));
        self.access
            .cluster_key
            .proof()
            .into_iter()
            .fold(request, |request, proof| request.header(KEY_HEADER, proof))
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
