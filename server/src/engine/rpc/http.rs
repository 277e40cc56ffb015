//! The transport between real nodes: HTTP, or HTTPS if TLS is configured.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::extract::Request;
use axum::response::Response;
use futures_util::future::BoxFuture;
use rustls::pki_types::ServerName;

use super::error::PeerError;
use super::transport::Transport;
use crate::base::access::Access;
use crate::state::membership::{Cluster, Roster};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug)]
pub(crate) struct HttpTransport {
    client: reqwest::Client,
    scheme: &'static str,
}

impl HttpTransport {
    pub(crate) fn new(access: &Access, cluster: Arc<Cluster>) -> anyhow::Result<Self> {
        let builder = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .connect_timeout(CONNECT_TIMEOUT)
            .tcp_keepalive(Duration::from_secs(10));
        let aliases = move |dialled: &ServerName<'_>| match dialled {
            ServerName::IpAddress(ip) => certificate_names_at(&cluster.roster(), IpAddr::from(*ip)),
            _ => Vec::new(),
        };
        let builder = match &access.tls {
            Some(tls) => builder.tls_backend_preconfigured(tls.for_peers(Box::new(aliases))?),
            None => builder.tls_certs_only([]),
        };
        Ok(Self {
            client: builder.build()?,
            scheme: if access.tls.is_some() { "https" } else { "http" },
        })
    }
}

/// Returns the TLS names that the members at `ip` gossip. Nodes dial each other by address, so a
/// peer's certificate is also accepted if it bears one of these names.
fn certificate_names_at(roster: &Roster, ip: IpAddr) -> Vec<ServerName<'static>> {
    let there = roster.members.iter().filter(|member| member.facts.api.ip() == ip);
    there.filter_map(|member| member.facts.tls_name.clone()?.try_into().ok()).collect()
}

impl Transport for HttpTransport {
    fn exchange(
        &self,
        api: SocketAddr,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, PeerError>> {
        Box::pin(async move {
            let (head, body) = request.into_parts();
            let body = match body.size_hint().exact() {
                Some(_) => axum::body::to_bytes(body, usize::MAX)
                    .await
                    .map_err(PeerError::connection)?
                    .into(),
                None => reqwest::Body::wrap_stream(body.into_data_stream()),
            };
            let url = format!("{}://{api}{}", self.scheme, head.uri);
            let sent =
                self.client.request(head.method, url).headers(head.headers).body(body).send();
            let response =
                sent.await.map_err(|error| PeerError::connection(error.without_url()))?;
            Ok(axum::http::Response::from(response).map(Body::new))
        })
    }
}
