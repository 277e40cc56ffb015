//! Every ingest route and port, and how each handles awkward input.

use std::io::Write;
use std::net::TcpStream;

use oklog_common::frame::BatchBuilder;
use oklog_common::id::Counter;
use oklog_common::time::UnixMillis;

use crate::support::*;

const MIB: usize = 1 << 20;

/// The input, and what a search for everything then prints.
fn awkward_input() -> (Vec<u8>, Vec<u8>) {
    let head: &[u8] = b"bad \xff\xfe bytes\nnul \0 inside\n100%d %s %%\n\n\n";
    let input = [head, b"crlf\r\n", &vec![b'x'; 5 * MIB], b"\nno newline"].concat();
    let pieces = [vec![b'x'; MIB], vec![b'\n']].concat().repeat(5);
    (input, [head, b"crlf\n", &pieces, b"no newline\n"].concat())
}

#[test]
fn awkward_lines_arrive_by_every_route() {
    let (input, expected) = awkward_input();
    type Route = fn(&Server, &[u8]);
    let routes: [Route; 6] = [
        |server, input| assert_eq!(server.ingest("", input)["split_lines"], 1),
        |server, input| assert_eq!(Server::send_lines(server.fast, input), ""),
        |server, input| assert_eq!(Server::send_lines(server.durable, input), ""),
        |server, input| assert_eq!(Server::send_lines(server.bulk, input), "OK 12\n"),
        |server, input| {
            let log = run_with_input(agent().arg(server.fast.to_string()), input).success().stderr;
            assert!(log.contains("over 1 MiB, and was split"), "{log}");
        },
        |server, input| {
            let host = Host::new();
            host.append("app.log", input);
            host.ship(server.api, &["--file", "app.log"]);
        },
    ];
    for (number, route) in routes.into_iter().enumerate() {
        let server = Server::start();
        route(&server, &input);
        assert!(server.query(&[]).stdout == expected, "route {number}");
        server.wait_until_stored();
        assert!(server.query(&[]).stdout == expected, "route {number}, once stored");
        assert_eq!(server.metric("oklog_ingest_split_lines_total"), u64::from(number < 4));

        let records = server.records();
        assert_eq!(records[0]["bytes"], "YmFkIP/+IGJ5dGVz");
        assert_eq!(records.iter().filter(|record| record["continues"] == true).count(), 4);
    }
}

#[test]
fn a_burst_keeps_its_order_and_equal_lines_all_count() {
    let server = Server::start();
    let lines = [numbered(0..10_000), vec!["same".to_owned(); 1000]].concat();
    Server::send_lines(server.fast, text_of(&lines).as_bytes());
    compare(&server.lines(), &lines).unwrap();
}

#[test]
fn a_line_on_an_open_connection_is_searchable_and_may_look_like_http() {
    let server = Server::start_holding();
    let mut socket = TcpStream::connect(server.fast).unwrap();
    socket.write_all(b"POST /v1/batches HTTP/1.0\nPO").unwrap();
    server.wait_for_lines(&["POST /v1/batches HTTP/1.0"]);
    socket.write_all(b"ST\n").unwrap();
    server.wait_for_lines(&["POST /v1/batches HTTP/1.0", "POST"]);
}

#[test]
fn durable_writers_share_syncs_and_bulk_waits_for_the_store() {
    let server = Server::start_holding();
    server.ingest("mode=fast", "fast\n");
    assert_eq!(server.metric("oklog_ingest_writer_syncs_total"), 0);
    std::thread::scope(|scope| {
        for _ in 0..16 {
            scope.spawn(|| {
                Server::send_lines(server.durable, text_of(&numbered(0..100)).as_bytes())
            });
        }
    });
    assert!((1..100).contains(&server.metric("oklog_ingest_writer_syncs_total")));
    assert_eq!(server.metric("oklog_store_records"), 0);
    server.ingest("mode=bulk", "bulk\n");
    assert_eq!(server.metric("oklog_store_records"), 1602);
}

#[test]
fn compressed_bodies_are_taken_and_cut_ones_are_refused() {
    let server = Server::start();
    let text = text_of(&numbered(0..50_000));
    let bodies = [
        ("gzip", [gzip(&text[..999]), gzip(&text[999..])].concat()),
        ("zstd", zstd::encode_all(text.as_bytes(), 1).unwrap()),
    ];
    for (encoding, body) in bodies {
        let post = |stream: &str, body: &[u8]| {
            let request = server.request("POST", &format!("/v1/ingest?stream={stream}"));
            request.header("content-encoding", encoding).body(body.to_vec()).send().unwrap()
        };
        assert_eq!(post(encoding, &body).status(), 200);
        assert_eq!(server.query(&["--stream", encoding]).text(), text);
        let cut = post("cut", &body[..body.len() / 2]);
        assert_eq!(cut.status(), 400);
        assert!(cut.text().unwrap().contains("records before this point were stored"));
    }
}

#[test]
fn a_damaged_frame_is_refused_whole_and_a_resent_one_counts_once() {
    let server = Server::start();
    let mut builder = BatchBuilder::default();
    for line in numbered(0..100) {
        builder.push(UnixMillis::new(1 << 40), &Default::default(), line.as_bytes(), false);
    }
    let frame = builder.seal(Counter::new(7), UnixMillis::MIN).unwrap().bytes().to_vec();
    let post =
        |body: Vec<u8>| server.request("POST", "/v1/batches").body(body).send().unwrap().status();

    let mut flipped = frame.clone();
    flipped[frame.len() / 2] ^= 1;
    for damaged in [flipped, frame[..frame.len() - 1].to_vec(), b"plain text\n".to_vec()] {
        assert_eq!(post(damaged), 422);
    }
    assert_eq!(server.count(), 0);
    assert_eq!(server.metric("oklog_ingest_refused_batches_total"), 3);
    for _ in 0..3 {
        assert_eq!(post(frame.clone()), 200);
        assert_eq!(server.count(), 100);
        server.wait_until_stored();
    }
    compare(&server.lines(), &numbered(0..100)).unwrap();
}

#[test]
fn sigterm_keeps_what_open_connections_sent() {
    let mut server = Server::start_holding();
    let mut socket = TcpStream::connect(server.fast).unwrap();
    socket.write_all(b"whole\nunfinished").unwrap();
    server.wait_for_lines(&["whole"]);
    server.process.signal(rustix::process::Signal::TERM);
    wait_until("the server has stopped", || !server.process.is_running());
    assert_eq!(files_in(&server.folder("ingest"), "active").len(), 0);
    server.restart();
    assert_eq!(server.lines(), ["whole", "unfinished"]);
}

#[test]
fn a_request_that_comes_with_sigterm_is_not_taken_for_lines() {
    use rustix::process::Signal;

    let mut server = Server::start_holding();
    for _ in 0..10 {
        server.process.signal(Signal::STOP);
        let send = |_| {
            let mut socket = TcpStream::connect(server.fast).unwrap();
            socket.write_all(b"POST /v1/batches HTTP/1.1\r\ncontent-length: 0\r\n\r\n").unwrap();
            socket
        };
        let _sockets: Vec<_> = (0..60).map(send).collect();
        server.process.signal(Signal::TERM);
        server.process.signal(Signal::CONT);
        wait_until("the server has stopped", || !server.process.is_running());
        server.restart();
    }
    assert_eq!(server.count(), 0);
}
