//! Flags, variables, configs and errors.

use std::net::TcpListener;

use crate::support::*;

#[test]
fn a_bad_value_gets_one_line_with_a_right_form() {
    for (args, expected) in [
        (&["query", "--regex", "a(b"][..], r"unclosed group, at character 2; put \ before"),
        (&["query", "--from", "soon"], "--from: \"soon\" is not a time; write one such as 15m"),
        (&["query", "--to", "2d"], "an hour ago by default) is after --to"),
        (&["query", "--store", "host:port"], "write one such as localhost:7650"),
        (&["query", "--label", "x"], "write KEY=VALUE"),
        (&["query", "--output", "xml"], "is not one of text, json"),
        (&["query", "--limit", "many"], "write one such as 100"),
        (&["query", "--from"], "--from: it needs a value"),
        (&["ingeststore", "--ingest.segment-flush-age", "3"], "write one such as 500ms"),
        (&["forward", "udp://x"], "write one such as localhost:7651"),
        (&["forward", "--redact", "("], "--redact \"(\" is not a regex: unclosed group"),
        (&["forward", "--encoding", "klingon"], "write one such as latin1"),
        (&["forward", "--timezone", "Mars"], "write one such as UTC"),
    ] {
        let answer = run(oklog().args(args));
        assert_eq!(
            (answer.status, answer.stderr.lines().count()),
            (Some(2), 1),
            "{args:?}: {}",
            answer.stderr
        );
        assert!(answer.stderr.contains(expected), "{args:?}: {}", answer.stderr);
    }
}

#[test]
fn with_no_server_the_client_says_where_it_looked_and_tries_the_next() {
    let (mut dead, live) = (Server::start(), Server::start());
    dead.process.kill();
    let answer = run(&mut dead.command("query"));
    assert_eq!(answer.status, Some(1));
    assert!(
        answer.stderr.contains(&dead.api.to_string()) && answer.stderr.contains("oklog up"),
        "{}",
        answer.stderr
    );

    live.ingest("", "here\n");
    assert_eq!(
        run(dead.command("query").args(["--store", &live.api.to_string()])).success().text(),
        "here\n"
    );
}

#[test]
fn a_listener_beyond_loopback_or_on_a_busy_port_is_refused_with_the_fix() {
    let (folder, busy) = (tempfile::tempdir().unwrap(), TcpListener::bind("127.0.0.1:0").unwrap());
    for (api, expected) in [
        ("0.0.0.0:0".to_owned(), "--allow-anonymous"),
        (busy.local_addr().unwrap().to_string(), "with --api"),
    ] {
        let answer =
            run(oklog().args(["ingeststore", "--api", &api, "--data-dir"]).arg(folder.path()));
        assert!(answer.status == Some(1) && answer.stderr.contains(expected), "{}", answer.stderr);
    }
}

#[test]
fn flags_beat_variables_which_beat_the_config() {
    let (server, host) = (Server::start(), Host::new());
    server.ingest("", "a.c\nabc\n-dash\n");
    host.append("q.toml", format!("store = '{}'\nregex = true\nlimit = 1\n", server.api));
    let query = |args: &[&str], variables: &[(&str, &str)]| {
        let mut command = oklog();
        command
            .arg("QUERY")
            .args(args)
            .env("OKLOG_CONFIG", host.path("q.toml"))
            .envs(variables.iter().copied());
        run(&mut command).success().lines()
    };
    assert_eq!(query(&["a.c"], &[]), ["a.c"]);
    assert_eq!(query(&["a.c"], &[("OKLOG_LIMIT", "5")]), ["a.c", "abc"]);
    assert_eq!(
        query(&["-regex=false", "a.c"], &[("OKLOG_LIMIT", "5"), ("OKLOG_REGEX", "1")]),
        ["a.c"]
    );
    assert_eq!(query(&["-last", "1", "A.C", "-i"], &[("OKLOG_LIMIT", "5")]), ["abc"]);
    assert_eq!(query(&["-from", "-1h", "-q", "-dash"], &[]), ["-dash"]);
    assert_eq!(query(&["--", "-dash"], &[]), ["-dash"]);
}

#[test]
fn a_bad_config_names_its_line_and_the_nearest_key() {
    for (text, expected) in [
        (
            "debug = true\n[ingest]\nsegment-flush-agee = '1s'\n",
            "line 3: unknown key \"ingest.segment-flush-agee\"; the nearest known one is \"ingest.segment-flush-age\"",
        ),
        ("\napi = 'a b'\n", "line 2: api: \"a b\" is not an address"),
        ("debug = \n", "line 1: "),
        ("version = 2\n", "upgrade oklog"),
    ] {
        let host = Host::new();
        host.append("s.toml", text);
        let answer = run(oklog().args(["ingeststore", "--config"]).arg(host.path("s.toml")));
        assert!(answer.status == Some(2) && answer.stderr.contains(expected), "{}", answer.stderr);
    }
}

#[test]
fn testsvc_writes_numbered_lines_of_the_size_asked() {
    let lines = run(
        oklog().args(["testsvc", "-id", "web", "-size", "80", "-rate", "1000", "--lines", "3"])
    )
    .success()
    .lines();
    assert_eq!(lines.iter().map(|line| line.len()).collect::<Vec<_>>(), [79; 3]);
    assert!(lines[2].contains("Z web 000000003 "), "{}", lines[2]);
}

#[test]
fn a_search_sent_to_an_ingest_port_is_told_so_and_is_not_stored() {
    let server = Server::start();
    let answer = run(oklog().args(["query", "--store", &server.fast.to_string()]));
    assert!(
        answer.status == Some(2) && answer.stderr.contains("the API's port"),
        "{}",
        answer.stderr
    );
    Server::send_lines(server.fast, b"GET /v1/query?q=x HTTP/1.1\r\n");
    assert_eq!(server.lines(), ["GET /v1/query?q=x HTTP/1.1"]);
}
