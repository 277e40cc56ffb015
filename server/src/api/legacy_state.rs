//! OK Log's routes for inspecting a node, and the text that is served in place of its web UI.

use std::sync::Arc;

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;
use serde_json::{Map, json};

use super::Api;
use super::error::ApiError;
use crate::state::membership::Member;

pub(super) const UI: &str = "\
The web page is replaced by a terminal UI, which searches, follows and draws a histogram:

    oklog-tui --store HOST:7650

For scripts there are `oklog query`, `oklog stream`, and the API in /v1/openapi.json.
";

/// Lists the live nodes, with the field names of OK Log's membership library.
pub(super) async fn cluster(State(api): State<Arc<Api>>) -> impl IntoResponse {
    let roster = api.cluster.roster();
    let alive = || roster.members.iter().filter(|member| member.is_alive());
    let listed = |member: &Member| json!({ "Name": member.node(), "Addr": member.facts.gossip.ip(), "Port": member.facts.gossip.port() });
    let described = |member: &Member| {
        let api = member.facts.api;
        (
            member.node().to_string(),
            json!({ "type": member.role(), "api_addr": api.ip(), "api_port": api.port() }),
        )
    };
    let state = json!({
        "self": listed(roster.own()),
        "members": Vec::from_iter(alive().map(listed)),
        "n": alive().count(),
        "delegate": Map::from_iter(alive().map(described)),
    });
    ([(header::CONTENT_TYPE, "application/json; charset=utf-8")], format!("{state:#}\n"))
}

pub(super) async fn segments(State(api): State<Arc<Api>>) -> Result<String, ApiError> {
    let pending = api.ingester()?.pending();
    Ok(pending
        .iter()
        .fold(format!("{} pending\n", pending.len()), |text, id| format!("{text}{id}\n")))
}
