//! `/v1/searches`: what is running in the cluster, and its cancelling.

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::extract::{RawQuery, State};
use axum::http::Method;
use axum::response::Response;
use futures_util::future::join_all;
use oklog_common::cost::{RunningSearch, SearchId, SearchList};

use super::admin::json;
use super::parameters::{parse, required};
use super::{ApiError, App};
use crate::cluster::{Member, Peers};
use crate::cost::Kind;
use crate::node::Node;

const PATIENCE: Duration = Duration::from_secs(2);

pub(super) async fn list(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    parse(raw.as_deref())?.finish()?;
    Ok(json(&gather(&app.node, None).await))
}

pub(super) async fn cancel(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let mut parameters = parse(raw.as_deref())?;
    let id = required(&mut parameters, "id")?;
    parameters.finish()?;
    match gather(&app.node, Some(id)).await.searches.into_iter().find(|search| search.id == id) {
        Some(rule) if rule.kind == Kind::Rule.name() => Err(ApiError::bad_request(format!(
            "{id} is an alert's rule; take it out of the config, and reload"
        ))),
        Some(search) => Ok(json(&search)),
        None => Err(ApiError::bad_request(format!(
            "no search {id} is running; `oklog searches` shows those that are"
        ))),
    }
}

/// For another node.
pub(super) async fn here(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Json<Vec<RunningSearch>>, ApiError> {
    Ok(Json(running_here(&app.node, parse(raw.as_deref())?.take("cancel")?)))
}

/// As they were before `to_cancel` was. Its shares on other nodes end with it.
fn running_here(node: &Node, to_cancel: Option<SearchId>) -> Vec<RunningSearch> {
    let (accounts, api) = (node.accounts.running(), node.cluster.roster().own().facts.api);
    let mut running: Vec<_> = accounts.iter().map(|account| account.describe()).collect();
    running.iter_mut().for_each(|search| search.node = api.to_string());
    for account in accounts {
        if Some(account.purpose.id) == to_cancel
            && !matches!(account.purpose.kind, Kind::Rule | Kind::Share)
        {
            account.cancel.because("an administrator ended it".to_owned());
        }
    }
    running
}

async fn gather(node: &Node, to_cancel: Option<SearchId>) -> SearchList {
    let target =
        to_cancel.map_or("/node/_searches".to_owned(), |id| format!("/node/_searches?cancel={id}"));
    let ask = async |member: &Member| {
        let request =
            node.cluster.peers.request(Method::POST, member.facts.api, &target).timeout(PATIENCE);
        anyhow::Ok(serde_json::from_slice::<Vec<RunningSearch>>(
            &Peers::send(request, PATIENCE).await?.bytes().await?,
        )?)
    };
    let (roster, mut list) = (node.cluster.roster(), SearchList::default());
    list.searches = running_here(node, to_cancel);
    for (member, answer) in roster.peers().zip(join_all(roster.peers().map(ask)).await) {
        match answer {
            Ok(searches) => list.searches.extend(searches),
            Err(_) => list.nodes_missing.push(member.name()),
        }
    }
    let shares: Vec<_> =
        list.searches.extract_if(.., |search| search.kind == Kind::Share.name()).collect();
    for share in shares {
        if let Some(search) = list.searches.iter_mut().find(|search| search.id == share.id) {
            search.cpu_ms += share.cpu_ms;
            search.memory_bytes += share.memory_bytes;
            search.is_paused |= share.is_paused;
        }
    }
    list.searches.sort_by_key(|search| std::cmp::Reverse(search.cpu_ms));
    list
}
