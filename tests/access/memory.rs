//! The memory budget: which clients wait, are refused or get through, and that no record is lost.
//!
//! The servers have the smallest budget, so that a few clients use up the memory for one purpose.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::time::Duration;

use reqwest::blocking::{Body, RequestBuilder};
use rustix::process::Signal;
use serde_json::json;

use super::*;

fn small_server() -> Server {
    Server::with(&["ingeststore", "--limit.memory", "64MiB", "--syslog.tcp", "127.0.0.1:0"])
}

fn of_share(server: &Server, metric: &str, share: &str) -> u64 {
    server.metric(&format!("oklog_memory_{metric}{{share=\"{share}\"}}"))
}

fn wait_until_free(server: &Server, share: &str) {
    wait_until("the share is free", || of_share(server, "reserved_bytes", share) == 0);
}

fn connect(address: SocketAddr, first_bytes: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket.write_all(first_bytes.as_bytes()).unwrap();
    socket
}

/// Sends the head of a request whose body is to have `length` bytes.
fn begin_post(server: &Server, target: &str, length: usize) -> TcpStream {
    let head = "host: localhost\r\nconnection: close\r\ncontent-type: application/json";
    let request = format!("POST {target} HTTP/1.1\r\n{head}\r\ncontent-length: {length}\r\n\r\n");
    connect(server.api, &request)
}

/// Asks for `target`, and reads no more of the answer than its status.
fn never_read(server: &Server, target: &str) -> TcpStream {
    let request = format!("GET {target} HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n");
    let (mut socket, mut start) = (connect(server.api, &request), [0; 12]);
    socket.read_exact(&mut start).unwrap();
    assert_eq!(String::from_utf8_lossy(&start), "HTTP/1.1 200", "{target}");
    socket
}

fn rest_of(mut socket: TcpStream) -> String {
    let mut reply = String::new();
    socket.read_to_string(&mut reply).unwrap();
    reply
}

fn loki_body(lines: &[String]) -> String {
    let values: Vec<_> = lines.iter().map(|line| ["0", line]).collect();
    json!({ "streams": [{ "values": values }] }).to_string()
}

fn loki(server: &Server, body: impl Into<Body>) -> RequestBuilder {
    server
        .request("POST", "/loki/api/v1/push")
        .header("content-type", "application/json")
        .body(body)
}

/// Sends a request, and retries after each 503, as shippers do.
fn deliver(request: impl Fn() -> RequestBuilder) {
    eventually(|| match answer(request()) {
        (204, _) => Ok(()),
        (503, text) => Err(text),
        other => panic!("{other:?}"),
    });
}

fn long_lines(count: u32, bytes: usize) -> Vec<String> {
    numbered(0..count).into_iter().map(|line| line + &"x".repeat(bytes)).collect()
}

#[test]
fn the_shares_add_up_to_a_budget_that_follows_the_machine_or_the_flag() {
    let machine = rustix::system::sysinfo();
    let half_of_machine = u128::from(machine.totalram) * u128::from(machine.mem_unit) / 2;
    for (server, most) in [(Server::start(), half_of_machine), (small_server(), 64 << 20)] {
        let limit = server.metric("oklog_memory_limit_bytes");
        assert!((64 << 20..=most).contains(&limit.into()), "{limit}");
        let shares = ["bodies", "lines", "tails", "patterns", "decoding", "searches"]
            .map(|share| of_share(&server, "share_bytes", share));
        assert_eq!(shares.iter().sum::<u64>(), limit);
        assert!(shares[..4].iter().all(|&bytes| bytes <= 64 << 20), "{shares:?}");
    }
    let refusal = run(oklog().args(["ingeststore", "--check", "--limit.memory", "1MiB"]));
    assert!(refusal.status == Some(2) && refusal.stderr.contains("64MiB"), "{}", refusal.stderr);
}

#[test]
fn a_stalled_body_keeps_its_memory_only_until_another_needs_it() {
    let server = small_server();
    let mut stalled = begin_post(&server, "/loki/api/v1/push", 15 << 20);
    stalled.write_all(&vec![b' '; 1 << 20]).unwrap();
    wait_until("it holds memory", || of_share(&server, "reserved_bytes", "bodies") > 0);

    // Small requests fit beside the stalled one.
    let host = Host::new();
    host.append_lines("app.log", &["from the agent"]);
    host.ship(server.fast, &["--file", "app.log"]);
    assert_eq!(answer(loki(&server, loki_body(&["small".into()]))).0, 204);
    assert_eq!(of_share(&server, "evictions_total", "bodies"), 0);

    // A body that is larger than all the memory for bodies gets that memory to itself, with or
    // without a declared length.
    let large = loki_body(&long_lines(150, 100_000));
    deliver(|| loki(&server, large.clone()));
    deliver(|| loki(&server, Body::new(std::io::Cursor::new(large.clone()))));
    deliver(|| loki(&server, gzip(&large)).header("content-encoding", "gzip"));
    let refusal = rest_of(stalled);
    let words = ["HTTP/1.1 503", "retry-after: 1", "stalled", "--limit.memory"];
    assert!(words.iter().all(|word| refusal.contains(word)), "{refusal}");
    assert_eq!(server.count(), 2 + 3 * 150);
    ["bodies", "decoding"].iter().for_each(|share| wait_until_free(&server, share));
}

#[test]
fn a_body_that_finds_no_room_waits_and_is_then_refused_with_nothing_stored() {
    let server = small_server();
    let large = loki_body(&long_lines(80, 100_000));
    let mut stored = 0;
    // On a busy machine the steady sender may itself stall, and the other push then gets through.
    let refusal = eventually(|| {
        wait_until_free(&server, "bodies");
        let mut steady = begin_post(&server, "/loki/api/v1/push", 16 << 20);
        wait_until("it holds memory", || of_share(&server, "reserved_bytes", "bodies") > 0);
        std::thread::scope(|scope| {
            let other = scope.spawn(|| loki(&server, large.clone()).send().unwrap());
            while !other.is_finished() && steady.write_all(&[b' '; 16 << 10]).is_ok() {
                std::thread::sleep(Duration::from_millis(50));
            }
            let response = other.join().unwrap();
            if response.status() == 204 {
                stored += 80;
                return Err("the push got through".to_owned());
            }
            Ok(response)
        })
    });
    assert!(refusal.status() == 503 && refusal.headers().contains_key("retry-after"));
    let text = refusal.text().unwrap();
    assert!(text.contains("--limit.memory") && text.contains("none of it was stored"), "{text}");
    assert_eq!((server.count(), of_share(&server, "refusals_total", "bodies")), (stored, 1));
}

#[test]
fn unfinished_lines_past_their_share_stay_whole_and_hold_nobody_up() {
    let (server, lines) = (small_server(), long_lines(18, 900_000));
    let begin = |(number, line): (usize, &String)| {
        let mut socket = match number % 3 {
            0 => connect(server.durable, ""),
            1 => connect(server.port("syslog_tcp"), "<14>job: "),
            _ => begin_post(&server, "/v1/ingest", line.len() + " end\n".len()),
        };
        socket.write_all(line.as_bytes()).unwrap();
        socket
    };
    let sockets: Vec<_> = lines.iter().enumerate().map(begin).collect();
    wait_until("lines wait on disk", || server.metric("oklog_memory_spilled_lines_total") >= 10);
    let other = "y".repeat(900_000);
    Server::send_lines(server.durable, format!("{other}\n").as_bytes());
    compare(&server.lines(), &[&other]).unwrap();
    assert!(
        of_share(&server, "reserved_bytes", "lines") <= of_share(&server, "share_bytes", "lines")
    );

    for (number, mut socket) in sockets.into_iter().enumerate() {
        socket.write_all(b" end\n").unwrap();
        if number % 3 < 2 {
            socket.shutdown(Shutdown::Write).unwrap();
        }
        rest_of(socket);
    }
    let expected: Vec<_> = lines.into_iter().map(|line| line + " end").chain([other]).collect();
    let mut found = server.lines();
    found.sort();
    compare(&found, &expected).unwrap();
    ["lines", "decoding"].iter().for_each(|share| wait_until_free(&server, share));
}

#[test]
fn many_busy_senders_take_turns_at_decoding_and_lose_nothing() {
    let (server, text) = (small_server(), text_of(&long_lines(2000, 1000)));
    std::thread::scope(|scope| {
        for _ in 0..6 {
            scope.spawn(|| {
                assert_eq!(Server::send_lines(server.bulk, text.as_bytes()), "OK 2000\n")
            });
            scope.spawn(|| assert_eq!(server.ingest("", &*text)["records"], 2000));
        }
    });
    assert_eq!(server.count(), 24_000);
}

#[test]
fn tails_and_readers_that_do_not_read_give_way_to_those_that_do() {
    let (server, host, lines) = (small_server(), Host::new(), long_lines(40, 500_000));
    let stalled = ["/v1/tail", "/v1/read", "/store/stream"].repeat(4);
    let stalled: Vec<_> = stalled.into_iter().map(|route| never_read(&server, route)).collect();
    let start = |cursor: &str| {
        let tail = Running::start(server.command("stream").arg("-v"));
        tail.wait_for_log("following");
        [tail, Running::start(&mut server.reader(&host.path(cursor), &["--all"]))]
    };
    let (reading, paused) = (start("reading"), start("paused"));
    wait_until("all follow", || server.metric("oklog_tail_subscribers") == 16);
    paused.iter().for_each(Running::pause);
    server.ingest("", text_of(&lines));
    for client in &reading {
        eventually(|| compare(&client.output_lines(), &lines));
    }
    wait_until("some are hung up on", || of_share(&server, "evictions_total", "tails") > 0);
    // The paused clients miss nothing and repeat nothing, whether or not they were disconnected.
    for client in &paused {
        client.signal(Signal::CONT);
        eventually(|| compare(&client.output_lines(), &lines));
    }
    drop((stalled, reading, paused));
    wait_until_free(&server, "tails");
}

#[test]
fn a_tail_that_resumes_within_a_batch_misses_none_of_it() {
    let (server, lines) = (small_server(), numbered(0..20_000));
    let open = |target: &str| {
        let lines = BufReader::new(server.request("GET", target).send().unwrap()).lines();
        lines.map(|line| serde_json::from_str::<serde_json::Value>(&line.unwrap()).unwrap())
    };
    let mut first = open("/v1/tail");
    // A push becomes one batch, which takes many chunks to send.
    assert_eq!(answer(loki(&server, loki_body(&lines))).0, 204);
    first.find(|line| line["text"].is_string()).unwrap();
    let position = first.find_map(|line| Some(line["position"].as_str()?.to_owned())).unwrap();
    server.ingest("", "end\n");
    let resumed = open(&format!("/v1/tail?resume={position}"));
    let texts = resumed.filter_map(|line| Some(line["text"].as_str()?.to_owned()));
    compare(&Vec::from_iter(texts.take_while(|text| text != "end")), &lines).unwrap();
}

#[test]
fn a_large_regex_is_shared_and_a_second_is_refused_while_small_ones_go_on() {
    let server = small_server();
    server.ingest("", format!("short\n{}\n", "w".repeat(301)));
    let search = |query: &str| answer(server.request("GET", &format!("/v1/stats?regex&{query}")));
    let finds_one = |query: &str| {
        let (status, text) = search(query);
        text.starts_with(r#"{"matches":1,"#).then_some(()).ok_or(format!("{status} {text}"))
    };
    let tails: Vec<_> = (0..20).map(|_| never_read(&server, r"/v1/tail?regex&q=\w{300}")).collect();
    let (status, text) = search(r"q=\w{301}");
    assert!(status == 503 && text.contains("--limit.memory"), "{status} {text}");
    for query in [r"q=\w{300}", r"q=^sh\w*$", "q=SHORT&ignore_case"] {
        finds_one(query).unwrap();
    }
    drop(tails);
    wait_until_free(&server, "patterns");

    finds_one(&[r"not=\w{300}"; 20].join("&")).unwrap();
    let distinct: Vec<_> = (280..300).map(|count| format!(r"not=\w{{{count}}}")).collect();
    let (status, text) = search(&distinct.join("&"));
    assert!(status == 400 && text.contains("48 MiB"), "{status} {text}");
}

#[test]
fn searches_that_are_not_read_give_way_and_never_pass_for_complete() {
    let server = small_server();
    server.ingest("", text_of(&long_lines(20_000, 1000)));
    let mut unread = Vec::new();
    wait_until("one has had to give way", || {
        unread.push(server.request("GET", "/v1/query").send().unwrap());
        of_share(&server, "evictions_total", "searches") > 0
    });
    assert_eq!(server.ingest("mode=durable", "still taken\n")["records"], 1);
    wait_until("a search gets through", || {
        run(server.command("query").args(["--all", "taken"])).lines() == ["still taken"]
    });
    let ends: Vec<_> = unread
        .into_iter()
        .map(|response| response.text().unwrap().lines().last().unwrap().to_owned())
        .collect();
    let is_evicted =
        |end: &String| end.contains(r#""complete":false"#) && end.contains("--limit.memory");
    assert!(ends.iter().any(is_evicted), "{ends:?}");
    wait_until_free(&server, "searches");
}

#[test]
fn a_large_regex_is_searched_for_in_full_across_nodes_with_the_smallest_budget() {
    let first = small_server();
    let peer = first.api.ip().to_string();
    let second = Server::with(&["ingeststore", "--limit.memory", "64MiB", "--peer", &peer]);
    let lines = ["a".repeat(300), "b".repeat(300)];
    first.ingest("", format!("short\n{}\n", lines[0]));
    second.ingest("", format!("{}\n", lines[1]));
    wait_for_answer(|| run(first.command("query").args(["--all", "--regex", r"\w{300}"])), &lines);
    for server in [&first, &second] {
        ["patterns", "searches"].iter().for_each(|share| wait_until_free(server, share));
    }
}
