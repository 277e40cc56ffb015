//! Each limit admits what is just under it, and is named in the error for what exceeds it.

use std::io::{Read, Write};
use std::net::TcpStream;

use super::*;

fn exchange(server: &Server, request: &str) -> String {
    let (mut socket, mut reply) = (TcpStream::connect(server.api).unwrap(), String::new());
    socket.write_all(request.as_bytes()).unwrap();
    socket.read_to_string(&mut reply).unwrap();
    reply
}

#[test]
fn bodies_and_sources_are_bounded() {
    let limits = "ingeststore --limit.body-size 1000 --limit.decompressed-size 5000 --limit.sources 2 --limit.idle 300ms";
    let server = Server::with(&Vec::from_iter(limits.split(' ')));
    let post = |target: &str| server.request("POST", &format!("/v1/ingest?{target}"));
    let zipped = |bytes| post("").header("content-encoding", "gzip").body(gzip("\n".repeat(bytes)));
    let unannounced = reqwest::blocking::Body::new(std::io::Cursor::new("\n".repeat(1001)));
    let cases = [
        (post("").body("\n".repeat(1000)), 200, ""),
        (post("").body(unannounced), 413, "--limit.body-size"),
        (zipped(5000), 200, ""),
        (zipped(5001), 413, "--limit.decompressed-size"),
        (post("stream=second"), 200, ""),
        (post("stream=third"), 429, "--limit.sources"),
        (post("stream=second"), 200, ""),
    ];
    for (request, expected, flag) in cases {
        let (status, text) = answer(request);
        assert!(status == expected && text.contains(flag), "{status} {text}");
    }
    for (route, length, reason) in [
        ("ingest", 1u64 << 50, "--limit.body-size"),
        ("batches", 1 << 50, "limit of 8"),
        ("ingest", 9, "--limit.idle"),
        ("batches", 9, "--limit.idle"),
    ] {
        let reply = exchange(
            &server,
            &format!(
                "POST /v1/{route} HTTP/1.1\r\nconnection: close\r\ncontent-length: {length}\r\n\r\n"
            ),
        );
        assert!(reply.contains(reason), "{reply}");
    }
}

#[test]
fn a_connection_past_the_limit_is_told_so() {
    let server = Server::with(&["ingeststore", "--limit.connections", "2"]);
    let held = [(); 2].map(|()| TcpStream::connect(server.api).unwrap());
    let health = || exchange(&server, "GET /health HTTP/1.1\r\nconnection: close\r\n\r\n");
    assert!(health().starts_with("HTTP/1.1 503") && health().contains("--limit.connections"));
    drop(held);
    wait_until("there is room", || health().starts_with("HTTP/1.1 200"));
}

#[test]
fn a_search_whose_answer_is_not_read_gives_up_its_place() {
    let server = Server::with(&["ingeststore", "--limit.idle", "1s"]);
    server.ingest("", format!("{}\n", "x".repeat(999)).repeat(30_000));
    let unread = server.request("GET", "/v1/query").send().unwrap();
    wait_until("it is cancelled", || server.metric("oklog_search_cancelled_total") == 1);
    // The reason for the cancellation may not reach the client, but the answer must not claim to be
    // complete.
    assert!(!unread.text().unwrap().contains(r#""complete":true"#));
    wait_until("its place is free", || server.metric("oklog_search_running") == 0);
}
