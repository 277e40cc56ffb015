//! The HTTP API. `docs/api.md` describes each route.

mod admin;
mod batches;
mod error;
mod legacy;
mod lines;
mod observe;
mod peer;
mod search;
mod streaming;
mod tail;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Extension, Router, middleware};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use oklog_common::api::{BATCHES_PATH, Mode};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;

use self::error::ApiError;
use crate::ingest::Ingester;
use crate::node::Node;
use crate::store::Store;

/// Also how long an idle connection is kept; longer than clients keep theirs.
const HEADER_TIMEOUT: Duration = Duration::from_secs(120);
/// A body that is silent for this long is given up.
const BODY_TIMEOUT: Duration = Duration::from_secs(300);
/// Batches that are decompressed, or lines that are compressed, at one time.
const MAX_INTAKES: usize = 8;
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
    pub intake_permits: Semaphore,
    search_permits: Arc<Semaphore>,
    tail_permits: Arc<Semaphore>,
    /// Tails scan on half of the cores at most, so that they cannot crowd out ingest.
    tail_scan_permits: Semaphore,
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

    pub(crate) fn new(node: Arc<Node>) -> Arc<Self> {
        Arc::new(Self {
            node,
            stopping: CancellationToken::new(),
            closing_intake: CancellationToken::new(),
            peer_search_permits: Arc::new(Semaphore::new(MAX_PEER_SEARCHES)),
            intake_permits: Semaphore::new(MAX_INTAKES),
            search_permits: Arc::new(Semaphore::new(MAX_SEARCHES)),
            tail_permits: Arc::new(Semaphore::new(MAX_TAILS)),
            tail_scan_permits: Semaphore::new(
                std::thread::available_parallelism().map_or(1, usize::from).div_ceil(2),
            ),
        })
    }
}

/// Who is at the other end of the connection.
#[derive(Clone, Copy, Debug)]
struct Peer(SocketAddr);

/// The mode of a batch that names none.
#[derive(Clone, Copy, Debug)]
struct DefaultMode(Mode);

pub(crate) fn api_routes(app: &Arc<App>) -> Router {
    let routes = Router::new()
        .route("/v1/ingest", post(lines::ingest).put(lines::ingest))
        .route("/v1/query", get(search::query))
        .route("/v1/stats", get(search::statistics))
        .route("/store/query", get(legacy::query))
        .route("/v1/tail", get(tail::tail))
        .route("/store/stream", get(tail::legacy_stream))
        .route("/v1/status", get(admin::status))
        .route("/v1/repair", post(admin::repair))
        .route("/v1/drain", post(admin::drain))
        .route("/v1/forget", post(admin::forget))
        .merge(peer::routes(app))
        .route("/health", get("OK\n"))
        .route("/ready", get("OK\n"))
        .route("/metrics", get(observe::metrics));
    finish(routes, app, Mode::Fast)
}

/// What the ingest ports serve.
pub(crate) fn batch_routes(app: &Arc<App>, mode: Mode) -> Router {
    finish(Router::new(), app, mode)
}

fn finish(routes: Router<Arc<App>>, app: &Arc<App>, mode: Mode) -> Router {
    let not_found = async || {
        ApiError::new(StatusCode::NOT_FOUND, "no such route; try /v1/query?q=error or /health")
    };
    routes
        .route(BATCHES_PATH, post(batches::accept).layer(Extension(DefaultMode(mode))))
        .route_layer(middleware::from_fn_with_state(Arc::clone(app), observe::time_request))
        .fallback(not_found)
        .with_state(Arc::clone(app))
}

/// Serves one connection until it closes, or the server stops and its request is answered.
pub(crate) async fn serve_connection(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    peer: SocketAddr,
    routes: Router,
    stop: CancellationToken,
) {
    let routes = TowerToHyperService::new(routes);
    let service = hyper::service::service_fn(move |mut request: hyper::Request<_>| {
        request.extensions_mut().insert(Peer(peer));
        hyper::service::Service::call(&routes, request)
    });
    let mut connection = std::pin::pin!(
        hyper::server::conn::http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HEADER_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service)
    );
    let outcome = match stop.run_until_cancelled(connection.as_mut()).await {
        Some(outcome) => outcome,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = outcome {
        tracing::debug!("the connection from {peer} ended: {error}");
    }
}
