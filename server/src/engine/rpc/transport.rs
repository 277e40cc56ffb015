//! The boundary between a node and the network.

use std::net::SocketAddr;

use axum::extract::Request;
use axum::response::Response;
use futures_util::future::BoxFuture;

use super::error::PeerError;

/// Carries a request to another node, and its response back.
pub(crate) trait Transport: std::fmt::Debug + Send + Sync {
    /// Resolves when the response's head has arrived. The request's URI is a path with its query.
    fn exchange(
        &self,
        api: SocketAddr,
        request: Request,
    ) -> BoxFuture<'_, Result<Response, PeerError>>;
}
