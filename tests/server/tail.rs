//! `oklog stream`, and the routes behind it.

use std::io::{BufRead, BufReader};

use rustix::process::Signal;
use serde_json::Value;

use crate::support::*;

fn stream(server: &Server, args: &[&str]) -> Running {
    let running = Running::start(server.command("stream").arg("-v").args(args));
    running.wait_for_log("following");
    running
}

#[test]
fn a_burst_and_a_late_line_are_shown_before_the_store_has_them() {
    let (server, host) = (Server::start_holding(), Host::new());
    server.ingest("", "line from before\n");
    let tail = stream(&server, &["line", "--not", "hidden"]);
    let mut lines = numbered(0..300_000);
    lines.push("2020-01-15T10:00:00Z a late line".to_owned());
    host.append_lines("app.log", &lines);
    host.append("app.log", "other\nhidden line\n");
    host.ship(server.fast, &["--file", "app.log", "--timestamp", "auto"]);
    eventually(|| {
        // A batch that arrives long before its predecessor is shown out of order, so sort the
        // lines.
        let mut shown = tail.output_lines();
        shown.sort_by_key(|line| (line.starts_with('2'), line.clone()));
        compare(&shown, &lines)
    });
    tail.terminate();
}

#[test]
fn a_resent_batch_is_not_shown_twice() {
    let (server, host) = (Server::start(), Host::new());
    let proxy = Proxy::start(server.fast, |number| {
        if number < 3 { Behaviour::LoseAcknowledgement } else { Behaviour::Pass }
    });
    let tail = stream(&server, &[]);
    host.append_lines("app.log", &numbered(0..100));
    host.ship(proxy.address, &["--file", "app.log"]);
    server.ingest("", text_of(&numbered(100..101)));
    eventually(|| compare(&tail.output_lines(), &numbered(0..101)));
}

#[test]
fn stored_records_pass_into_live_ones_with_no_gap_or_repeat() {
    let server = Server::with(&["ingeststore", "--ingest.segment-flush-age", "5ms"]);
    let mut tails = Vec::new();
    for number in 0..200 {
        server.ingest("", text_of(&numbered(number * 5..number * 5 + 5)));
        if number % 25 == 10 {
            let args: &[&str] = if number % 2 == 0 { &["--from", "1h"] } else { &["--last", "12"] };
            tails.push((args[0], Running::start(server.command("tail").args(args))));
        }
    }
    for (flag, tail) in tails {
        let shown = eventually(|| {
            Some(tail.output_lines())
                .filter(|lines| lines.last() == numbered(999..1000).last())
                .ok_or(tail.log())
        });
        assert!(
            numbered(0..1000).ends_with(&shown)
                && shown.len() >= if flag == "--from" { 1000 } else { 12 }
        );
    }
}

#[test]
fn a_slow_reader_holds_nobody_up_and_fetches_what_it_missed() {
    let server = Server::start_holding();
    let (slow, other) = (stream(&server, &[]), stream(&server, &["marker"]));
    slow.pause();
    // Text that does not compress, and more than the ring and the sockets hold.
    let mut rng = fastrand::Rng::with_seed(1);
    let block: String = (0..200_000).map(|_| rng.alphanumeric()).collect();
    let mut lines = Vec::new();
    for round in 1..=12 {
        let new = (0..25)
            .map(|number| format!("{round} {number} {block}"))
            .chain([format!("marker {round}")]);
        lines.extend(new);
        server.ingest("", text_of(&lines[lines.len() - 26..]));
        wait_until("the other reader has it", || other.output_lines().len() == round);
    }
    slow.signal(Signal::CONT);
    eventually(|| compare(&slow.output_lines(), &lines));
    assert!(server.metric("oklog_tail_gaps_total") > 0 && !slow.log().contains("unseen"));
}

#[test]
fn a_crowd_of_tails_each_gets_just_its_own_matches() {
    let (server, lines) = (Server::start(), service_log(7, 4000));
    let patterns: Vec<_> = lines
        .iter()
        .step_by(400)
        .map(|line| &line[line.find("trace=").unwrap()..])
        .chain(["café", "%"])
        .collect();
    let tails: Vec<_> = patterns.iter().map(|pattern| stream(&server, &[pattern])).collect();
    lines.chunks(1000).for_each(|chunk| _ = server.ingest("", text_of(chunk)));
    for (pattern, tail) in patterns.iter().zip(tails) {
        let expected: Vec<_> = lines.iter().filter(|line| line.contains(pattern)).collect();
        eventually(|| compare(&tail.output_lines(), &expected));
    }
}

#[test]
fn the_client_reconnects_after_a_restart_and_misses_nothing() {
    let mut server = Server::start();
    let tail = stream(&server, &["--last", "5"]);
    server.ingest("", "one\n");
    eventually(|| compare(&tail.output_lines(), &["one"]));
    tail.pause();
    server.restart();
    server.ingest("", "two\n");
    server.restart();
    server.ingest("", "three\n");
    tail.signal(Signal::CONT);
    eventually(|| compare(&tail.output_lines(), &["one", "two", "three"]));
    assert!(tail.log().contains("reconnected") && !tail.log().contains("unseen"), "{}", tail.log());
}

#[test]
fn a_quiet_tail_sends_heartbeats_and_resumes_at_one() {
    let server = Server::start();
    let open = |target: &str| {
        BufReader::new(server.request("GET", target).send().unwrap()).lines().map(Result::unwrap)
    };
    let beats: Vec<_> = open("/v1/tail").take(2).collect();
    assert!(beats.iter().all(|beat| beat.starts_with(r#"{"position":"#)));
    wait_until("the subscription has ended", || server.metric("oklog_tail_subscribers") == 0);

    let mut old_route = open("/store/stream?q=while");
    server.ingest("", "other\nwhile away\n");
    assert!(old_route.next().unwrap().ends_with(" while away"));
    let position: Value = serde_json::from_str(&beats[0]).unwrap();
    let mut resumed =
        open(&format!("/v1/tail?q=away&resume={}", position["position"].as_str().unwrap()));
    assert!(resumed.find(|line| line.starts_with("{\"id\"")).unwrap().contains("while away"));
}

/// The lines of a new tail, as JSON.
fn tail_lines(server: &Server, target: &str) -> impl Iterator<Item = Value> + use<> {
    let lines = BufReader::new(server.request("GET", target).send().unwrap()).lines();
    lines.map(|line| serde_json::from_str(&line.unwrap()).unwrap())
}

fn position_now(server: &Server) -> String {
    tail_lines(server, "/v1/tail").next().unwrap()["position"].as_str().unwrap().to_owned()
}

/// Returns the texts that a tail sends from `position` on, up to the line `end`.
fn resume(server: &Server, position: &str) -> Vec<String> {
    let lines = tail_lines(server, &format!("/v1/tail?resume={position}"));
    let texts = lines.filter_map(|line| Some(line["text"].as_str()?.to_owned()));
    texts.take_while(|text| text != "end").collect()
}

#[test]
fn a_resumed_tail_hides_what_was_deleted_or_truncated() {
    let server = Server::start_holding();
    let position = position_now(&server);
    server.ingest("stream=leak", "secret\n");
    server.ingest("stream=cut", "first\nsecond\n");
    let second = server.records()[2]["id"].as_str().unwrap().to_owned();
    run(server.command("streams").args(["delete", "leak", "--yes"])).success();
    run(server.command("streams").args(["truncate", "cut", "--before", &second, "--yes"]))
        .success();
    server.ingest("stream=leak", "written anew\nend\n");
    assert_eq!(resume(&server, &position), ["second", "written anew"]);
}

#[test]
fn a_resumed_tail_hides_what_has_expired() {
    let server = Server::with(&["ingeststore", "--store.retain-stream", "brief=1s"]);
    let position = position_now(&server);
    server.ingest("stream=brief", "expired\n");
    server.ingest("stream=lasting", "kept\nend\n");
    server.wait_for_lines(&["kept", "end"]);
    assert_eq!(resume(&server, &position), ["kept"]);
}

#[test]
fn a_resumed_tail_hides_deleted_lines_that_another_ingester_took() {
    let first = Server::start();
    let second = Server::with(&["ingeststore", "--peer", &first.api.ip().to_string()]);
    wait_until("they have met", || {
        [&first, &second].iter().all(|node| node.metric("oklog_cluster_size") == 2)
    });
    let position = position_now(&first);
    second.ingest("stream=leak", "secret\n");
    wait_until("the stream is deleted", || {
        run(second.command("streams").args(["delete", "leak", "--yes"])).status == Some(0)
    });
    second.ingest("stream=leak", "written anew\nend\n");
    assert_eq!(resume(&first, &position), ["written anew"]);
}
