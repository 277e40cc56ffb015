//! `--limit.sources` holds back the stream that has IDs in a label, and no other.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use oklog_common::frame::BatchBuilder;
use oklog_common::id::Counter;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use reqwest::blocking::RequestBuilder;
use serde_json::{Value, json};

use super::*;

fn limited(extra: &[&str]) -> Server {
    let flags = ["ingeststore", "--limit.sources", "20", "--syslog.tcp", "127.0.0.1:0"];
    Server::with(&[&flags, extra].concat())
}

fn lines(server: &Server, stream: &str, id: u32) -> RequestBuilder {
    server.request("POST", &format!("/v1/ingest?stream={stream}&label=request={id}")).body("x\n")
}

fn loki(server: &Server, stream: &str, ids: Range<u32>) -> RequestBuilder {
    let one = |id| json!({ "stream": { "job": stream, "request": id }, "values": [["0", "x"]] });
    let body = json!({ "streams": Vec::from_iter(ids.map(one)) }).to_string();
    server
        .request("POST", "/loki/api/v1/push")
        .header("content-type", "application/json")
        .body(body)
}

fn otlp(server: &Server, stream: &str, hosts: Range<u32>) -> RequestBuilder {
    let pair = |key, value: &str| json!({ "key": key, "value": { "stringValue": value } });
    let one = |host: u32| {
        let attributes = [pair("service.name", stream), pair("host.name", &host.to_string())];
        json!({ "resource": { "attributes": attributes }, "scopeLogs": [{ "logRecords": [{}] }] })
    };
    let body = json!({ "resourceLogs": Vec::from_iter(hosts.map(one)) }).to_string();
    server.request("POST", "/v1/logs").header("content-type", "application/json").body(body)
}

fn batch(server: &Server, stream: &str, ids: Range<u32>) -> RequestBuilder {
    let mut builder = BatchBuilder::default();
    for id in ids {
        let source = Source::new(stream.parse().unwrap(), format!("request={id}").parse());
        builder.push(UnixMillis::MIN, &Arc::new(source.unwrap()), b"x", false);
    }
    let frame = builder.seal(Counter::new(fastrand::u64(..).into()), UnixMillis::MIN).unwrap();
    server.request("POST", "/v1/batches").body(frame.bytes().to_vec())
}

#[track_caller]
fn assert_names(text: &str, stream: &str, label: &str) {
    let words = [&format!("stream {stream} "), &format!("label {label} "), "--limit.sources"];
    assert!(words.iter().all(|word| text.contains(word)), "{text}");
}

fn problems(server: &Server) -> String {
    let status = run(server.command("status").args(["-o", "json"])).json_lines().remove(0);
    status["problems"].to_string()
}

#[test]
fn a_stream_that_fills_the_limit_is_named_and_the_others_go_on_by_every_way_in() {
    let server = limited(&[]);
    (0..20).for_each(|id| assert_eq!(answer(lines(&server, "noisy", id)).0, 200));
    assert!(!problems(&server).contains("noisy"));
    let refused = [
        lines(&server, "noisy", 20),
        loki(&server, "noisy", 20..21),
        otlp(&server, "noisy", 0..1),
        batch(&server, "noisy", 20..21),
    ];
    for request in refused {
        let (status, text) = answer(request);
        assert_eq!(status, 429);
        assert_names(&text, "noisy", "request");
    }
    assert_names(&problems(&server), "noisy", "request");

    let taken = [
        lines(&server, "noisy", 0),
        lines(&server, "a", 0),
        loki(&server, "b", 0..3),
        otlp(&server, "c", 0..3),
        batch(&server, "d", 0..3),
    ];
    for request in taken {
        let (status, text) = answer(request);
        assert!(status < 300, "{status} {text}");
    }
    assert_eq!(Server::send_lines(server.bulk, b"plain\n"), "OK 1\n");
    Server::send_lines(server.port("syslog_tcp"), b"<14>job: parsed\n");
    assert_eq!(server.query(&["--label", "app=job"]).lines(), ["parsed"]);
}

#[test]
fn a_refused_request_uses_up_nothing() {
    let server = limited(&["--limit.body-size", "100"]);
    let floods = [
        (loki(&server, "noisy", 100..200), "request"),
        (otlp(&server, "noisy", 100..200), "host"),
        (batch(&server, "noisy", 100..200), "request"),
    ];
    for (request, label) in floods {
        let (status, text) = answer(request);
        assert_eq!(status, 429);
        assert_names(&text, "noisy", label);
        assert_names(&problems(&server), "noisy", label);
    }
    for id in 200..205 {
        assert_eq!(answer(lines(&server, "noisy", id).body("x".repeat(101))).0, 413);
        assert_eq!(answer(lines(&server, "noisy", id).header("content-encoding", "gzip")).0, 400);
    }
    assert_eq!(answer(loki(&server, "noisy", 0..20)).0, 204);
}

#[test]
fn syslog_past_the_limit_loses_no_message() {
    let server = limited(&[]);
    let messages: Vec<_> = (0..100).map(|id| format!("<14>job-{id}: done")).collect();
    Server::send_lines(server.port("syslog_tcp"), text_of(&messages).as_bytes());
    assert_eq!(server.count(), 100);
    assert_names(&problems(&server), "syslog", "app");
    assert_eq!(answer(lines(&server, "other", 0)).0, 200);
}

#[test]
fn datagrams_from_many_addresses_stay_within_the_limit() {
    let server = limited(&["--syslog.udp", "127.0.0.1:0"]);
    for host in 1..=60 {
        let socket = std::net::UdpSocket::bind((std::net::Ipv4Addr::new(127, 0, 0, host), 0));
        socket.unwrap().send_to(b"<14>done", server.port("syslog_udp")).unwrap();
    }
    wait_until("all datagrams", || server.count() == 60);
    let found = server.query(&["--output", "json"]);
    let labels = |line: String| serde_json::from_str::<Value>(&line).unwrap()["labels"].to_string();
    let sources: BTreeSet<_> = found.lines().into_iter().map(labels).collect();
    // The senders past the limit share the one source that has no labels.
    assert_eq!(sources.len(), 21);
}
