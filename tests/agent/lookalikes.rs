//! Files that look like rotated files or copies, and are not.

use std::fs::File;
use std::time::{Duration, SystemTime};

use crate::support::*;

/// The lines whose `file` label ends in `name`.
pub(super) fn lines_of(server: &Server, name: &str) -> Vec<String> {
    server.query(&["--label", &format!("file=*/{name}")]).lines()
}

fn backdate(host: &Host, name: &str, seconds: u64) {
    let time = SystemTime::now() - Duration::from_secs(seconds);
    File::open(host.path(name)).unwrap().set_modified(time).unwrap();
}

#[test]
fn small_files_with_the_same_text_are_both_read() {
    let (live, dated) = ("job.log", "job-20261224.log");
    for (names, args) in [
        ([live, dated], &["--file", "*.log"][..]),
        ([dated, live], &["--file", "*.log"]),
        ([live, "job.log.1"], &["--file", live, "--file", "job.log.1"]),
    ] {
        let (server, host) = (Server::start(), Host::new());
        names.iter().for_each(|name| host.append(name, "job ok\n"));
        for _ in 0..2 {
            assert_eq!(host.ship(server.fast, args).stderr, "");
            assert_eq!(server.lines(), ["job ok"; 2], "{names:?}");
        }
    }
}

#[test]
fn equal_runs_that_are_rotated_while_the_agent_is_stopped_are_all_read() {
    let (server, host) = (Server::start(), Host::new());
    host.append("job.log", "job ok\n");
    host.ship(server.fast, &["--file", "job.log"]);
    for day in 1..=3 {
        host.rename("job.log", &format!("job.log-2026010{day}"));
        host.append("job.log", "job ok\n");
    }
    host.ship(server.fast, &["--file", "job.log"]);
    assert_eq!(server.lines(), ["job ok"; 4]);
}

#[test]
fn a_copy_is_skipped_with_a_warning_that_names_it() {
    for (copy, lines) in [("app.log.1", 3), ("app-20260115.log", 1000)] {
        let (server, host) = (Server::start(), Host::new());
        host.append_lines("app.log", &numbered(0..lines));
        host.append_lines(copy, &numbered(0..lines));
        let log = host.ship(server.fast, &["--file", "app*"]).stderr;
        assert!(log.contains(&format!("{copy} is skipped as a copy of")), "{log}");
        assert_eq!(server.lines(), numbered(0..lines));
    }
}

#[test]
fn numbered_workers_keep_their_own_labels_through_restarts_and_their_own_rotations() {
    let (server, host) = (Server::start(), Host::new());
    let (names, args) = (["worker.2.log", "worker.1.log", "worker.log"], ["--file", "*.log"]);
    let write = |round: u32| names.map(|name| host.append(name, format!("{name} {round}\n")));
    names.iter().for_each(|name| host.append(name, "started\n"));
    let agent = host.follow(server.fast, &args);
    wait_until("the first lines arrive", || server.count() == 3);
    write(0);
    wait_until("the next lines arrive", || server.count() == 6);
    agent.terminate();

    write(1);
    names.iter().for_each(|name| host.rename(name, &format!("{name}.1")));
    write(2);
    assert_eq!(host.ship(server.fast, &args).stderr, "");
    for name in names {
        let rounds = (0..3).map(|round| format!("{name} {round}"));
        let expected: Vec<_> = ["started".to_owned()].into_iter().chain(rounds).collect();
        assert_eq!(lines_of(&server, name), expected);
    }
}

#[test]
fn from_end_applies_to_numbered_workers_too() {
    let (server, host) = (Server::start(), Host::new());
    let args = ["--file", "*.log", "--from-end"];
    for text in ["old\n", "new\n"] {
        ["worker.log", "worker.1.log"].iter().for_each(|name| host.append(name, text));
        host.ship(server.fast, &args);
    }
    assert_eq!(server.lines(), ["new"; 2]);
    assert_eq!(lines_of(&server, "worker.1.log"), ["new"]);
}

#[test]
fn numbered_files_that_rotation_made_keep_the_live_label() {
    let (server, host) = (Server::start(), Host::new());
    for (name, line, age) in [("app.2.log", "1\n", 200), ("app.1.log", "2\n", 100)] {
        host.append(name, line);
        backdate(&host, name, age);
    }
    host.append("app.log", "3\n");
    host.ship(server.fast, &["--file", "*.log"]);

    host.append("app.log", "4\n");
    for (from, to) in
        [("app.2.log", "app.4.log"), ("app.1.log", "app.3.log"), ("app.log", "app.2.log")]
    {
        host.rename(from, to);
    }
    host.append("app.1.log", "5\n");
    host.append("app.log", "6\n");
    host.ship(server.fast, &["--file", "*.log"]);
    assert_eq!(lines_of(&server, "app.log"), ["1", "2", "3", "4", "5", "6"]);
}

#[test]
fn a_rotated_file_that_was_taken_for_a_log_of_its_own_is_put_right_by_the_next_rotation() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "2\n");
    host.append("app.1.log", "1\n");
    host.ship(server.fast, &["--file", "*.log"]);
    host.append("app.log", "3\n");
    host.rename("app.1.log", "app.2.log");
    host.rename("app.log", "app.1.log");
    host.append("app.log", "4\n");
    assert_eq!(host.ship(server.fast, &["--file", "*.log"]).stderr, "");
    assert_eq!(lines_of(&server, "app.log"), ["2", "3", "4"]);
    assert_eq!(server.count(), 4);
}

#[test]
fn a_link_or_a_backup_with_text_of_its_own_is_a_log_of_its_own() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "live\n");
    host.append("app.log.bak", "backup\n");
    host.append("elsewhere", "linked\n");
    std::os::unix::fs::symlink("elsewhere", host.path("app.log.1")).unwrap();
    host.ship(server.fast, &["--file", "app.log*"]);
    assert_eq!(lines_of(&server, "app.log.bak"), ["backup"]);
    assert_eq!(lines_of(&server, "app.log.1"), ["linked"]);
}
