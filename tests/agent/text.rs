//! The encodings and line endings of real files, and the shaping of their lines.

use std::fs::File;
use std::os::unix::fs::FileExt;

use crate::support::*;

const LINES: [&str; 4] = ["2026-01-15 café opened", "", "second line", "last"];

fn texts(server: &Server) -> Vec<String> {
    server.records().iter().map(|record| record["text"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn every_form_of_a_file_gives_the_same_records() {
    let (server, host) = (Server::start(), Host::new());
    let clean = text_of(&LINES);
    let windows = clean.replace('\n', "\r\n");
    let utf16 = |text: &str, unit: fn(u16) -> [u8; 2]| {
        text.encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let (head, tail) = clean.split_at(clean.find("second").unwrap());
    let forms: [(&str, Vec<u8>); 11] = [
        ("crlf", windows.clone().into()),
        ("cr", clean.replace('\n', "\r").into()),
        ("bom", format!("\u{feff}{clean}").into()),
        ("utf16le-bom", utf16(&format!("\u{feff}{windows}"), u16::to_le_bytes)),
        ("utf16le", utf16(&clean, u16::to_le_bytes)),
        ("utf16be", utf16(&clean, u16::to_be_bytes)),
        ("no-newline", clean.trim_end().into()),
        (
            "holes",
            [&[0; 5000], head.as_bytes(), &[0; 600_000], tail.as_bytes(), &[0; 100]].concat(),
        ),
        ("gzip", gzip(&clean)),
        ("gzip-members", [gzip(head), gzip(tail)].concat()),
        ("latin1", clean.chars().map(|character| character as u8).collect()),
    ];
    for (name, bytes) in forms {
        host.append(name, bytes);
        let encoding: &[&str] = if name == "latin1" { &["--encoding", "latin-1"] } else { &[] };
        assert_eq!(
            host.ship(server.fast, &[&["--file", name, "--stream", name], encoding].concat())
                .stderr,
            ""
        );
        assert_eq!(server.query(&["--stream", name]).lines(), LINES, "{name}");
    }
}

#[test]
fn utf16_resumes_in_step_after_a_restart() {
    let (server, host) = (Server::start(), Host::new());
    let bytes: Vec<u8> =
        "\u{feff}one\r\ntwo\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let args = ["--file", "app.log", "--partial-line-timeout", "1h"];
    host.append("app.log", &bytes[..15]);
    let mut agent = host.follow(server.fast, &args);
    server.wait_for_lines(&["one"]);
    agent.kill();
    host.append("app.log", &bytes[15..]);
    host.ship(server.fast, &args);
    assert_eq!(server.lines(), ["one", "two"]);
}

#[test]
fn bytes_that_are_not_utf8_are_kept_with_one_warning() {
    let (server, host) = (Server::start(), Host::new());
    let text = b"caf\xe9 and more\n".repeat(50_000);
    host.append("app.log", &text);
    let log = host.ship(server.fast, &["--file", "app.log"]).stderr;
    assert!(log.lines().count() == 1 && log.contains("--encoding"), "{log}");
    assert!(server.query(&[]).stdout == text);
}

#[test]
fn nuls_at_the_end_are_read_again_once_they_have_turned_into_text() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", [&b"one\n"[..], &[0; 4]].concat());
    let _agent = host.follow(server.fast, &["--file", "app.log", "--partial-line-timeout", "1h"]);
    server.wait_for_lines(&["one"]);
    let file = File::options().write(true).open(host.path("app.log")).unwrap();
    file.write_all_at(b"two\n", 4).unwrap();
    file.set_len(100_000).unwrap();
    server.wait_for_lines(&["one", "two"]);
    file.write_all_at(b"three\n", 8).unwrap();
    server.wait_for_lines(&["one", "two", "three"]);
}

#[test]
fn a_last_line_without_a_newline_is_shipped_after_a_while() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "last");
    let _agent =
        host.follow(server.fast, &["--file", "app.log", "--partial-line-timeout", "100ms"]);
    server.wait_for_lines(&["last"]);
    host.append("app.log", "\nnext\n");
    server.wait_for_lines(&["last", "next"]);
}

#[test]
fn half_a_line_after_a_quiet_spell_waits_for_its_other_half() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "one\n");
    let long_ago = std::time::SystemTime::now() - std::time::Duration::from_secs(7200);
    File::options().write(true).open(host.path("app.log")).unwrap().set_modified(long_ago).unwrap();
    let _agent = host.follow(server.fast, &["--file", "app.log", "--partial-line-timeout", "1h"]);
    server.wait_for_lines(&["one"]);
    host.append("app.log", "two\nhalf a ");
    server.wait_for_lines(&["one", "two"]);
    host.append("app.log", "line\n");
    server.wait_for_lines(&["one", "two", "half a line"]);
}

#[test]
fn a_trace_stays_whole_across_a_rotation_and_a_kill() {
    let (server, host) = (Server::start(), Host::new());
    let args = ["--file", "app.log", "--multiline", "auto", "--multiline-timeout", "1h"];
    host.append("app.log", "start\nERROR failed\n\tat one\n");
    let mut agent = host.follow(server.fast, &args);
    server.wait_for_lines(&["start"]);
    agent.kill();
    host.rename("app.log", "app.log.1");
    host.append("app.log", "\tat two\nend\n");
    let _agent = host.follow(
        server.fast,
        &["--file", "app.log", "--multiline", "auto", "--multiline-timeout", "50ms"],
    );
    server.wait_for_lines(&["start", "ERROR failed", "\tat one", "\tat two", "end"]);
    assert_eq!(texts(&server), ["start", "ERROR failed\n\tat one\n\tat two", "end"]);
    assert_eq!(server.query(&["-c", "failed", "--and", "at two"]).text(), "1\n");
}

#[test]
fn container_logs_are_unwrapped_and_an_unfinished_piece_is_flushed() {
    let (server, host) = (Server::start(), Host::new());
    let long = "é".repeat(9000);
    let docker = |log: &str| {
        serde_json::json!({"log": log, "stream": "stdout", "time": "2020-01-15T10:00:00.5Z"})
            .to_string()
    };
    host.append_lines(
        "docker.log",
        &[docker(&long[..16_384]), docker(&format!("{}\n", &long[16_384..]))],
    );
    let cri = ["01Z stdout P a", "02Z stderr F x", "03Z stdout F b", "04Z stdout P cut off"];
    host.append_lines("cri.log", &cri.map(|rest| format!("2020-01-15T10:00:{rest}")));
    let _agent = host.follow(
        server.fast,
        &["--file", "*.log", "--timestamp", "auto", "--partial-line-timeout", "50ms"],
    );
    server.wait_for_lines(&[&long, "x", "ab", "cut off"]);
    assert_eq!(
        server.query(&["--label", "output=stderr", "--time"]).text(),
        "2020-01-15T10:00:02.000+00:00 x\n"
    );
}

#[test]
fn what_is_dropped_or_redacted_never_reaches_the_spool() {
    let (mut server, host) = (Server::start(), Host::new());
    server.process.kill();
    host.append("app.log", "login password=hunter2 ok\nDEBUG hunter2\n");
    let args = [
        "--file",
        "app.log",
        "--redact",
        r"password=(\S+)",
        "--drop",
        "^DEBUG",
        "--prefix",
        "eu",
        "--label",
        "env=prod",
    ];
    let agent = host.follow(server.fast, &args);
    host.wait_for_status(|status| status["read_records"] == 1);
    agent.terminate();
    let spooled =
        run(oklog().args(["cat", "-o", "json"]).args(files_in(&host.path("state"), "spool")))
            .success()
            .json_lines();
    assert_eq!(
        (spooled.len(), &spooled[0]["text"]),
        (1, &"eu login password=[REDACTED] ok".into())
    );
    let labels = spooled[0]["labels"].as_object().unwrap();
    assert_eq!(labels.keys().collect::<Vec<_>>(), ["env", "file", "host"]);
}

#[test]
fn an_explicit_format_and_zone_date_the_lines() {
    let server = Server::start();
    let args = ["--timestamp", "%d/%m/%Y %H:%M", "--timezone", "+02:00", &server.fast.to_string()];
    run_with_input(agent().args(args), "01/02/2020 10:30 up\n").success();
    assert_eq!(server.records()[0]["time"], "2020-02-01T08:30:00.000Z");
}

#[test]
fn a_cut_gzip_is_reported_and_padding_or_a_pipe_is_no_obstacle() {
    let (server, host) = (Server::start(), Host::new());
    let bytes = gzip(text_of(&numbered(0..20_000)));
    host.append("padded.gz", [&bytes[..], &[0; 512]].concat());
    assert_eq!(host.ship(server.fast, &["--file", "padded.gz"]).stderr, "");
    run_with_input(agent().arg(server.fast.to_string()), &bytes).success();
    assert_eq!(server.count(), 40_000);

    host.append("cut.gz", &gzip(text_of(&numbered(50_000..70_000)))[..20_000]);
    let cut = run(&mut host.command(&["--once", "--file", "cut.gz", &server.fast.to_string()]));
    assert!(cut.status == Some(1) && cut.stderr.contains("cut.gz is cut short"), "{}", cut.stderr);
    assert!(server.count() > 41_000);
}
