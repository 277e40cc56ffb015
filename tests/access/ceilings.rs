//! The documented size limits, tested just under and far over, on a server with little memory.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::sync::Arc;

use oklog_common::frame::BatchBuilder;
use oklog_common::id::Counter;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;
use reqwest::blocking::RequestBuilder;
use serde_json::{Map, json};

use crate::support::{Server, answer, gzip};

fn capped() -> Server {
    let flags = "MALLOC_ARENA_MAX=2 RAYON_NUM_THREADS=2 TOKIO_WORKER_THREADS=2 ingeststore --limit.body-size 8MiB --limit.decompressed-size 24MiB";
    let server = Server::with(&flags.split(' ').collect::<Vec<_>>());
    server.process.cap_memory(512 << 20);
    server
}

fn frame(records: u32, sources: u32, record_bytes: usize) -> Vec<u8> {
    let (mut builder, text) = (BatchBuilder::default(), vec![b'x'; record_bytes]);
    for number in 0..records {
        let source = Source::default().in_stream(format!("s{}", number % sources).parse().unwrap());
        builder.push(UnixMillis::MIN, &Arc::new(source), &text, false);
    }
    builder.seal(Counter::new(u128::from(records) << 32), UnixMillis::MIN).unwrap().bytes().to_vec()
}

#[test]
fn each_limit_lets_in_what_is_just_under_it_and_refuses_what_is_far_over() {
    let mut server = capped();
    let lines = |query: String| server.request("POST", &format!("/v1/ingest?{query}"));
    let packed = |target, bytes: Vec<u8>| {
        server
            .request("POST", target)
            .header("content-encoding", "gzip")
            .header("content-type", "application/json")
            .body(gzip(bytes))
    };
    let batch = |frame| server.request("POST", "/v1/batches").body(frame);
    let loki =
        |streams| packed("/loki/api/v1/push", json!({ "streams": streams }).to_string().into());
    let with_metadata = |metadata| loki(json!([{ "values": [["1", "x", metadata]] }]));
    let search = |pattern: String| {
        server.request("GET", &format!("/v1/query?limit=1&from=1s&regex&q={pattern}"))
    };
    type Sized<'a> = &'a dyn Fn(usize) -> RequestBuilder;
    let limits: [(&str, usize, usize, Sized<'_>); 16] = [
        ("decompressed body", 24 << 20, 200 << 20, &|size| packed("/v1/ingest", vec![b'x'; size])),
        ("stream name", 200, 50_000, &|size| lines(format!("stream={}", "a".repeat(size)))),
        ("labels", 31, 3000, &|count| {
            lines((0..count).map(|key| format!("label=k{key}=v")).collect::<Vec<_>>().join("&"))
        }),
        ("label key", 128, 50_000, &|size| lines(format!("label={}=v", "k".repeat(size)))),
        ("label value", 4096, 50_000, &|size| lines(format!("label=k={}", "v".repeat(size)))),
        ("batch size", 7, 100, &|count| batch(frame(count as u32, 1, 1 << 20))),
        ("batch records", 65_536, 300_000, &|count| batch(frame(count as u32, 1, 0))),
        ("batch sources", 4096, 60_000, &|count| batch(frame(count as u32, count as u32, 0))),
        ("batch record", 1 << 20, 7 << 20, &|size| batch(frame(1, 1, size))),
        ("push size", (16 << 20) - 2, 200 << 20, &|size| {
            packed("/v1/logs", [&b"{}"[..], &vec![b' '; size]].concat())
        }),
        ("push messages", 1_000_000, 5_000_000, &|count| {
            packed(
                "/v1/logs",
                format!(
                    r#"{{"resourceLogs":[{{"scopeLogs":[{{"logRecords":[{}{{}}]}}]}}]}}"#,
                    "{},".repeat(count)
                )
                .into(),
            )
        }),
        ("push streams", 65_536, 200_000, &|count| {
            loki(json!(vec![json!({ "values": [] }); count]))
        }),
        ("attributes", 1024, 200_000, &|count| {
            with_metadata(Map::from_iter((0..count).map(|key| (key.to_string(), json!("")))))
        }),
        ("attribute size", (256 << 10) - 3, 15 << 20, &|size| {
            with_metadata(Map::from_iter([("k".into(), json!("v".repeat(size)))]))
        }),
        ("pattern", 16 << 10, 60_000, &|size| search("a".repeat(size))),
        ("compiled pattern", 100, 1_000_000, &|count| search(format!("\\w{{{count}}}"))),
    ];
    for (name, under, over, request) in limits {
        let (status, text) = answer(request(under));
        assert!(status < 300, "{name} at {under}: {status} {text}");
        let status = answer(request(over)).0;
        assert!([400, 413, 422].contains(&status), "{name} at {over}: {status}");
    }
    assert_eq!(answer(lines(String::new()).body(vec![b'x'; 8 << 20])).0, 200);
    server.wait_until_stored();
    assert!(server.process.is_running());
}

#[test]
fn a_size_that_is_only_claimed_is_refused_at_once() {
    let server = capped();
    for route in ["/v1/ingest", "/v1/batches", "/v1/logs", "/loki/api/v1/push"] {
        let (mut socket, mut start) = (TcpStream::connect(server.api).unwrap(), [0; 12]);
        write!(
            socket,
            "POST {route} HTTP/1.1\r\nhost: localhost\r\ncontent-length: 999999999999\r\n\r\n"
        )
        .unwrap();
        socket.read_exact(&mut start).unwrap();
        assert_eq!(&start, b"HTTP/1.1 413", "{route}");
    }
}
