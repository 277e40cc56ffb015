//! The HTTP API. `docs/api.md` describes each route.

mod admin;
mod batches;
mod body;
mod error;
mod following;
mod guard;
mod intake;
mod legacy;
mod legacy_state;
mod lines;
mod observe;
mod parameters;
mod peer;
mod push;
mod read;
mod routes;
mod search;
mod searches;
mod share;
mod streaming;
mod streams;
mod tail;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::http::StatusCode;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use oklog_common::api::Mode;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

pub(crate) use self::error::ApiError;
pub(crate) use self::intake::Gate;
pub(crate) use self::routes::{api_routes, batch_routes};
use crate::accept::Connection;
use crate::ingest::{Ingester, SourceCensus};
use crate::memory::PatternCache;
use crate::node::Node;
use crate::store::Store;

/// Also how long an idle connection is kept; longer than clients keep theirs.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);
/// The most that a connection buffers in each direction, outside the memory budget. It holds the longest URL.
const CONNECTION_BUFFER_BYTES: usize = 128 << 10;
/// Batches that are decompressed, or lines that are compressed, at one time.
const MAX_INTAKES: usize = 8;
/// Loki's and OTLP's requests that are decoded at one time. Each takes many times its size.
const MAX_PUSHES: usize = 2;
const MAX_SEARCHES: usize = 64;
/// Shares in other nodes' searches. They have places of their own, so that nodes cannot starve each other.
const MAX_PEER_SEARCHES: usize = 256;
const MAX_TAILS: usize = 1024;

/// What the routes share.
#[derive(Debug)]
pub(crate) struct App {
    pub node: Arc<Node>,
    pub stopping: CancellationToken,
    /// Comes before `stopping`: the stores still need the API to take the backlog.
    pub closing_intake: CancellationToken,
    peer_search_permits: Arc<Semaphore>,
    pub intake_permits: Arc<Semaphore>,
    push_permits: Semaphore,
    sources: SourceCensus,
    patterns: PatternCache,
    search_permits: Arc<Semaphore>,
    tail_permits: Arc<Semaphore>,
}

impl App {
    fn ingester(&self) -> Result<&Arc<Ingester>, ApiError> {
        let refusal = || {
            ApiError::new(
                StatusCode::NOT_FOUND,
                "this node only stores; send logs to an ingest or ingeststore node",
            )
        };
        self.node.ingester.as_ref().ok_or_else(refusal)
    }

    fn store(&self) -> Result<&Arc<Store>, ApiError> {
        self.node
            .store
            .as_ref()
            .ok_or_else(|| ApiError::new(StatusCode::NOT_FOUND, "this node is not a store"))
    }

    /// What `oklog status` says of this node, beyond what gossip carries.
    fn notes(&self) -> Vec<String> {
        [self.node.notes(), self.sources.notes()].concat()
    }

    pub(crate) fn new(node: Arc<Node>) -> Arc<Self> {
        Arc::new(Self {
            sources: SourceCensus::new(node.limits.sources),
            patterns: PatternCache::new(),
            node,
            stopping: CancellationToken::new(),
            closing_intake: CancellationToken::new(),
            peer_search_permits: Arc::new(Semaphore::new(MAX_PEER_SEARCHES)),
            intake_permits: Arc::new(Semaphore::new(MAX_INTAKES)),
            push_permits: Semaphore::new(MAX_PUSHES),
            search_permits: Arc::new(Semaphore::new(MAX_SEARCHES)),
            tail_permits: Arc::new(Semaphore::new(MAX_TAILS)),
        })
    }
}

/// Who is at the other end of the connection.
#[derive(Clone, Copy, Debug)]
struct Peer(SocketAddr);

/// Closes a request's connection. Nothing else frees what is queued for a client that does not read.
#[derive(Clone, Debug, Default)]
struct Hangup(CancellationToken);

/// The mode of a batch that names none.
#[derive(Clone, Copy, Debug)]
struct DefaultMode(Mode);

/// Serves one connection until it closes, or the server stops and its request is answered.
pub(crate) async fn serve_connection(
    Connection { stream, peer }: Connection,
    routes: Router,
    stop: CancellationToken,
) {
    let (routes, hangup) = (TowerToHyperService::new(routes), Hangup::default());
    let Hangup(hung_up) = hangup.clone();
    let service = hyper::service::service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(Peer(peer));
        request.extensions_mut().insert(hangup.clone());
        hyper::service::Service::call(&routes, request)
    });
    let mut connection = std::pin::pin!(
        hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .max_buf_size(CONNECTION_BUFFER_BYTES)
            .serve_connection(TokioIo::new(stream), service)
    );
    let serve = async {
        match stop.run_until_cancelled(connection.as_mut()).await {
            Some(outcome) => outcome,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if let Some(Err(error)) = hung_up.run_until_cancelled(serve).await {
        tracing::debug!("the connection from {peer} ended: {error}");
    }
}
