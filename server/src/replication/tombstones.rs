//! Spreads tombstones to the other nodes.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::body::Body;
use axum::response::{IntoResponse, Response};
use oklog_common::query::Parameters;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::base::visibility::{TombstoneDigest, TombstoneFile, Tombstones};
use crate::engine::rpc::{
    MAX_MESSAGE_BYTES, PeerError, PeerMessage, PeerReply, PeerRequest, PeerRoute, Peers,
    reply_bytes,
};
use crate::state::membership::{Cluster, Member};

const SPREAD_INTERVAL: Duration = Duration::from_secs(5);

/// All the tombstones that a node knows. Both the request and the reply of an exchange carry them.
#[derive(Debug)]
pub(crate) struct KnownTombstones(Arc<Tombstones>);

impl PeerMessage for KnownTombstones {
    type Reply = Self;

    fn route(&self) -> PeerRoute {
        PeerRoute::TOMBSTONES
    }

    fn encode(self, _: &mut Parameters) -> Body {
        self.0.to_bytes().into()
    }

    async fn decode(request: PeerRequest) -> anyhow::Result<Self> {
        let bytes = axum::body::to_bytes(request.body, MAX_MESSAGE_BYTES)
            .await
            .context("the body broke off")?;
        Ok(Self(Arc::new(Tombstones::from_bytes(&bytes)?)))
    }
}

impl PeerReply for KnownTombstones {
    fn encode(self) -> Response {
        self.0.to_bytes().into_response()
    }

    async fn decode(response: Response) -> Result<Self, PeerError> {
        let tombstones = Tombstones::from_bytes(&reply_bytes(response).await?);
        Ok(Self(Arc::new(tombstones.map_err(PeerError::malformed)?)))
    }
}

/// Keeps this node's tombstones in agreement with its peers'.
#[derive(Debug)]
pub(crate) struct TombstoneExchange {
    pub file: Arc<TombstoneFile>,
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
}

impl TombstoneExchange {
    pub(crate) fn digest(&self) -> TombstoneDigest {
        self.file.current().digest()
    }

    /// Applies `news` on this node at once, and returns when the tombstones are synced to disk.
    pub(crate) async fn learn(&self, news: Arc<Tombstones>) -> anyhow::Result<()> {
        let file = Arc::clone(&self.file);
        Ok(spawn_blocking(move || file.learn(&news)).await??)
    }

    /// Exchanges tombstones with `peer`. On success, both nodes have synced the union of their
    /// tombstones to disk.
    pub(crate) async fn exchange_with(&self, peer: &Member) -> anyhow::Result<()> {
        let KnownTombstones(theirs) =
            self.peers.call(peer, KnownTombstones(self.file.current())).await?;
        self.learn(theirs).await
    }

    /// Answers a peer's exchange: learns the peer's tombstones, and returns the union.
    pub(crate) async fn answer(
        &self,
        KnownTombstones(theirs): KnownTombstones,
    ) -> anyhow::Result<KnownTombstones> {
        self.learn(theirs).await?;
        Ok(KnownTombstones(self.file.current()))
    }

    /// Exchanges tombstones with a random peer at intervals, and never returns. This reaches a node
    /// that was cut off and has not taken part in a search since.
    pub(crate) async fn keep_spreading(self: Arc<Self>) {
        loop {
            sleep(SPREAD_INTERVAL).await;
            let roster = self.cluster.roster();
            let peer = fastrand::choice(Vec::from_iter(roster.peers()));
            if let Some(peer) = peer.filter(|_| self.file.current().iter().next().is_some()) {
                // A later exchange makes up for one that fails.
                let _ = self.exchange_with(peer).await;
            }
        }
    }
}
