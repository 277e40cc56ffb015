//! The table of all routes, with the permission that each requires. No route is added elsewhere.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Router};
use oklog_common::api::Mode;

use super::error::ApiError;
use super::guard::Permission;
use super::{
    Api, DefaultMode, admin, analysis, batches, follow, guard, legacy, legacy_state, lines,
    observe, peer, push, search, streams,
};
use crate::engine::rpc::{PeerMessage, PeerRoute};

const OPENAPI: &str = include_str!("openapi.json");

type Handler = MethodRouter<Arc<Api>>;

struct Route {
    path: &'static str,
    permission: Permission,
    handler: Handler,
    /// Adds middleware outside the guard, where it also sees the guard's refusals.
    wrap: fn(Handler) -> Handler,
}

fn route(path: &'static str, permission: Permission, handler: Handler) -> Route {
    Route { path, permission, handler, wrap: std::convert::identity }
}

fn peer_route<M, F>(peer_route: PeerRoute, answer: fn(Arc<Api>, M) -> F) -> Route
where
    M: PeerMessage,
    F: Future<Output = Result<M::Reply, ApiError>> + Send + 'static,
{
    route(peer_route.path, Permission::Node, peer::handler(peer_route, answer))
}

fn batch_route(mode: Mode) -> Route {
    route(
        "/v1/batches",
        Permission::Ingest,
        post(batches::accept).layer(Extension(DefaultMode(mode))),
    )
}

pub(crate) fn api_routes(api: &Arc<Api>) -> Router {
    use Permission::{Admin, Ingest, Nothing, Operator, Read};
    let routes = [
        batch_route(Mode::Fast),
        route("/v1/ingest", Ingest, post(lines::ingest).put(lines::ingest)),
        route("/loki/api/v1/push", Ingest, post(push::loki)),
        Route {
            wrap: |guarded| guarded.layer(from_fn(push::format_otlp_error)),
            ..route("/v1/logs", Ingest, post(push::otlp))
        },
        route("/v1/openapi.json", Nothing, get(([(CONTENT_TYPE, "application/json")], OPENAPI))),
        route("/v1/query", Read, get(search::query)),
        route("/v1/stats", Read, get(search::statistics)),
        route("/v1/top", Read, get(analysis::top)),
        route("/v1/fields", Read, get(analysis::fields)),
        route("/v1/patterns", Read, get(analysis::patterns)),
        route("/v1/changes", Read, get(analysis::changes)),
        route("/v1/tail", Read, get(follow::tail)),
        route("/v1/read", Read, get(follow::read)),
        route("/v1/streams", Read, get(streams::list)),
        route("/v1/streams/truncate", Admin, post(streams::truncate)),
        route("/v1/streams/delete", Admin, post(streams::delete)),
        route("/v1/searches", Operator, get(admin::list_searches)),
        route("/v1/searches/cancel", Operator, post(admin::cancel_search)),
        route("/v1/status", Read, get(admin::status)),
        route("/v1/repair", Operator, post(admin::repair)),
        route("/v1/drain", Operator, post(admin::drain)),
        route("/v1/forget", Operator, post(admin::forget)),
        route("/store/query", Read, get(legacy::query)),
        route("/store/stream", Read, get(follow::legacy_stream)),
        route("/store/_clusterstate", Read, get(legacy_state::cluster)),
        route("/ingest/_clusterstate", Read, get(legacy_state::cluster)),
        route("/ingest/_segmentstate", Read, get(legacy_state::segments)),
        route("/ui", Nothing, get(legacy_state::UI)),
        route("/ui/", Nothing, get(legacy_state::UI)),
        route("/metrics", Read, get(observe::metrics)),
        route("/health", Nothing, get(observe::health)),
        route("/ready", Nothing, get(observe::ready)),
        peer_route(PeerRoute::CLAIM, peer::claim),
        peer_route(PeerRoute::COMMIT, peer::resolve),
        peer_route(PeerRoute::UNCLAIM, peer::resolve),
        peer_route(PeerRoute::RELAY, peer::relay),
        peer_route(PeerRoute::WATERMARK, peer::watermark),
        peer_route(PeerRoute::CUSTODY, peer::custody),
        peer_route(PeerRoute::SEARCH_INGESTER, peer::subquery),
        peer_route(PeerRoute::SEARCH_STORE, peer::subquery),
        peer_route(PeerRoute::SEARCH_ARCHIVE, peer::subquery),
        peer_route(PeerRoute::ASSIGN, peer::assign),
        peer_route(PeerRoute::REPLICATE, peer::replicate),
        peer_route(PeerRoute::INVENTORY, peer::inventory),
        peer_route(PeerRoute::OFFERS, peer::offers),
        peer_route(PeerRoute::SEGMENT, peer::segment),
        peer_route(PeerRoute::PROVE, peer::prove),
        peer_route(PeerRoute::REPAIR, peer::repair),
        peer_route(PeerRoute::QUEUE_REPAIR, peer::queue_repair),
        peer_route(PeerRoute::WELCOME, peer::welcome),
        peer_route(PeerRoute::HOLD_READERS, peer::hold_readers),
        peer_route(PeerRoute::TOMBSTONES, peer::tombstones),
        peer_route(PeerRoute::SEARCHES, peer::searches),
        peer_route(PeerRoute::ALERTS, peer::alerts),
        peer_route(PeerRoute::NOTES, peer::notes),
        peer_route(PeerRoute::NOTICES, peer::notices),
        peer_route(PeerRoute::RELEASE, peer::release),
    ];
    router(api, routes)
}

/// Returns the routes that an ingest port serves.
pub(crate) fn batch_routes(api: &Arc<Api>, mode: Mode) -> Router {
    router(api, [batch_route(mode)])
}

fn router(api: &Arc<Api>, routes: impl IntoIterator<Item = Route>) -> Router {
    let add = |router: Router<_>, Route { path, permission, handler, wrap }| {
        router.route(
            path,
            wrap(handler.layer(from_fn_with_state((Arc::clone(api), permission), guard::admit))),
        )
    };
    let not_found = async || {
        ApiError::new(StatusCode::NOT_FOUND, "no such route; try /v1/query?q=error or /health")
    };
    routes
        .into_iter()
        .fold(Router::new(), add)
        .route_layer(from_fn_with_state(Arc::clone(api), observe::time_request))
        .fallback(not_found)
        .layer(from_fn_with_state(Arc::clone(api), guard::check_origin))
        .with_state(Arc::clone(api))
}
