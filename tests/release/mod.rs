//! Checks that this build is compatible with the release: its data, its interface, its agents and
//! clients, and an upgrade from it.
//!
//! `tests/system/run` builds the release with `tests/release/build`, and then runs these.

mod clients;
mod data;
mod interface;
mod mixed;

use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use crate::faults::{Plan, run_and_check};
use crate::support::*;

/// The folder that holds the release's `source` and `bin`.
fn release() -> PathBuf {
    std::env::var_os("SYSTEM_TEST_RELEASE").expect("run this with tests/system/run").into()
}

pub(crate) fn released_path(program: &str) -> PathBuf {
    release().join("bin").join(program)
}

fn released(program: &str) -> Command {
    clean(released_path(program))
}

fn released_server(args: &[&str]) -> Server {
    Server::of_program(released_path("oklog"), TempDir::new().unwrap(), args)
}

/// A released `oklog` command that asks this server.
fn released_client(server: &Server, args: &[&str]) -> Command {
    let mut command = released("oklog");
    command.args(args).args(["--store", &server.api.to_string()]);
    command
}

/// A released agent that runs in the host's folder, with its state where `Host::command` has it.
fn released_agent(host: &Host, args: &[&str]) -> Command {
    let mut command = released("oklog-agent");
    command.current_dir(host.path("")).args(["--state-dir", "state"]).args(args);
    command
}

/// The seed gives a cluster with a node of each role, and an archive.
#[test]
#[ignore = "needs the release, root, nftables, dnsmasq, libfaketime and an S3-compatible server"]
fn an_upgrade_node_by_node_under_load_breaks_no_promise() {
    run_and_check(&Plan::upgrade(7, release().join("bin")));
}
