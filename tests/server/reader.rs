//! `oklog stream --cursor`, and `/v1/read`.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use crate::support::*;

fn once(server: &Server, host: &Host, args: &[&str]) -> Finished {
    run(server.reader(&host.path("cursor"), args).arg("--once"))
}

#[test]
fn each_run_goes_on_where_the_last_one_stopped_in_order_of_arrival() {
    let (mut server, host) = (Server::start(), Host::new());
    server.ingest("", "line from before\n");
    assert_eq!(once(&server, &host, &["line"]).success().text(), "");

    let late = "2020-01-15T10:00:00Z a late line";
    server.ingest("", "line one\nother\n");
    host.append_lines("app.log", &[late]);
    host.ship(server.fast, &["--file", "app.log", "--timestamp", "auto"]);
    server.ingest("mode=bulk", "line two\n");
    server.restart();
    assert_eq!(
        once(&server, &host, &["line", "--all"]).success().lines(),
        ["line one", late, "line two"]
    );
    assert_eq!(once(&server, &host, &["line"]).success().text(), "");

    let following = Running::start(&mut server.reader(&host.path("cursor"), &["line"]));
    server.ingest("", "line three\n");
    eventually(|| compare(&following.output_lines(), &["line three"]));
    assert!(once(&server, &host, &[]).stderr.contains("another reader is using"));
    following.terminate();
    server.ingest("", "line four\n");
    assert_eq!(once(&server, &host, &["line"]).success().lines(), ["line four"]);
}

#[test]
fn the_cursor_of_any_record_resumes_just_after_it() {
    let (server, host, lines) = (Server::start(), Host::new(), numbered(0..30));
    lines.chunks(10).for_each(|chunk| _ = server.ingest("mode=bulk", text_of(chunk)));
    let records = once(&server, &host, &["--from", "1h", "-o", "json"]).success().json_lines();
    for number in [0, 9, 14, 29] {
        std::fs::write(host.path("cursor"), records[number]["cursor"].as_str().unwrap()).unwrap();
        assert_eq!(once(&server, &host, &[]).success().lines(), lines[number + 1..]);
    }
    let response = server
        .request("GET", &format!("/v1/read?cursor={}", records[28]["cursor"].as_str().unwrap()))
        .send()
        .unwrap();
    let answer = BufReader::new(response)
        .lines()
        .map(Result::unwrap)
        .take_while(|line| line != r#"{"caught_up":true}"#);
    let texts: Vec<_> = answer.filter(|line| line.starts_with(r#"{"id""#)).collect();
    assert!(texts.len() == 1 && texts[0].contains(&lines[29]), "{texts:?}");
}

#[test]
fn a_backlog_of_many_pages_comes_whole_and_a_stop_within_it_is_exact() {
    let (mut server, host) = (Server::start(), Host::new());
    let lines: Vec<_> =
        numbered(0..60_000).into_iter().map(|line| format!("{line:400}|")).collect();
    lines.chunks(5000).for_each(|chunk| _ = server.ingest("", text_of(chunk)));
    server.wait_until_stored();
    server.restart();
    let first = Running::start(&mut server.reader(&host.path("cursor"), &["--all"]));
    wait_until("it has begun", || !first.output_lines().is_empty());
    let mut printed = first.terminate().lines();
    printed.extend(once(&server, &host, &[]).success().lines());
    compare(&printed, &lines).unwrap();
}

#[test]
fn output_that_was_not_written_is_not_passed() {
    let (server, host) = (Server::start(), Host::new());
    once(&server, &host, &[]).success();
    server.ingest("", "one\n");
    let full = std::fs::File::create("/dev/full").unwrap();
    let mut reader = server.reader(&host.path("cursor"), &["--once"]);
    assert_eq!(reader.stdout(full).stderr(Stdio::null()).status().unwrap().code(), Some(1));
    assert_eq!(once(&server, &host, &[]).success().lines(), ["one"]);
}

#[test]
fn a_cursor_behind_what_expired_or_was_evicted_is_an_error_and_stays() {
    for (flags, word) in [
        (["--store.retain-stream", "debug/*=1s"], "expired"),
        (["--store.max-size", "30KB"], "evicted"),
    ] {
        let (server, host) = (Server::with(&[&["ingeststore"], &flags[..]].concat()), Host::new());
        once(&server, &host, &[]).success();
        let saved = std::fs::read(host.path("cursor")).unwrap();
        service_log(1, 3000)
            .chunks(500)
            .for_each(|chunk| _ = server.ingest("stream=debug/app&mode=bulk", text_of(chunk)));
        wait_until("some are gone", || server.count() < 3000);

        let refusal = once(&server, &host, &[]);
        assert!(refusal.status == Some(1) && refusal.stderr.contains(word), "{}", refusal.stderr);
        assert_eq!(
            (refusal.text(), std::fs::read(host.path("cursor")).unwrap()),
            (String::new(), saved)
        );
        if word == "expired" {
            once(&server, &host, &["--stream", "audit/*"]).success();
        }
        host.remove("cursor");
        once(&server, &host, &["--all", "--stream", "audit/*"]).success();
    }
}

#[test]
fn the_cursor_of_a_record_is_as_strict_as_that_of_its_run() {
    // With 1 ms, the `debug` stream has expired before the reader starts.
    for brief in ["4s", "1ms"] {
        let brief = format!("debug={brief}");
        let flags =
            ["ingeststore", "--store.segment-retain", "4s", "--store.retain-stream", &brief];
        let (server, host) = (Server::with(&flags), Host::new());
        let mut records = Vec::new();
        // On a machine that stalls, the lines may expire before they are read.
        wait_until("a record is read", || {
            server.ingest("", "one\ntwo\n");
            records = once(&server, &host, &["--all", "-o", "json"]).json_lines();
            host.remove("cursor");
            !records.is_empty()
        });
        std::fs::write(host.path("cursor"), records[0]["cursor"].as_str().unwrap()).unwrap();
        wait_until("they have expired", || server.count() == 0);
        let refusal = once(&server, &host, &[]);
        assert!(
            refusal.status == Some(1) && refusal.stderr.contains("expired"),
            "{}",
            refusal.stderr
        );
    }
}

#[test]
fn a_damaged_cursor_is_named_and_left_alone() {
    let (server, host) = (Server::start(), Host::new());
    once(&server, &host, &[]).success();
    flip_byte(&host.path("cursor"), 20);
    for text in [std::fs::read(host.path("cursor")).unwrap(), Vec::new()] {
        std::fs::write(host.path("cursor"), &text).unwrap();
        let refusal = once(&server, &host, &[]);
        assert!(
            refusal.status == Some(1) && refusal.stderr.contains("damaged"),
            "{}",
            refusal.stderr
        );
        assert_eq!(std::fs::read(host.path("cursor")).unwrap(), text);
    }
}
