//! The terminal UI, in a real pseudo-terminal, against a real server.

use std::process::Command;

use base64::Engine;
use rustix::process::Signal;

use crate::support::*;

const DOWN: &str = "\x1b[B";
const UP: &str = "\x1b[A";

fn tui(server: &Server, home: &Host, args: &[&str]) -> Pty {
    Pty::start(
        env!("CARGO_BIN_EXE_oklog-tui"),
        &[&["--store", &server.api.to_string()], args].concat(),
        &home.path(""),
    )
}

#[test]
fn the_demo_leads_from_a_spike_of_errors_to_its_cause_and_leaves_nothing_behind() {
    let home = Host::new();
    let ports = ["--api", "--ingest.fast", "--ingest.durable", "--ingest.bulk"]
        .map(|flag| [flag, "127.0.0.1:0"]);
    let mut ui = Pty::start(
        env!("CARGO_BIN_EXE_oklog"),
        &[&["up", "--demo"], ports.as_flattened()].concat(),
        &home.path(""),
    );
    ui.wait_for("Errors spiked");
    // The demo's rollback line follows its last error, so once it is found all errors are loaded.
    ui.press("rollback");
    ui.wait_for("1 match ");
    ui.press("\x15ERROR");
    ui.wait_for("checkout.log");
    ui.wait_for("gateway.log");
    ui.press(DOWN);
    ui.wait_for("▲");
    ui.press("\r");
    ui.wait_for("ERROR cannot place");
    ui.press("c");
    ui.wait_for("config reloaded: db.pool.max 50 -> 5");
    ui.press("\r");
    ui.wait_for("trace_id");
    ui.press("\r");
    ui.wait_for("2 matches");
    ui.wait_for("POST /orders 502");
    ui.press("q");
    ui.wait_for_clean_exit();
    assert_eq!(
        home.path("")
            .read_dir()
            .unwrap()
            .map(|entry| entry.unwrap().file_name())
            .collect::<Vec<_>>(),
        [".local"]
    );
}

#[test]
fn records_are_shown_safely_followed_copied_and_saved() {
    let (server, home) = (Server::start(), Host::new());
    let hostile = "x \x1b]0;title\x07\x1b[2J done";
    server.ingest("", format!("{hostile}\n"));
    let mut ui = tui(&server, &home, &["x"]);
    ui.wait_for(r"x \x1b]0;title\x07\x1b[2J done");
    assert!(!ui.raw().contains("\x1b]0;"));
    ui.press("y");
    let code =
        format!("\x1b]52;c;{}\x07", base64::engine::general_purpose::STANDARD.encode(hostile));
    wait_until("the record is copied", || ui.raw().contains(&code));

    ui.press("f");
    ui.wait_for("FOLLOWING");
    server.ingest("", "x live\nunmatched\n");
    ui.wait_for("x live");
    ui.press(UP);
    ui.wait_for("PAUSED");
    server.ingest("", "x waits\nx too\n");
    assert!(!ui.wait_for("2 waiting").contains("x waits"));
    ui.press("G");
    ui.wait_for("x too");

    ui.press("S\r");
    ui.wait_for("Saved 4 records");
    assert_eq!(
        std::fs::read(home.path("oklog-results.log")).unwrap(),
        server.query(&["x "]).stdout
    );
    ui.press("S\r");
    ui.wait_for("File exists");
}

#[test]
fn the_terminal_is_restored_on_ctrl_z_and_on_a_signal_and_any_size_works() {
    let (server, home) = (Server::start(), Host::new());
    server.ingest("", "a record\n");
    let mut ui = tui(&server, &home, &["record"]);
    ui.wait_for("a record");
    ui.press("\x1a");
    wait_until("it has stopped, with the terminal restored", || {
        ui.is_stopped() && ui.is_restored()
    });
    ui.signal(Signal::CONT);
    ui.wait_for("a record");

    let written = ui.raw().len();
    ui.resize(1, 1);
    wait_until("it has drawn one cell", || ui.raw().len() > written);
    ui.resize(120, 30);
    ui.wait_for("next error");
    ui.signal(Signal::TERM);
    ui.wait_for_clean_exit();
}

#[test]
fn a_server_that_is_down_is_a_banner_until_it_is_back() {
    let (mut server, home) = (Server::start(), Host::new());
    server.ingest("", "a record\n");
    server.process.kill();
    let mut ui = tui(&server, &home, &["record"]);
    ui.wait_for("no oklog server answered");
    server.restart();
    ui.press("r");
    ui.wait_for("a record");

    server.process.pause();
    ui.press("r?");
    ui.wait_for("Keys");
    ui.press("\x03");
    ui.wait_for_clean_exit();
}

#[test]
fn a_version_1_history_is_recalled_and_added_to() {
    let (server, home) = (Server::start(), Host::new());
    let golden = include_str!("golden/v1/history");
    home.append(".local/state/oklog/history", golden);
    let mut ui = tui(&server, &home, &[]);
    ui.wait_for("Nothing is stored yet");
    ui.press(&UP.repeat(2));
    ui.wait_for("connection reset");
    ui.press("\x1b[200~ by peer\x1b[201~\rq");
    ui.wait_for_clean_exit();
    assert_eq!(
        std::fs::read_to_string(home.path(".local/state/oklog/history")).unwrap(),
        format!("{golden}connection reset by peer\n")
    );
}

#[test]
fn without_a_terminal_it_points_to_oklog_query() {
    let answer = run(Command::new(env!("CARGO_BIN_EXE_oklog-tui")).env_clear());
    assert!(
        answer.status == Some(1) && answer.stderr.contains("use `oklog query`"),
        "{}",
        answer.stderr
    );
}
