//! Batches stay in the spool until they are stored, and are resent if their server loses them
//! first.

use serde_json::Value;

use crate::support::*;

const APP: [&str; 2] = ["--file", "app.log"];
const HOLDING: [&str; 3] = ["ingeststore", "--ingest.segment-flush-age", "1h"];
const STORING: [&str; 3] = ["ingeststore", "--ingest.segment-flush-age", "50ms"];

fn wait_for_kept(host: &Host, records: u64) -> Value {
    host.wait_for_status(|status| {
        status["spool"]["kept_records"] == records && status["spool"]["bytes"] == 0
    })
}

/// Kills the server, and removes the data that it had not synced, as a power cut would.
fn lose_backlog(server: &mut Server) {
    server.process.kill();
    let backlog = files_in(&server.folder("ingest"), "active");
    assert!(!backlog.is_empty());
    backlog.iter().for_each(|file| std::fs::remove_file(file).unwrap());
}

fn read_once(server: &Server, host: &Host, cursor: &str) -> Vec<String> {
    run(&mut server.reader(&host.path(cursor), &["--all", "--once"])).success().lines()
}

#[test]
fn a_server_that_is_back_without_its_batches_gets_them_again_at_once() {
    for is_wiped in [false, true] {
        let (mut server, host) = (Server::start_holding(), Host::new());
        host.append_lines("app.log", &numbered(0..500));
        let flags = ["--file", "app.log", "--ack-timeout", "1h", "--batch-size", "1KiB"];
        let agent = host.follow(server.fast, &flags);
        wait_for_kept(&host, 500);
        let before = server.records();
        lose_backlog(&mut server);
        if is_wiped {
            std::fs::remove_dir_all(server.folder("ingest")).unwrap();
        }
        server.restart_with(&STORING);
        agent.wait_for_log("resending 500 records");
        let status = wait_for_kept(&host, 0);
        assert_eq!([&status["spool"]["resent_records"], &status["sent_records"]], [500, 500]);
        assert_eq!(server.records(), before);
    }
}

#[test]
fn nothing_is_resent_to_a_server_that_is_back_with_its_batches_or_stored_them_before() {
    let (mut server, host) = (Server::start_holding(), Host::new());
    host.append_lines("app.log", &numbered(0..100));
    let log = host.ship_verbatim(server.fast, &APP).stderr;
    assert!(log.contains("100 records are acknowledged, but not yet stored"), "{log}");
    server.restart();
    server.wait_until_stored();
    server.restart();

    host.append_lines("app.log", &numbered(100..150));
    let agent = host.follow(server.fast, &["--file", "app.log", "--ack-timeout", "1s"]);
    host.wait_for_status(|status| status["sent_records"] == 50);
    wait_for_kept(&host, 50);
    server.restart();
    assert_eq!(wait_for_kept(&host, 0)["spool"]["resent_records"], 0);
    assert_eq!(server.metric("oklog_ingest_writer_records_written_total"), 0);
    assert!(!agent.terminate().stderr.contains("not yet"));
    assert!(files_in(&host.path("state"), "spool").is_empty());
}

#[test]
fn the_next_run_resends_what_an_earlier_one_kept() {
    for is_wiped in [false, true] {
        let (mut server, host) = (Server::start_holding(), Host::new());
        let flags = ["--file", "app.log", "--ack-timeout", "1h"];
        host.append_lines("app.log", &numbered(0..100));
        host.ship(server.fast, &flags);
        host.remove("app.log");
        host.append("app.log", "");
        lose_backlog(&mut server);
        if is_wiped {
            std::fs::remove_dir_all(server.folder("ingest")).unwrap();
        }
        server.restart();
        assert!(host.ship(server.fast, &flags).stderr.contains("resending 100 records"));
        assert_eq!(server.lines(), numbered(0..100));

        // A resent batch is kept like any other.
        server.wait_until_stored();
        assert_eq!(host.ship_verbatim(server.fast, &flags).stderr, "");
    }
}

#[test]
fn batches_go_to_another_server_once_theirs_has_been_unreachable_for_the_timeout() {
    let (mut first, mut second, host) = (Server::start_holding(), Server::start(), Host::new());
    second.process.kill();
    host.append_lines("app.log", &numbered(0..100));
    let flags = ["--file", "app.log", "--ack-timeout", "2s", &second.fast.to_string()];
    let agent = host.follow(first.durable, &flags);
    wait_for_kept(&host, 100);
    let records = first.records();
    first.process.kill();
    second.restart();
    agent.wait_for_log("cannot be reached");
    wait_for_kept(&host, 0);
    assert_eq!(second.records(), records);
}

#[test]
fn a_damaged_backlog_is_made_whole() {
    let (mut server, host) = (Server::start_holding(), Host::new());
    let lines = service_log(1, 5000);
    host.append_lines("app.log", &lines);
    let _agent = host.follow(server.fast, &["--file", "app.log", "--batch-size", "16KiB"]);
    wait_for_kept(&host, 5000);
    server.process.kill();
    flip_byte(&files_in(&server.folder("ingest"), "active")[0], 500);
    server.restart_with(&STORING);
    wait_for_kept(&host, 0);
    server.wait_for_complete(&lines);
}

#[test]
fn a_reader_gets_each_line_once_whether_it_came_before_the_loss_or_before_the_resend() {
    let (mut server, host) = (Server::start_holding(), Host::new());
    host.append_lines("app.log", &numbered(0..100));
    host.ship_verbatim(server.fast, &APP);
    assert_eq!(read_once(&server, &host, "cursor"), numbered(0..100));
    host.append_lines("app.log", &numbered(100..200));
    host.ship_verbatim(server.fast, &APP);

    lose_backlog(&mut server);
    server.restart();
    assert!(read_once(&server, &host, "cursor").is_empty());
    // The server remembers across a restart that the reader has passed the lost batch.
    server.restart();
    host.ship_verbatim(server.fast, &APP);
    assert_eq!(read_once(&server, &host, "cursor"), numbered(100..200));
    assert_eq!(read_once(&server, &host, "later"), numbered(0..200));
}

#[test]
fn a_resend_revives_nothing_that_was_deleted_or_truncated() {
    for has_reader_gone_on in [false, true] {
        let (mut server, host) = (Server::start_holding(), Host::new());
        let sources = ["gone", "cut", "whole"].map(|name| {
            host.append_lines(name, &[format!("{name} 1"), format!("{name} 2")]);
            format!("[[source]]\nfile = ['{name}']\nstream = '{name}'\n")
        });
        host.append("agent.toml", sources.concat());
        host.ship_verbatim(server.fast, &["--config", "agent.toml"]);
        let second = server.query(&["-o", "json", "cut 2"]).json_lines().remove(0);
        let before = second["id"].as_str().unwrap();
        for words in [&["delete", "gone"][..], &["truncate", "cut", "--before", before]] {
            run(server.command("streams").args(words).arg("--yes")).success();
        }

        lose_backlog(&mut server);
        server.restart_with(&STORING);
        if has_reader_gone_on {
            assert!(read_once(&server, &host, "cursor").is_empty());
        }
        host.ship_verbatim(server.fast, &["--config", "agent.toml"]);
        for mut lines in [server.lines(), read_once(&server, &host, "cursor")] {
            lines.sort();
            assert_eq!(lines, ["cut 2", "whole 1", "whole 2"]);
        }
    }
}

#[test]
fn a_resend_revives_nothing_that_has_expired() {
    let flags = [&HOLDING[..], &["--store.segment-retain", "2s"]].concat();
    let (mut server, host) = (Server::with(&flags), Host::new());
    host.append("app.log", "old\n");
    host.ship_verbatim(server.fast, &APP);
    wait_until("the line has expired", || server.count() == 0);
    lose_backlog(&mut server);
    server.restart();
    let log = host.ship_verbatim(server.fast, &APP).stderr;
    assert!(log.contains("resending 1 records") && !log.contains("not yet stored"), "{log}");
    assert_eq!(server.metric("oklog_ingest_writer_records_written_total"), 0);
}

#[test]
fn kept_batches_give_way_to_new_ones_and_are_counted() {
    for policy in ["block", "drop-oldest", "drop-newest"] {
        let (mut server, host) = (Server::start_holding(), Host::new());
        let flags = ["--file", "app.log", "--buffer-size", "200KB", "--when-full", policy];
        let (lines, _agent) = (service_log(1, 20_000), host.follow(server.fast, &flags));
        for (index, chunk) in lines.chunks(1000).enumerate() {
            host.append_lines("app.log", chunk);
            host.wait_for_status(|status| status["sent_records"] == (index + 1) * 1000);
        }
        let spool = host.wait_for_status(|status| status["spool"]["bytes"] == 0)["spool"].take();
        let [kept, displaced, bytes, dropped] =
            ["kept_records", "displaced_records", "kept_bytes", "dropped_records"]
                .map(|name| spool[name].as_u64().unwrap() as usize);
        assert!(kept > 0 && displaced > 0 && bytes <= 201_000 && dropped == 0, "{spool}");
        assert_eq!(kept + displaced, lines.len());

        lose_backlog(&mut server);
        server.restart();
        server.wait_for_lines(&lines[displaced..]);
    }
}

#[test]
fn bulk_batches_are_stored_when_acknowledged_and_so_are_not_kept() {
    let (server, host) = (Server::start_holding(), Host::new());
    host.append("app.log", "one\n");
    assert!(!host.ship_verbatim(server.bulk, &APP).stderr.contains("not yet stored"));
    assert!(files_in(&host.path("state"), "spool").is_empty());
}
