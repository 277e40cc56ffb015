//! The agent reports every file that a glob matches and that it does not read.

use std::os::unix::fs::symlink;
use std::os::unix::net::UnixListener;

use crate::support::*;

#[test]
fn the_status_lists_every_match_as_read_or_with_the_reason_why_not() {
    let (server, host) = (Server::start(), Host::new());
    host.append_lines("app.log", &numbered(0..1000));
    host.append_lines("app.log.1", &numbered(0..1000));
    for name in ["app.log~", "debug.log", "tmp/a.log", "wtmp"] {
        host.append(name, "text\n");
    }
    host.append("empty.log", "");
    host.append("data.zip", "PK\x03\x04");
    std::fs::hard_link(host.path("app.log"), host.path("hard.log")).unwrap();
    for (target, name) in [("app.log", "soft.log"), ("none", "dangling"), ("tmp", "shortcut")] {
        symlink(target, host.path(name)).unwrap();
    }
    let _socket = UnixListener::bind(host.path("socket")).unwrap();
    let _agent = host.follow(server.fast, &["--file", "**", "--exclude", "{debug*,tmp/}"]);
    server.wait_for_lines(&numbered(0..1000));

    let status = host.wait_for_status(|_| true);
    let reason = |name: &str| {
        let mut rows = status["files"].as_array().unwrap().iter();
        let row = rows.find(|row| row["path"].as_str().unwrap().ends_with(&format!("/{name}")));
        row.unwrap_or_else(|| panic!("no {name} in {status}"))["skipped"].as_str()
    };
    assert_eq!(reason("app.log"), None);
    for (name, expected) in [
        ("app.log.1", "a copy of"),
        ("app.log~", "a backup"),
        ("debug.log", "excluded"),
        ("tmp", "excluded"),
        ("wtmp", "binary"),
        ("empty.log", "empty"),
        ("data.zip", "neither text"),
        ("hard.log", "another name of"),
        ("soft.log", "another name of"),
        ("dangling", "does not exist"),
        ("shortcut", "a link to a folder"),
        ("socket", "not a regular file"),
        ("state/LOCK", "own folder"),
    ] {
        assert!(reason(name).unwrap().contains(expected), "{name}: {:?}", reason(name));
    }
}

#[test]
fn once_fails_on_a_link_that_leads_nowhere_and_ships_the_rest() {
    for (target, cause) in [("none", "which does not exist"), ("bad.log", "levels of symbolic")] {
        for glob in ["logs/{bad,good}.log", "logs/*.log", "logs"] {
            let (server, host) = (Server::start(), Host::new());
            host.append("logs/good.log", "good\n");
            symlink(target, host.path("logs/bad.log")).unwrap();
            let ran = run(&mut host.command(&["--once", "--file", glob, &server.fast.to_string()]));
            assert_eq!(ran.status, Some(1), "{glob}");
            assert!(ran.stderr.contains("bad.log") && ran.stderr.contains(cause), "{}", ran.stderr);
            assert_eq!(server.lines(), ["good"]);
        }
    }
}

#[test]
fn a_dangling_link_is_read_once_its_target_appears() {
    let (server, host) = (Server::start(), Host::new());
    symlink("later/app.log", host.path("app.log")).unwrap();
    let agent = host.follow(server.fast, &["--file", "*.log"]);
    agent.wait_for_log("which does not exist");
    host.append("later/app.log", "here\n");
    server.wait_for_lines(&["here"]);
    host.wait_for_status(|status| status["problems"].as_array().unwrap().is_empty());
}
