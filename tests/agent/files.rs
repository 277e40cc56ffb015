//! Finding files, and reading many of them.

use std::process::Command;

use crate::support::*;

#[test]
fn globs_excludes_and_files_that_appear_later() {
    let (server, host) = (Server::start(), Host::new());
    let agent = host.follow(
        server.fast,
        &["--file", "logs/**/*.log", "--exclude", "debug*", "--exclude", "tmp"],
    );
    agent.wait_for_log("logs/**/*.log matches no file; check the path");
    for name in ["logs/debug.log", "logs/tmp/a.log", "logs/a.txt", "logs/x/y/z.log"] {
        host.append(name, format!("{name}\n"));
    }
    server.wait_for_lines(&["logs/x/y/z.log"]);
    host.append("logs/empty.log", "");
    host.append("logs/empty.log", "tiny\n");
    server.wait_for_lines(&["logs/x/y/z.log", "tiny"]);
    assert_eq!(agent.terminate().agent_log().lines().count(), 1);
}

#[test]
fn braces_may_hold_folders_and_other_braces() {
    let (server, host) = (Server::start(), Host::new());
    let wanted = ["x/a/b/1.log", "x/c/2.log", "x/d/e/3.log", "y/{kept}/4.log"];
    for name in wanted.iter().chain(&["x/a/5.log", "x/c/6.log", "x/d/f/7.log"]) {
        host.append(name, format!("{name}\n"));
    }
    let globs = ["--file", "x/{a/b,c,d/{e,f},none}/*.log", "--file", "y/{kept}/*.log"];
    let args = [&globs[..], &["--exclude", "{c/6.log,d/{f,g}}"]].concat();
    assert_eq!(host.ship(server.fast, &args).agent_log(), "");
    assert_eq!(server.lines(), wanted);
}

#[test]
fn from_end_skips_only_what_was_there_at_first() {
    let (server, host) = (Server::start(), Host::new());
    let args = ["--file", "*.log", "--from-end", "--partial-line-timeout", "1h"];
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    host.append("a.log", "old\nhalf a ");
    host.append("b.log", utf16("\u{feff}old\r\n"));
    let agent = host.follow(server.fast, &args);
    host.wait_for_status(|status| status["files"][1].is_object());
    agent.terminate();
    host.append("a.log", "line\n");
    host.append("b.log", utf16("new\r\n"));
    host.append("c.log", "whole\n");
    host.ship(server.fast, &args);
    let mut lines = server.lines();
    lines.sort();
    assert_eq!(lines, ["half a line", "new", "whole"]);
}

#[test]
fn a_state_folder_remembers_files_that_a_later_run_does_not_name() {
    let (server, host) = (Server::start(), Host::new());
    host.append("a.log", "a\n");
    host.append("b.log", "b\n");
    for name in ["a.log", "b.log", "a.log", "*.log"] {
        host.ship(server.fast, &["--file", name]);
    }
    assert_eq!(server.lines(), ["a", "b"]);
}

#[test]
fn a_busy_log_starves_no_quiet_one() {
    let (server, host) = (Server::start(), Host::new());
    host.append_lines("a-busy.log.1", &service_log(1, 40_000));
    host.append_lines("a-busy.log", &service_log(2, 40_000));
    (0..10).for_each(|number| host.append(&format!("quiet{number}.log"), "quiet\n"));
    host.ship(server.fast, &["--file", "*.log*"]);
    let mut lines = server.lines();
    assert!(lines.iter().rposition(|line| line == "quiet").unwrap() < 10_000);
    lines.retain(|line| line != "quiet");
    compare(&lines, &[service_log(1, 40_000), service_log(2, 40_000)].concat()).unwrap();
}

#[test]
fn ten_thousand_files_are_followed_with_256_descriptors() {
    let (server, host) = (Server::start(), Host::new());
    let name = |number| format!("logs/{}/service{number}.log", number % 10);
    (0..10_000).for_each(|number| host.append(&name(number), "first\n"));
    let mut limited = Command::new("sh");
    limited.args(["-c", "ulimit -n 256 && exec \"$0\" \"$@\"", env!("CARGO_BIN_EXE_oklog-agent")]);
    limited.current_dir(host.path("")).args([
        &server.fast.to_string(),
        "--state-dir",
        "state",
        "--file",
        "logs",
    ]);
    let agent = Running::start(&mut limited);
    wait_until("every file is read", || server.count() == 10_000);
    (0..10_000).for_each(|number| host.append(&name(number), "second\n"));
    wait_until("every file is read again", || server.count() == 20_000);
    assert_eq!(agent.terminate().agent_log(), "");
    assert_eq!(server.query(&["-c", "second"]).text(), "10000\n");
}

/// Starts an agent whose spool is full, and deletes `app.log` before the agent has read it all.
fn pinning(server: &mut Server, host: &Host, args: &[&str]) -> Running {
    server.process.kill();
    host.append_lines("app.log", &service_log(1, 30_000));
    let agent =
        host.follow(server.fast, &[&["--file", "app.log", "--buffer-size", "1"], args].concat());
    agent.wait_for_log("the spool is full");
    host.remove("app.log");
    agent
}

#[test]
fn a_deleted_file_shows_as_pinned_and_is_still_read_to_its_end() {
    let (mut server, host) = (Server::start(), Host::new());
    let _agent = pinning(&mut server, &host, &[]);
    host.wait_for_status(|status| {
        status["pinned_bytes"].as_u64() > Some(2_000_000)
            && status["files"][0]["is_deleted"] == true
    });
    server.restart();
    server.wait_for_lines(&service_log(1, 30_000));
}

#[test]
fn past_the_cap_deleted_files_are_let_go_and_the_loss_is_reported() {
    let (mut server, host) = (Server::start(), Host::new());
    let agent = pinning(&mut server, &host, &["--max-pinned", "1MB"]);
    assert!(agent.wait_for_log("--max-pinned").contains("bytes unread, which are lost"));
    host.wait_for_status(|status| status["pinned_bytes"] == 0);
}
