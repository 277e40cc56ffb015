//! Several nodes, each a real process.

mod alerts;
mod copies;
mod failures;
mod folders;
mod growth;
mod health;
mod questions;
mod reader;
mod repair;
mod replaced;
mod resends;
mod search;
mod storage;
mod truncation;

use serde_json::Value;

use crate::support::*;

/// Starts a node of this role that joins through `peer`.
fn node(role: &str, peer: Option<&Server>, extra: &[&str]) -> Server {
    let peer = peer.map(|peer| peer.api.ip().to_string());
    let mut args = vec![role];
    args.extend(peer.iter().flat_map(|peer| ["--peer", peer]));
    if role != "store" && !extra.contains(&"--ingest.segment-flush-age") {
        args.extend([
            "--ingest.segment-flush-age",
            "50ms",
            "--ingest.segment-pending-timeout",
            "3s",
        ]);
    }
    Server::with(&[&args, extra].concat())
}

/// Returns once each node knows all the others.
fn cluster<const N: usize>(roles: [&str; N], extra: &[&str]) -> [Server; N] {
    let mut nodes = Vec::new();
    for role in roles {
        nodes.push(node(role, nodes.first(), extra));
    }
    nodes.iter().for_each(|node| wait_until_whole(node, N));
    nodes.try_into().ok().unwrap()
}

fn status(node: &Server) -> Value {
    run(node.command("status").args(["-o", "json"])).success().json_lines().remove(0)
}

#[track_caller]
fn wait_for_status(node: &Server, is_wanted: impl Fn(&Value) -> bool) {
    eventually(|| {
        let status = status(node);
        is_wanted(&status).then_some(()).ok_or_else(|| status.to_string())
    });
}

fn count_in_state(status: &Value, state: &str) -> usize {
    status["nodes"].as_array().unwrap().iter().filter(|node| node["state"] == state).count()
}

#[track_caller]
fn wait_until_whole(node: &Server, nodes: usize) {
    wait_for_status(node, |status| {
        count_in_state(status, "up") == nodes && status["problems"] == serde_json::json!([])
    });
}

/// Sends the lines in several requests, and returns once they are on enough stores.
fn store_lines(ingester: &Server, lines: &[String]) {
    for chunk in lines.chunks(lines.len().div_ceil(6)) {
        ingester.ingest("mode=bulk", text_of(chunk));
    }
}

fn query_all(node: &Server) -> Finished {
    run(node.command("query").arg("--all"))
}

fn stored_records(node: &Server) -> u64 {
    node.metric("oklog_store_records")
}

/// Queries once. The answer must have exactly these lines, or say that it is partial.
#[track_caller]
fn assert_whole_or_partial(node: &Server, lines: &[String]) {
    let answer = query_all(node);
    if answer.status != Some(3) {
        compare(&answer.success().lines(), lines).unwrap();
    }
}

/// Waits for a complete answer, and fails if that answer lacks any of these lines.
#[track_caller]
fn wait_for_honest_answer(node: &Server, lines: &[String]) {
    let answer = eventually(|| {
        let answer = query_all(node);
        if answer.status == Some(3) { Err(answer.stderr) } else { Ok(answer) }
    });
    compare(&answer.success().lines(), lines).unwrap();
}

/// Starts a node that hands its backlog to no store until it restarts.
fn holding_node(role: &str, peer: &Server, extra: &[&str]) -> Server {
    node(role, Some(peer), &[&["--ingest.segment-flush-age", "1h"], extra].concat())
}
