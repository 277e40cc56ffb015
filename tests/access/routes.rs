//! Every route, with every kind of credential.

use std::collections::BTreeSet;

use super::*;

const ANYONE: &[&str] = &["", "wrong-token-0123456789", INGEST, READ, ADMIN, TEAM];
const WRITERS: &[&str] = &[INGEST, ADMIN, TEAM];
const READERS: &[&str] = &[READ, ADMIN, TEAM];
const OPERATORS: &[&str] = &[ADMIN];
const NODES_ONLY: &[&str] = &[];

const ROUTES: &[(&str, &[&str])] = &[
    ("GET /health", ANYONE),
    ("GET /ready", ANYONE),
    ("POST /v1/batches", WRITERS),
    ("POST /v1/ingest?stream=team/a", WRITERS),
    ("PUT /v1/ingest?stream=team/a", WRITERS),
    ("POST /loki/api/v1/push", WRITERS),
    ("POST /v1/logs", WRITERS),
    ("GET /v1/openapi.json", ANYONE),
    ("GET /ui", ANYONE),
    ("GET /ui/", ANYONE),
    ("GET /store/_clusterstate", READERS),
    ("GET /ingest/_clusterstate", READERS),
    ("GET /ingest/_segmentstate", READERS),
    ("GET /v1/query", READERS),
    ("HEAD /v1/query", READERS),
    ("GET /v1/stats", READERS),
    ("GET /v1/top", READERS),
    ("GET /v1/fields", READERS),
    ("GET /v1/patterns", READERS),
    ("GET /v1/changes", READERS),
    ("GET /v1/tail", READERS),
    ("GET /v1/read", READERS),
    ("GET /v1/streams", READERS),
    ("POST /v1/streams/truncate", &[ADMIN, TEAM]),
    ("POST /v1/streams/delete", &[ADMIN, TEAM]),
    ("GET /v1/searches", OPERATORS),
    ("POST /v1/searches/cancel", OPERATORS),
    ("GET /v1/status", READERS),
    ("GET /store/query", READERS),
    ("GET /store/stream", READERS),
    ("GET /metrics", READERS),
    ("POST /v1/repair", OPERATORS),
    ("POST /v1/drain", OPERATORS),
    ("POST /v1/forget", OPERATORS),
    ("POST /ingest/next", NODES_ONLY),
    ("POST /ingest/commit", NODES_ONLY),
    ("POST /ingest/failed", NODES_ONLY),
    ("GET /ingest/_batches", NODES_ONLY),
    ("POST /ingest/_search", NODES_ONLY),
    ("POST /store/replicate", NODES_ONLY),
    ("GET /store/_inventory", NODES_ONLY),
    ("GET /store/_offers", NODES_ONLY),
    ("GET /store/_segment", NODES_ONLY),
    ("POST /store/_search", NODES_ONLY),
    ("POST /store/_repair", NODES_ONLY),
    ("POST /store/_queue_repair", NODES_ONLY),
    ("POST /archive/_search", NODES_ONLY),
    ("POST /node/_assign", NODES_ONLY),
    ("POST /ingest/_vouch", NODES_ONLY),
    ("GET /ingest/_custody", NODES_ONLY),
    ("POST /node/_reserve", NODES_ONLY),
    ("POST /node/_welcome", NODES_ONLY),
    ("POST /node/_truncations", NODES_ONLY),
    ("POST /node/_searches", NODES_ONLY),
    ("GET /node/_alerts", NODES_ONLY),
    ("GET /node/_notes", NODES_ONLY),
    ("GET /node/_notices", NODES_ONLY),
    ("GET /node/_release", NODES_ONLY),
    ("POST /store/_prove", NODES_ONLY),
];

#[test]
fn the_table_has_every_route_of_the_server() {
    let sources = concat!(
        include_str!("../../server/src/api/routes.rs"),
        include_str!("../../server/src/engine/rpc/route.rs")
    );
    let strings = sources.split('"').skip(1).step_by(2);
    let served: BTreeSet<_> = strings.filter(|text| text.starts_with('/')).collect();
    let listed: BTreeSet<_> =
        ROUTES.iter().map(|(route, _)| route.split([' ', '?']).nth(1).unwrap()).collect();
    assert_eq!(listed, served);
}

#[test]
fn each_route_lets_in_just_the_tokens_of_its_scope() {
    let (server, client) = (guarded(&[]), http());
    for &(route, allowed) in ROUTES {
        let (method, target) = route.split_once(' ').unwrap();
        for token in ANYONE {
            // A request does not pass as a node's with only the cluster's name, or with a token in
            // place of the cluster key.
            let request = client
                .request(method.parse().unwrap(), format!("http://{}{target}", server.api))
                .header("oklog-cluster", "oklog")
                .header("oklog-key", *token);
            let request = if token.is_empty() { request } else { request.bearer_auth(token) };
            let status = request.send().unwrap().status().as_u16();
            let is_stranger = ANYONE[..2].contains(token) && !allowed.is_empty();
            match allowed.contains(token) {
                true => assert!(
                    ![401, 403, 404, 405].contains(&status) && status < 500,
                    "{route} with {token:?}: {status}"
                ),
                false => assert_eq!(
                    status,
                    if is_stranger { 401 } else { 403 },
                    "{route} with {token:?}"
                ),
            }
        }
    }
    assert!(!server.process.log().contains("0123456789"), "{}", server.process.log());
}
