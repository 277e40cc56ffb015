//! Tokens, the cluster secret, TLS, and the limits on one client.

mod alerts;
mod ceilings;
mod limits;
mod memory;
mod routes;
mod sources;
mod tls;
mod tokens;
mod web;

use crate::support::{answer, *};

const INGEST: &str = "ingest-token-0123456789";
const READ: &str = "read-token-0123456789";
const ADMIN: &str = "admin-token-0123456789";
/// A token with every scope, limited to the streams `team/*`.
const TEAM: &str = "team-token-0123456789";
/// The cluster secret, as a variable for the server's environment.
const SECRET: &str = "OKLOG_CLUSTER_SECRET=cluster-secret-0123456789";

fn token_lines() -> String {
    format!(
        "# who may do what\n{INGEST} ingest\n{READ} read\n{ADMIN} admin\n{TEAM} admin team/* # a team\n"
    )
}

/// Starts a server with the tokens above, and the cluster secret.
fn guarded(extra: &[&str]) -> Server {
    let tokens = format!("OKLOG_TOKENS={}", token_lines());
    Server::with(
        &[&[&*tokens, SECRET, "ingeststore", "--ingest.segment-flush-age", "50ms"], extra].concat(),
    )
}

fn run_as(server: &Server, token: &str, words: &[&str]) -> Finished {
    run(server.command(words[0]).env("OKLOG_TOKEN", token).args(&words[1..]))
}

fn post_as(server: &Server, token: &str, stream: &str, text: &str) -> (u16, String) {
    answer(
        server
            .request("POST", &format!("/v1/ingest?stream={stream}"))
            .bearer_auth(token)
            .body(text.to_owned()),
    )
}

/// Waits until `ask` gives a complete answer with just these lines.
#[track_caller]
fn wait_for_answer(ask: impl Fn() -> Finished, expected: &[impl AsRef<str>]) {
    eventually(|| {
        let answer = ask();
        compare(&answer.lines(), expected).map_err(|difference| difference + &answer.stderr)?;
        (answer.status == Some(0)).then_some(()).ok_or(answer.stderr)
    });
}
