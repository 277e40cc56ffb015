//! A real journald, in a mount namespace with a `/run`, a `/var/log` and a machine ID of its own.

use std::ffi::OsStr;

use super::upgrade::released_agent_path;
use super::*;

const MACHINE: &str = "0123456789abcdef0123456789abcdef";
const AGENT: &str = env!("CARGO_BIN_EXE_oklog-agent");
const DEMO: [&str; 3] = ["--journald", "--journal-match", "SYSLOG_IDENTIFIER=demo"];

/// A command that sees the host's `run`, `log` and `etc` folders as `/run`, `/var/log` and `/etc`.
fn inside(host: &Host, words: &[impl AsRef<OsStr>]) -> Command {
    let script =
        r#"mount --bind run /run; mount --bind log /var/log; mount --bind etc /etc; exec "$@""#;
    let mut command = clean("unshare");
    command.args(["--mount", "sh", "-ec", script, "sh"]).args(words).current_dir(host.path(""));
    command
}

/// Starts journald, which writes to `/run` until it is told to flush.
fn start_journald(host: &Host) -> Running {
    for folder in ["run/systemd/journal", "log/journal"] {
        std::fs::create_dir_all(host.path(folder)).unwrap();
    }
    host.append("etc/machine-id", format!("{MACHINE}\n"));
    host.append(
        "etc/systemd/journald.conf",
        "[Journal]\nReadKMsg=no\nAudit=no\nRateLimitBurst=0\n",
    );
    let journald = Running::start(&mut inside(host, &["/lib/systemd/systemd-journald"]));
    wait_until("journald has a file", || {
        !files_in(&host.path(&format!("run/log/journal/{MACHINE}")), "journal").is_empty()
    });
    journald
}

fn journalctl(host: &Host, flags: &[&str]) {
    run(inside(host, &["journalctl"]).args(flags)).success();
}

fn log(host: &Host, priority: &str, text: impl AsRef<[u8]>) {
    let mut command = inside(host, &["systemd-cat", "-t", "demo", "-p", priority]);
    run_with_input(&mut command, text).success();
}

/// Logs more numbered lines as the user with this ID, and waits until the journal has them.
fn log_more(host: &Host, user: &str, count: u32, logged: &mut Vec<String>) {
    let lines = numbered(logged.len() as u32..logged.len() as u32 + count);
    let mut command = inside(host, &["setpriv", "--reuid", user, "systemd-cat", "-t", "demo"]);
    run_with_input(&mut command, text_of(&lines)).success();
    let last = format!("MESSAGE={}", lines.last().unwrap());
    wait_until("journald has written", || {
        !run(&mut inside(host, &["journalctl", "-q", &last])).stdout.is_empty()
    });
    logged.extend(lines);
}

fn agent_inside(
    program: impl AsRef<OsStr>,
    host: &Host,
    server: &Server,
    args: &[&str],
) -> Command {
    let mut command = inside(host, &[program]);
    command.args(["--state-dir", "state", &server.fast.to_string()]).args(args);
    command
}

#[test]
#[ignore = "needs root and systemd"]
fn flushes_user_journals_rotation_and_vacuuming_neither_lose_nor_repeat() {
    for follows in [true, false] {
        let (server, host, mut logged) = (Server::start(), Host::new(), Vec::new());
        let _journald = start_journald(&host);
        let agent =
            follows.then(|| Running::start(&mut agent_inside(AGENT, &host, &server, &DEMO)));
        let check = |logged: &[String]| {
            if !follows {
                run(agent_inside(AGENT, &host, &server, &DEMO).arg("--once")).success();
            }
            wait_for_set(&server, logged);
        };
        for flag in
            ["--rotate", "--flush", "--rotate", "--relinquish-var", "--flush", "--vacuum-size=1"]
        {
            log_more(&host, "0", 200, &mut logged);
            log_more(&host, "1000", 20, &mut logged);
            check(&logged);
            // These entries are moved before an agent that is stopped can read them.
            log_more(&host, "0", 200, &mut logged);
            journalctl(&host, &[flag]);
        }
        check(&logged);
        assert!(host.path(&format!("log/journal/{MACHINE}/user-1000.journal")).exists());
        agent.into_iter().for_each(|agent| assert_eq!(agent.terminate().agent_log(), ""));
    }
}

#[test]
#[ignore = "needs root and systemd"]
fn a_flush_in_the_middle_of_a_backlog_neither_loses_nor_repeats() {
    let (server, host, mut logged) = (Server::start(), Host::new(), Vec::new());
    let _journald = start_journald(&host);
    log_more(&host, "0", 20_000, &mut logged);
    let mut agent = Running::start(&mut agent_inside(AGENT, &host, &server, &DEMO));
    wait_until("the first lines have arrived", || server.count() > 0);
    agent.kill();
    journalctl(&host, &["--flush"]);
    run(agent_inside(AGENT, &host, &server, &DEMO).arg("--once")).success();
    server.wait_for_lines(&logged);
}

#[test]
#[ignore = "needs root and systemd"]
fn entries_that_are_vacuumed_unread_are_warned_of() {
    let (server, host, mut logged) = (Server::start(), Host::new(), Vec::new());
    let _journald = start_journald(&host);
    let mut once = agent_inside(AGENT, &host, &server, &["--journald", "--once"]);
    assert_eq!(run(&mut once).success().agent_log(), "");
    log_more(&host, "0", 5, &mut logged);
    journalctl(&host, &["--rotate", "--vacuum-size=1"]);
    assert!(run(&mut once).success().stderr.contains("entries may be lost"));
    assert_eq!(run(&mut once).success().agent_log(), "");
}

#[test]
#[ignore = "needs root, systemd and the released build"]
fn a_released_cursor_in_a_runtime_journal_is_taken_over_before_or_after_the_flush() {
    for is_flushed_first in [true, false] {
        let (server, host, mut logged) = (Server::start(), Host::new(), Vec::new());
        let _journald = start_journald(&host);
        log_more(&host, "0", 100, &mut logged);
        journalctl(&host, &["--rotate"]);
        log_more(&host, "0", 100, &mut logged);
        run(agent_inside(released_agent_path(), &host, &server, &DEMO).arg("--once")).success();
        log_more(&host, "0", 100, &mut logged);
        let mut once = agent_inside(AGENT, &host, &server, &[&DEMO[..], &["--once"]].concat());
        if !is_flushed_first {
            run(&mut once).success();
        }
        journalctl(&host, &["--flush"]);
        log_more(&host, "1000", 100, &mut logged);
        run(&mut once).success();
        wait_for_set(&server, &logged);
    }
}

#[test]
#[ignore = "needs root and systemd"]
fn the_journal_is_followed_with_its_labels_and_resumes_after_a_kill() {
    let (server, host) = (Server::start(), Host::new());
    let _journald = start_journald(&host);
    let args = [
        "--journald",
        "--journal-dir",
        "run/log/journal",
        "--journal-match",
        "SYSLOG_IDENTIFIER=demo",
    ];
    log(&host, "info", text_of(&numbered(0..100)));
    let mut agent = host.follow(server.fast, &args);
    server.wait_for_lines(&numbered(0..100));
    log(&host, "info", text_of(&numbered(100..200)));
    server.wait_for_lines(&numbered(0..200));

    agent.kill();
    log(&host, "info", text_of(&numbered(200..300)));
    let agent = host.follow(server.fast, &args);
    server.wait_for_lines(&numbered(0..300));
    log(&host, "err", b"bad \xff byte\n");
    wait_until("the error arrives", || {
        server.query(&["--label", "priority=err"]).stdout == b"bad \xff byte\n"
    });
    assert!(server.records()[0]["labels"]["unit"].is_string());
    assert_eq!(agent.terminate().agent_log(), "");
    host.ship(server.fast, &args);
    assert_eq!(server.count(), 301);

    let late = Host::new();
    let journal = host.path("run/log/journal");
    let from_end = [
        "--journald",
        "--journal-dir",
        journal.to_str().unwrap(),
        "--from-end",
        "--stream",
        "late",
    ];
    late.ship(server.fast, &from_end);
    log(&host, "info", "after\n");
    wait_until("only the new line is shipped", || {
        late.ship(server.fast, &from_end);
        server.query(&["--stream", "late"]).text() == "after\n"
    });
}
