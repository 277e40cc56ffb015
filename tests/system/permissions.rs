//! An agent that is not root.

use std::os::unix::process::CommandExt;
use std::process::Command;

use super::sh;
use crate::support::*;

const NOBODY: u32 = 65534;

#[test]
#[ignore = "needs root"]
fn an_unreadable_file_is_named_once_with_the_remedy_and_read_once_it_can_be() {
    let (server, host) = (Server::start(), Host::new());
    host.append("secret.log", "secret\n");
    let in_host = |line: &str| sh(&format!("cd {} && {line}", host.path("").display()));
    in_host(&format!(
        "chmod 777 . && chmod 600 secret.log && cp {} agent",
        env!("CARGO_BIN_EXE_oklog-agent")
    ));
    let mut command = Command::new(host.path("agent"));
    command.current_dir(host.path("")).uid(NOBODY).gid(NOBODY);
    let agent = Running::start(command.args([
        &server.fast.to_string(),
        "--state-dir",
        "state",
        "--file",
        "*.log",
    ]));
    host.wait_for_status(|status| status["problems"].to_string().contains("secret.log"));
    host.append("open.log", "open\n");
    server.wait_for_lines(&["open"]);
    in_host("chmod 644 secret.log");
    server.wait_for_lines(&["open", "secret"]);
    let log = agent.terminate().agent_log();
    assert!(log.lines().count() == 1 && log.contains("group adm"), "{log}");
}

#[test]
#[ignore = "needs root"]
fn once_fails_on_a_folder_or_a_links_target_that_is_closed_to_the_agent() {
    let (server, host) = (Server::start(), Host::new());
    for name in ["logs/open.log", "logs/closed/a.log", "links/open.log"] {
        host.append(name, "line\n");
    }
    sh(&format!(
        "cd {} && chmod 777 . && chmod 700 logs/closed && ln -s ../logs/closed/a.log links && cp {} agent",
        host.path("").display(),
        env!("CARGO_BIN_EXE_oklog-agent")
    ));
    for (glob, named) in [("logs/**/*.log", "logs/closed"), ("links/*.log", "links/a.log")] {
        let mut command = Command::new(host.path("agent"));
        command.current_dir(host.path("")).uid(NOBODY).gid(NOBODY).arg(server.fast.to_string());
        let ran = run(command.args(["--state-dir", "state", "--once", "--file", glob]));
        let warning = format!("{named}: Permission denied");
        assert!(ran.status == Some(1) && ran.stderr.contains(&warning), "{}", ran.stderr);
    }
    assert_eq!(server.count(), 2);
}
