//! How the agent identifies files as logs are rotated, replaced and moved.

use std::fs::File;
use std::os::unix::fs::{FileExt, symlink};

use rustix::process::Signal;

use super::compressed::compress;
use crate::support::*;

const APP: [&str; 2] = ["--file", "app.log"];

fn truncate(host: &Host, name: &str) {
    File::options().write(true).open(host.path(name)).unwrap().set_len(0).unwrap();
}

#[test]
fn a_new_file_under_the_same_name_or_inode_is_read_from_its_start() {
    let (server, host) = (Server::start(), Host::new());
    host.append_lines("app.log", &numbered(0..10));
    host.ship(server.fast, &APP);
    host.remove("app.log");
    host.append_lines("app.log", &numbered(10..40));
    let log = host.ship(server.fast, &APP).stderr;
    assert!(log.contains("while the agent was stopped are lost"), "{log}");
    std::fs::write(host.path("app.log"), text_of(&numbered(40..100))).unwrap();
    host.ship(server.fast, &APP);
    assert_eq!(server.lines(), numbered(0..100));
}

#[test]
fn files_that_start_alike_are_told_apart() {
    let (server, host) = (Server::start(), Host::new());
    let header = numbered(0..200);
    for round in 0..2 {
        for name in ["syslog", "messages"] {
            host.append_lines(name, if round == 0 { &header[..] } else { &[] });
            host.append(name, if round == 0 { String::new() } else { format!("only in {name}\n") });
        }
        host.ship(server.fast, &["--file", "syslog", "--file", "messages"]);
    }
    for name in ["syslog", "messages"] {
        let expected = [header.clone(), vec![format!("only in {name}")]].concat();
        assert_eq!(server.query(&["--label", &format!("file=*/{name}")]).lines(), expected);
    }
}

#[test]
fn generations_that_start_alike_are_all_read() {
    let (server, host) = (Server::start(), Host::new());
    let generation =
        |number: u32| [numbered(0..200), vec![format!("generation {number}")]].concat();
    host.append_lines("app.log", &generation(0));
    host.ship(server.fast, &APP);
    compress(&host, "app.log", "app.log.2.gz");
    host.append_lines("app.log.1", &generation(1));
    host.append_lines("app.log", &generation(2));
    host.ship(server.fast, &APP);
    compare(&server.lines(), &[0, 1, 2].map(generation).concat()).unwrap();
}

#[test]
fn matching_content_resumes_when_the_device_or_inode_has_changed() {
    let (server, host) = (Server::start(), Host::new());
    host.append_lines("app.log", &numbered(0..10));
    host.ship(server.fast, &APP);
    host.append_lines("restored", &numbered(0..20));
    host.rename("restored", "app.log");
    host.ship(server.fast, &APP);
    assert_eq!(server.lines(), numbered(0..20));
}

#[test]
fn copytruncate_is_finished_from_the_copy_even_once_the_file_has_regrown() {
    let (server, host) = (Server::start(), Host::new());
    host.append_lines("app.log", &numbered(0..100));
    let agent = host.follow(server.fast, &APP);
    server.wait_for_lines(&numbered(0..100));
    agent.pause();
    host.append_lines("app.log", &numbered(100..150));
    std::fs::copy(host.path("app.log"), host.path("app.log.1")).unwrap();
    truncate(&host, "app.log");
    host.append_lines("app.log", &numbered(150..400));
    agent.signal(Signal::CONT);
    server.wait_for_lines(&numbered(0..400));
}

#[test]
fn lines_read_between_a_copy_and_its_truncation_are_not_repeated() {
    let (server, host) = (Server::start(), Host::new());
    host.append_lines("app.log", &numbered(0..10));
    let _agent = host.follow(server.fast, &["--file", "app.log*"]);
    server.wait_for_lines(&numbered(0..10));
    std::fs::copy(host.path("app.log"), host.path("app.log.1")).unwrap();
    host.append_lines("app.log", &numbered(10..20));
    server.wait_for_lines(&numbered(0..20));
    truncate(&host, "app.log");
    host.append_lines("app.log", &numbered(20..30));
    server.wait_for_lines(&numbered(0..30));
}

#[test]
fn the_hole_left_by_a_writer_that_keeps_its_offset_is_skipped() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "before\n");
    let _agent = host.follow(server.fast, &APP);
    server.wait_for_lines(&["before"]);
    truncate(&host, "app.log");
    File::options()
        .write(true)
        .open(host.path("app.log"))
        .unwrap()
        .write_all_at(b"after\n", 1 << 30)
        .unwrap();
    server.wait_for_lines(&["before", "after"]);
    host.append("app.log", "more\n");
    server.wait_for_lines(&["before", "after", "more"]);
}

#[test]
fn a_gzipped_file_gives_only_its_unread_lines() {
    let (server, host) = (Server::start(), Host::new());
    let glob = ["--file", "app.log*"];
    host.append("app.log", "1\n2\n");
    host.ship(server.fast, &glob);
    host.append("app.log", "3\n4\n");
    compress(&host, "app.log", "app.log.1.gz");
    for _ in 0..2 {
        host.ship(server.fast, &glob);
        assert_eq!(server.lines(), ["1", "2", "3", "4"]);
    }
}

#[test]
fn several_rotations_while_stopped_are_read_oldest_first_and_older_archives_are_not() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log.1", "from before the agent\n");
    host.append("app.log.2.gz", gzip("from long before\n"));
    host.append_lines("app.log", &numbered(0..10));
    host.ship(server.fast, &APP);

    host.append_lines("app.log", &numbered(10..20));
    host.rename("app.log.2.gz", "app.log.5.gz");
    compress(&host, "app.log.1", "app.log.4.gz");
    host.append_lines("app.log.1", &numbered(30..40));
    host.append("app.log.2.gz", gzip(text_of(&numbered(20..30))));
    compress(&host, "app.log", "app.log.3.gz");
    host.append_lines("app.log", &numbered(40..50));
    assert_eq!(host.ship(server.fast, &APP).stderr, "");
    assert_eq!(server.lines(), numbered(0..50));
    assert!(
        server
            .records()
            .iter()
            .all(|record| record["labels"]["file"].as_str().unwrap().ends_with("/app.log"))
    );
}

#[test]
fn a_file_renamed_to_anything_is_finished_first() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "1\n");
    host.ship(server.fast, &APP);
    host.rename("app.log", "saved-by-hand.txt");
    host.append("saved-by-hand.txt", "2\n");
    host.append("app.log", "3\n");
    host.ship(server.fast, &APP);
    assert_eq!(server.lines(), ["1", "2", "3"]);
}

#[test]
fn a_repointed_link_drains_the_old_target_and_reads_the_new() {
    let (server, host) = (Server::start(), Host::new());
    let point_at = |target: &str| {
        symlink(target, host.path("next")).unwrap();
        host.rename("next", "current");
    };
    host.append("v1/app.log", "1\n");
    point_at("v1");
    let agent = host.follow(server.fast, &["--file", "current/app.log"]);
    server.wait_for_lines(&["1"]);
    agent.pause();
    host.append("v1/app.log", "2\n");
    host.append("v2/app.log", "3\n");
    point_at("v2");
    agent.signal(Signal::CONT);
    server.wait_for_lines(&["1", "2", "3"]);
    point_at("v1");
    host.append("v1/app.log", "4\n");
    server.wait_for_lines(&["1", "2", "3", "4"]);
}

#[test]
fn a_link_and_its_target_are_one_file_and_the_targets_rotations_are_found() {
    let (server, host) = (Server::start(), Host::new());
    let globs = ["--file", "containers/*.log", "--file", "again.log"];
    host.append("pods/0.log", "1\n");
    std::fs::create_dir(host.path("containers")).unwrap();
    symlink("../pods/0.log", host.path("containers/web.log")).unwrap();
    symlink("pods/0.log", host.path("again.log")).unwrap();
    host.ship(server.fast, &globs);
    host.append("pods/0.log", "2\n");
    compress(&host, "pods/0.log", "pods/0.log.20260115-103000.gz");
    host.append("pods/0.log", "3\n");
    host.ship(server.fast, &globs);
    assert_eq!(server.lines(), ["1", "2", "3"]);
}

#[test]
fn a_short_file_with_the_same_header_is_no_copy() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", format!("#header\n{}", text_of(&numbered(0..500))));
    host.ship(server.fast, &APP);
    host.append("app.log.1", "#header\nmiddle\n");
    std::fs::write(host.path("app.log"), "#header\nnew\n").unwrap();
    host.ship(server.fast, &APP);
    assert_eq!(server.query(&["--last", "4"]).lines(), ["#header", "middle", "#header", "new"]);
}

#[test]
fn each_run_of_a_job_is_shipped_though_it_writes_the_same_lines() {
    let (server, host) = (Server::start(), Host::new());
    let _agent = host.follow(server.fast, &APP);
    for runs in 1..=4 {
        host.append("app.log", "start\nok\n");
        server.wait_for_lines(&["start", "ok"].repeat(runs));
        host.rename("app.log", "app.log.1");
    }
    host.append("app.log", "start\nok\n");
    server.wait_for_lines(&["start", "ok"].repeat(5));
    host.remove("app.log");
    host.wait_for_status(|status| status["files"][0]["is_deleted"] == true);
    host.append("app.log", "start\nok\nstart\nok\n");
    server.wait_for_lines(&["start", "ok"].repeat(7));
}

#[test]
fn a_count_before_the_extension_is_a_rotation_once_the_log_has_gone_there() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "1\n");
    host.ship(server.fast, &APP);
    host.append("app.7.log", "another program's\n");
    host.ship(server.fast, &APP);
    host.remove("app.7.log");
    host.append("app.log", "2\n");
    host.rename("app.log", "app.2.log");
    host.append("app.1.log", "3\n");
    host.append("app.log", "4\n");
    host.ship(server.fast, &APP);
    assert_eq!(server.lines(), ["1", "2", "3", "4"]);
}

#[test]
fn an_unfinished_gzip_under_a_temporary_name_is_no_new_log() {
    let (server, host) = (Server::start(), Host::new());
    host.append_lines("pod/0.log", &numbered(0..500));
    host.ship(server.fast, &["--file", "pod"]);
    host.rename("pod/0.log", "pod/0.log.20260115-103000");
    host.append("pod/0.log.20260115-103000.tmp", gzip(text_of(&numbered(0..500))));
    host.ship(server.fast, &["--file", "pod"]);
    assert_eq!(server.count(), 500);
}

#[test]
fn a_name_that_looks_rotated_keeps_its_exclude_and_its_own_sources_rules() {
    let (server, host) = (Server::start(), Host::new());
    let config = "[[source]]\nfile = 'app.log'\nexclude = '*.old'\n[[source]]\nfile = 'app-2*.log'\nredact = 'secret'\n";
    host.append("agent.toml", config);
    host.append("app.log", "one\n");
    host.append("app-20260115.log", "");
    host.ship(server.fast, &["--config", "agent.toml"]);
    host.append("app.log.old", "excluded\n");
    host.append("app-20260115.log", "a secret\n");
    host.ship(server.fast, &["--config", "agent.toml"]);
    assert_eq!(server.lines(), ["one", "a [REDACTED]"]);
}

#[test]
fn a_gzip_rewritten_in_place_with_the_same_start_is_a_new_file() {
    let (server, host) = (Server::start(), Host::new());
    for last in [1000..2000, 5000..7000] {
        std::fs::write(
            host.path("a.gz"),
            gzip(text_of(&[numbered(0..1000), numbered(last)].concat())),
        )
        .unwrap();
        host.ship(server.fast, &["--file", "a.gz"]);
    }
    assert_eq!(server.count(), 5000);
}

#[test]
fn a_log_that_came_and_was_rotated_away_unseen_is_read_without_waiting_for_the_next() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "");
    host.ship(server.fast, &["--file", "app.log"]);
    host.append_lines("app.log", &numbered(0..500));
    host.rename("app.log", "app.log.1");
    let _agent = host.follow(server.fast, &["--file", "app.log"]);
    server.wait_for_lines(&numbered(0..500));
    host.append_lines("app.log", &numbered(500..600));
    server.wait_for_lines(&numbered(0..600));
}
