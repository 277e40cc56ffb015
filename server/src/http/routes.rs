//! Every route, and what a client needs to use it. No route is added anywhere else.

use std::sync::Arc;

use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::middleware::{from_fn, from_fn_with_state};
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Router};
use oklog_common::api::Mode;

use super::guard::{self, Need};
use super::{
    ApiError, App, DefaultMode, admin, batches, legacy, legacy_state, lines, observe, peer, push,
    read, search, searches, share, streams, tail,
};

const OPENAPI: &str = include_str!("openapi.json");

type Handler = MethodRouter<Arc<App>>;

struct Route {
    path: &'static str,
    need: Need,
    handler: Handler,
    /// For what must see the guard's refusals too.
    wrap: fn(Handler) -> Handler,
}

fn route(path: &'static str, need: Need, handler: Handler) -> Route {
    Route { path, need, handler, wrap: std::convert::identity }
}

fn batch_route(mode: Mode) -> Route {
    route("/v1/batches", Need::Ingest, post(batches::accept).layer(Extension(DefaultMode(mode))))
}

pub(crate) fn api_routes(app: &Arc<App>) -> Router {
    use Need::{Admin, Ingest, Node, Nothing, Operator, Read};
    let routes = [
        batch_route(Mode::Fast),
        route("/v1/ingest", Ingest, post(lines::ingest).put(lines::ingest)),
        route("/loki/api/v1/push", Ingest, post(push::loki)),
        Route {
            wrap: |guarded| guarded.layer(from_fn(push::word_otlp_refusal)),
            ..route("/v1/logs", Ingest, post(push::otlp))
        },
        route("/v1/openapi.json", Nothing, get(([(CONTENT_TYPE, "application/json")], OPENAPI))),
        route("/v1/query", Read, get(search::query)),
        route("/v1/stats", Read, get(search::statistics)),
        route("/v1/tail", Read, get(tail::tail)),
        route("/v1/read", Read, get(read::read)),
        route("/v1/streams", Read, get(streams::list)),
        route("/v1/streams/truncate", Admin, post(streams::truncate)),
        route("/v1/streams/delete", Admin, post(streams::delete)),
        route("/v1/searches", Operator, get(searches::list)),
        route("/v1/searches/cancel", Operator, post(searches::cancel)),
        route("/v1/status", Read, get(admin::status)),
        route("/v1/repair", Operator, post(admin::repair)),
        route("/v1/drain", Operator, post(admin::drain)),
        route("/v1/forget", Operator, post(admin::forget)),
        route("/store/query", Read, get(legacy::query)),
        route("/store/stream", Read, get(tail::legacy_stream)),
        route("/store/_clusterstate", Read, get(legacy_state::cluster)),
        route("/ingest/_clusterstate", Read, get(legacy_state::cluster)),
        route("/ingest/_segmentstate", Read, get(legacy_state::segments)),
        route("/ui", Nothing, get(legacy_state::UI)),
        route("/ui/", Nothing, get(legacy_state::UI)),
        route("/metrics", Read, get(observe::metrics)),
        route("/health", Nothing, get(observe::health)),
        route("/ready", Nothing, get(observe::ready)),
        route("/ingest/next", Node, post(peer::next)),
        route("/ingest/commit", Node, post(peer::commit)),
        route("/ingest/failed", Node, post(peer::failed)),
        route("/ingest/_batches", Node, get(peer::batches)),
        route("/ingest/_search", Node, post(share::search_ingester)),
        route("/ingest/_vouch", Node, post(peer::vouch)),
        route("/ingest/_custody", Node, get(peer::custody)),
        route("/store/replicate", Node, post(peer::replicate)),
        route("/store/_inventory", Node, get(peer::inventory)),
        route("/store/_offers", Node, get(peer::offers)),
        route("/store/_prove", Node, post(peer::prove)),
        route("/store/_segment", Node, get(peer::segment)),
        route("/store/_search", Node, post(share::search_store)),
        route("/store/_repair", Node, post(admin::repair_here)),
        route("/store/_queue_repair", Node, post(peer::queue_repair)),
        route("/archive/_search", Node, post(share::search_archive)),
        route("/node/_welcome", Node, post(peer::welcome)),
        route("/node/_reserve", Node, post(peer::reserve)),
        route("/node/_truncations", Node, post(streams::exchange)),
        route("/node/_searches", Node, post(searches::here)),
        route("/node/_alerts", Node, get(peer::alerts)),
        route("/node/_notes", Node, get(peer::notes)),
        route("/node/_release", Node, get(peer::release)),
    ];
    router(app, routes)
}

/// What the ingest ports serve.
pub(crate) fn batch_routes(app: &Arc<App>, mode: Mode) -> Router {
    router(app, [batch_route(mode)])
}

fn router(app: &Arc<App>, routes: impl IntoIterator<Item = Route>) -> Router {
    let add = |router: Router<_>, Route { path, need, handler, wrap }| {
        router.route(
            path,
            wrap(handler.layer(from_fn_with_state((Arc::clone(app), need), guard::admit))),
        )
    };
    let not_found = async || {
        ApiError::new(StatusCode::NOT_FOUND, "no such route; try /v1/query?q=error or /health")
    };
    routes
        .into_iter()
        .fold(Router::new(), add)
        .route_layer(from_fn_with_state(Arc::clone(app), observe::time_request))
        .fallback(not_found)
        .layer(from_fn_with_state(Arc::clone(app), guard::keep_pages_out))
        .with_state(Arc::clone(app))
}
