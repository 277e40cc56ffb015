//! Alerts on one node, with a real HTTP receiver. `cluster`, `access` and `system` have more.

mod commands;
mod config;
mod delivery;
mod firing;
mod formats;
mod groups;

use serde_json::{Value, json};

use crate::support::*;

fn sample_texts(notification: &Value) -> Vec<&str> {
    let samples = notification["samples"].as_array().unwrap();
    samples.iter().map(|sample| sample["text"].as_str().unwrap()).collect()
}

fn time_of(value: &Value) -> jiff::Timestamp {
    value.as_str().unwrap().parse().unwrap()
}

/// Pastes a notification's command into a shell, and returns the lines that it prints.
#[track_caller]
fn paste(server: &Server, command: &Value) -> Vec<String> {
    let script = format!(r#"oklog() {{ "$0" "$@"; }}; {}"#, command.as_str().unwrap());
    let mut shell = std::process::Command::new("bash");
    shell.env_clear().env("OKLOG_CLIENT_CONFIG", "/dev/null");
    shell.env("OKLOG_STORE", server.api.to_string());
    run(shell.args(["--norc", "-c", &script, env!("CARGO_BIN_EXE_oklog")])).success().lines()
}
