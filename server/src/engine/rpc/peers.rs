//! Sends messages to other nodes. Every call to a peer goes through here.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::Request;
use axum::http::Method;
use futures_util::future::join_all;
use oklog_common::query::Parameters;
use tokio::time::{sleep, timeout};

use super::error::PeerError;
use super::message::{PeerMessage, PeerReply, reply_bytes};
use super::release::{AskRelease, Release, Releases};
use super::route::{Addressee, Verb};
use super::transport::Transport;
use crate::base::access::{Access, KEY_HEADER};
use crate::state::membership::{Cluster, Member};

/// Names the cluster on each request between nodes.
pub(crate) const CLUSTER_HEADER: &str = "oklog-cluster";
const RELEASE_POLL: Duration = Duration::from_millis(250);

/// The client with which this node calls its peers, and what it knows of their releases.
#[derive(Debug)]
pub(crate) struct Peers {
    cluster: Arc<Cluster>,
    access: Arc<Access>,
    transport: Box<dyn Transport>,
    pub releases: Releases,
}

/// What one of several peers answered.
#[derive(Debug)]
pub(crate) struct PeerAnswer<'a, R> {
    pub from: &'a Member,
    pub reply: Result<R, PeerError>,
}

impl Peers {
    pub(crate) fn new(
        cluster: Arc<Cluster>,
        access: Arc<Access>,
        transport: Box<dyn Transport>,
    ) -> Self {
        Self { cluster, access, transport, releases: Releases::default() }
    }

    /// Sends `message`, and waits for the reply until the message's timeout.
    pub(crate) async fn call<M: PeerMessage>(
        &self,
        to: &Member,
        message: M,
    ) -> Result<M::Reply, PeerError> {
        let (limit, request) = (message.timeout(), self.request(to, message)?);
        let exchange = async {
            let response = self.transport.exchange(to.facts.api, request).await?;
            let status = response.status();
            if status.is_success() {
                return M::Reply::decode(response).await;
            }
            let reason = reply_bytes(response).await.unwrap_or_default();
            Err(PeerError::Refused {
                status,
                reason: String::from_utf8_lossy(reason.trim_ascii()).into_owned(),
            })
        };
        timeout(limit, exchange).await.unwrap_or(Err(PeerError::Timeout))
    }

    /// Sends `message` to all of `members` at once. The answers come in the same order.
    pub(crate) async fn call_each<'a, M: PeerMessage + Clone + Sync>(
        &self,
        members: Vec<&'a Member>,
        message: &M,
    ) -> Vec<PeerAnswer<'a, M::Reply>> {
        let replies =
            join_all(members.iter().map(|member| self.call(member, message.clone()))).await;
        members.into_iter().zip(replies).map(|(from, reply)| PeerAnswer { from, reply }).collect()
    }

    fn request<M: PeerMessage>(&self, to: &Member, message: M) -> Result<Request, PeerError> {
        let (route, mut parameters) = (message.route(), Parameters::default());
        parameters.push("to", to.node());
        if let Some(incarnation) =
            to.incarnation().filter(|_| route.addressee == Addressee::Process)
        {
            parameters.push("incarnation", incarnation);
        }
        if let Some(ability) = message.needs() {
            parameters.push("must", ability);
        }
        let body = message.encode(&mut parameters);
        let mut request = Request::builder()
            .method(match route.verb {
                Verb::Get => Method::GET,
                Verb::Post => Method::POST,
            })
            .uri(format!("{}?{}", route.path, parameters.encode()))
            .header(CLUSTER_HEADER, &self.cluster.settings.name);
        if let Some(proof) = self.access.cluster_key.proof() {
            request = request.header(KEY_HEADER, proof);
        }
        request.body(body).map_err(PeerError::connection)
    }

    /// Asks each live peer whose release is unknown which release it runs. A peer that fails to
    /// answer is asked again on the next call.
    pub(crate) async fn ask_releases(&self) {
        let roster = self.cluster.roster();
        for PeerAnswer { from, reply } in
            self.call_each(self.releases.unknown_peers(&roster), &AskRelease).await
        {
            match reply {
                Ok(release) => self.releases.note(from, release),
                Err(error) if error.is_unknown_route() => {
                    self.releases.note(from, Release::first())
                }
                Err(_) => {}
            }
        }
    }

    /// Keeps asking new and restarted peers for their release. Never returns.
    pub(crate) async fn keep_learning_releases(self: Arc<Self>) {
        loop {
            self.ask_releases().await;
            sleep(RELEASE_POLL).await;
        }
    }
}
