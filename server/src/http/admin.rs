//! `/v1/status`, `/v1/repair`, `/v1/drain` and `/v1/forget`.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{RawQuery, State};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use oklog_common::record::write_json_line;
use oklog_common::status::{NodeStatus, RepairProgress};
use oklog_common::time::UnixMillis;
use reqwest::Method;

use super::App;
use super::error::ApiError;
use super::guard::Caller;
use super::parameters::{parse, required};
use super::streaming::channel_body;
use crate::alerts;
use crate::cluster::wire::{Messages, put_message, with_heartbeats};
use crate::cluster::{Member, Peers, Roster};
use crate::repair::Scope;

const PROGRESS: u8 = 1;
const NOTES_PATIENCE: Duration = Duration::from_secs(1);
const PATIENCE: Duration = Duration::from_secs(10);

fn json_line(value: &impl serde::Serialize) -> Vec<u8> {
    let mut line = Vec::new();
    write_json_line(value, &mut line);
    line
}

pub(super) fn json(value: &impl serde::Serialize) -> Response {
    ([(header::CONTENT_TYPE, "application/json")], json_line(value)).into_response()
}

pub(super) async fn status(
    State(app): State<Arc<App>>,
    Extension(grant): Caller,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    parse(raw.as_deref())?.finish()?;
    let roster = app.node.cluster.roster();
    let mut status = roster.status();
    app.node.cluster.add_releases(&mut status);
    status
        .notices
        .extend(app.node.store.iter().flat_map(|store| store.hidden_in_doubt(UnixMillis::MIN)));
    alerts::add_to_status(&app.node, &grant, &mut status).await;
    if grant.is_limited() {
        // The notes name sources.
        return Ok(json(&status));
    }
    let others = join_all(roster.peers().map(|member| notes_of(&app, member))).await;
    for (member, notes) in [roster.own()]
        .into_iter()
        .chain(roster.peers())
        .zip([app.notes()].into_iter().chain(others))
    {
        status.problems.extend(notes.iter().map(|note| format!("{}: {note}", member.name())));
    }
    Ok(json(&status))
}

/// None if it does not answer at once; the roster will soon say that it is down.
async fn notes_of(app: &App, member: &Member) -> Vec<String> {
    let request = app
        .node
        .cluster
        .peers
        .request(Method::GET, member.facts.api, "/node/_notes")
        .timeout(NOTES_PATIENCE);
    let fetch = async {
        anyhow::Ok(serde_json::from_slice(
            &Peers::send(request, NOTES_PATIENCE).await?.bytes().await?,
        )?)
    };
    fetch.await.unwrap_or_default()
}

fn node_name(raw: Option<&str>) -> Result<String, ApiError> {
    let mut parameters = parse(raw)?;
    let name = required(&mut parameters, "node")?;
    parameters.finish()?;
    Ok(name)
}

/// The member with this ID or API address. Of those at one address, the one that `is_alive` is preferred.
fn named<'a>(roster: &'a Roster, name: &str, is_alive: bool) -> Result<&'a Member, ApiError> {
    let found = roster
        .members
        .iter()
        .filter(|member| member.node().to_string() == name || member.facts.api.to_string() == name);
    found.max_by_key(|member| member.is_alive() == is_alive).ok_or_else(|| {
        ApiError::bad_request(format!(
            "no node is called {name:?}; give an ID or an address that `oklog status` shows"
        ))
    })
}

pub(super) async fn forget(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let (roster, name) = (app.node.cluster.roster(), node_name(raw.as_deref())?);
    let member = named(&roster, &name, false);
    let mut losses = roster.losses.iter();
    let loss = losses.find(|(node, loss)| node.to_string() == name || loss.api.to_string() == name);
    if let Some((&node, loss)) = loss.filter(|_| member.iter().all(|member| member.is_alive())) {
        app.node.cluster.forget(node);
        let mut status = NodeStatus::default();
        (status.id, status.api, status.state) = (node, loss.api.to_string(), "replaced".to_owned());
        return Ok(json(&status));
    }
    let member = member?;
    if member.is_alive() {
        return Err(ApiError::bad_request(format!(
            "{} is alive; drain it if it is a store, and stop it first",
            member.name()
        )));
    }
    app.node.cluster.forget(member.node());
    Ok(json(&roster.status().nodes.into_iter().find(|node| node.id == member.node())))
}

pub(super) async fn repair(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    parse(raw.as_deref())?.finish()?;
    let stores: Vec<_> =
        app.node.cluster.roster().stores().filter(|store| store.is_alive()).cloned().collect();
    if stores.is_empty() {
        return Err(ApiError::bad_request("no store is alive; see `oklog status`"));
    }
    Ok(run_in_turn(app, stores, false))
}

pub(super) async fn drain(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Response, ApiError> {
    let member = named(&app.node.cluster.roster(), &node_name(raw.as_deref())?, true)?.clone();
    if member.facts.store.is_none() || !member.is_alive() {
        let name = member.name();
        return Err(ApiError::bad_request(format!(
            "{name} is not a live store; stop an ingester with SIGTERM, and forget a dead node"
        )));
    }
    Ok(run_in_turn(app, vec![member], true))
}

/// One store at a time, so that two holders of a segment do not both copy it.
fn run_in_turn(app: Arc<App>, stores: Vec<Member>, drains: bool) -> Response {
    let cancel = app.stopping.child_token();
    let (sender, body) = channel_body(cancel.clone());
    tokio::spawn(cancel.run_until_cancelled_owned(async move {
        for (index, store) in stores.iter().enumerate() {
            let pass_on = |mut progress: RepairProgress| {
                (progress.store, progress.stores_left) =
                    (store.name(), (stores.len() - index - 1) as u32);
                sender.send(Ok(json_line(&progress).into()))
            };
            let follow = async {
                let target = format!("/store/_repair?to={}&drain={drains}", store.node());
                let mut messages = Messages::new(
                    app.node
                        .cluster
                        .peers
                        .call(Method::POST, store.facts.api, &target, PATIENCE)
                        .await?,
                );
                loop {
                    let progress: RepairProgress =
                        serde_json::from_slice(&messages.next().await?.payload)?;
                    if progress.is_done {
                        return anyhow::Ok(progress);
                    }
                    let _ = pass_on(progress).await;
                }
            };
            let last = follow.await.unwrap_or_else(|error| {
                let mut failed = RepairProgress::default();
                (failed.is_done, failed.problems) =
                    (true, vec![format!("it did not finish: {error:#}")]);
                failed
            });
            let _ = pass_on(last).await;
        }
    }));
    ([(header::CONTENT_TYPE, "application/x-ndjson")], body).into_response()
}

/// The store's side. Its pass goes on if the client leaves.
pub(super) async fn repair_here(
    State(app): State<Arc<App>>,
    RawQuery(raw): RawQuery,
) -> Result<Body, ApiError> {
    let (drains, store) = (parse(raw.as_deref())?.take_switch("drain")?, Arc::clone(app.store()?));
    let (sender, body) = channel_body(app.stopping.child_token());
    let message = |progress: &RepairProgress| {
        let mut out = Vec::new();
        put_message(&mut out, PROGRESS, |out| write_json_line(progress, out));
        Ok(out.into())
    };
    tokio::spawn(app.stopping.clone().run_until_cancelled_owned(async move {
        // Progress that finds the client busy is dropped; the next will do.
        let (node, report) =
            (&app.node, |progress: &RepairProgress| _ = sender.try_send(message(progress)));
        let mut last = if drains {
            node.repairer.drain(node, &store, &report).await
        } else {
            node.repairer.run(node, &store, Scope::Verify, &report).await.progress
        };
        last.is_done = true;
        let _ = sender.send(message(&last)).await;
    }));
    Ok(with_heartbeats(body))
}
