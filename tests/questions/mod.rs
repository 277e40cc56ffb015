//! Fields, groups, patterns and changes, through the real programs.

mod changes;
mod conditions;
mod output;
mod rows;

use serde_json::{Value, json};

use crate::support::*;

/// One stream with four kinds of line.
const MIXED: &str = r#"{"level":"info","msg":"order 17 shipped","service":"cart","status":200,"took":"120ms"}
{"level":50,"msg":"Zahlung f\u00fcr M\u00fcller abgelehnt","service":"billing","status":"502","took":"2s"}
level=info msg="order 18 shipped" service=cart status=200 took=80ms
WARN slow call (service=billing, status=504) took=unknown
10.0.0.1 - - [15/Jan/2026:09:30:05 +0000] "GET /orders/17 HTTP/1.1" 503 12 "-" "curl status=200"
{"level":"error","msg":"cut of
"#;

fn mixed_server() -> Server {
    let server = Server::start();
    server.ingest("stream=shop&label=zone=north&mode=bulk", MIXED);
    server
}

/// Runs a command over all time.
fn ask(server: &Server, command: &str, args: &[&str]) -> Finished {
    run(server.command(command).arg("--all").args(args))
}

#[track_caller]
fn rows(server: &Server, command: &str, args: &[&str]) -> Vec<Value> {
    ask(server, command, &[args, &["-o", "json"]].concat()).success().json_lines()
}
