//! What becomes of an entry's fields, and of entries that cannot be read.

use serde_json::json;

use super::*;

const PARTIAL: &str = "CONTAINER_PARTIAL_MESSAGE=true";
const WEB: [&str; 3] = ["_SYSTEMD_UNIT=docker.service", "CONTAINER_ID=aa", "CONTAINER_NAME=web"];
const DB: [&str; 3] = ["_SYSTEMD_UNIT=docker.service", "CONTAINER_ID=bb", "CONTAINER_NAME=db"];

fn partial<'a>(container: &[&'a str]) -> Vec<&'a str> {
    [container, &[PARTIAL]].concat()
}

fn once(host: &Host, server: &Server) -> Command {
    let mut command = host.command(&FROM_FOLDER);
    command.args(["--once", &server.fast.to_string()]);
    command
}

#[test]
#[ignore = "needs systemd"]
fn the_identifier_the_pid_and_the_container_are_attributes_even_with_colours_asked_for() {
    let (server, host) = (Server::start(), Host::new());
    let fields = [&WEB[..], &["SYSLOG_IDENTIFIER=shop", "_PID=7", "SYSLOG_PID=1", "PRIORITY=3"]];
    let mut sender = Sender::remote(&host, "web-1");
    sender
        .add("one", &fields.concat())
        .add("two", &["SYSLOG_IDENTIFIER=cron", "SYSLOG_PID=9"])
        .write();
    let variables = [("SYSTEMD_COLORS", "1"), ("SYSTEMD_LOG_LEVEL", "debug")];
    assert_eq!(run(once(&host, &server).envs(variables)).success().agent_log(), "");
    let records = server.records();
    assert_eq!(
        records[0]["attributes"],
        json!({"identifier": "shop", "pid": "7", "container": "web"})
    );
    assert_eq!(
        records[0]["labels"],
        json!({"host": "web-1", "unit": "docker.service", "priority": "err"})
    );
    assert_eq!(records[1]["attributes"], json!({"identifier": "cron", "pid": "9"}));
    assert_eq!(records[1]["labels"], json!({"host": "web-1", "unit": "cron"}));
}

#[test]
#[ignore = "needs systemd"]
fn split_lines_are_rejoined_for_each_container_and_output_across_a_restart() {
    let (server, host) = (Server::start(), Host::new());
    let args =
        [&FROM_FOLDER[..], &["--partial-line-timeout", "1h", "--redact", r"key=(\w+)"]].concat();
    let mut sender = Sender::local(&host);
    sender.add(b"caf\xc3", &partial(&WEB)).add("key=hunter2 ", &partial(&DB));
    sender.add("error", &[&WEB[..], &["PRIORITY=3"]].concat()).write();
    let agent = host.follow(server.fast, &args);
    server.wait_for_lines(&["error"]);
    agent.terminate();
    super::super::sh(&format!("! grep -r hunter2 {}", host.path("state").display()));

    sender.add(b"\xa9 au", &partial(&WEB)).add("done\n", &DB).add(" lait", &WEB);
    sender.add("never ended", &partial(&WEB)).write();
    host.ship(server.fast, &args);
    server.wait_for_lines(&["café au lait", "key=[REDACTED] done", "error", "never ended"]);
    assert_eq!(server.records()[1]["attributes"], json!({"container": "db"}));
}

#[test]
#[ignore = "needs systemd"]
fn a_split_line_that_never_ends_is_shipped_after_a_pause() {
    let (server, host) = (Server::start(), Host::new());
    Sender::local(&host).add("cut", &partial(&WEB)).write();
    let args = [&FROM_FOLDER[..], &["--partial-line-timeout", "50ms"]].concat();
    let _agent = host.follow(server.fast, &args);
    server.wait_for_lines(&["cut"]);
}

#[test]
#[ignore = "needs systemd"]
fn huge_messages_arrive_whole() {
    let (server, host) = (Server::start(), Host::new());
    let (message, piece) = (format!("\x01{}", "x".repeat(5 << 20)), "y".repeat(16 << 10));
    let mut sender = Sender::local(&host);
    sender.add(&message, &[]);
    (0..200).for_each(|_| _ = sender.add(&piece, &partial(&WEB)));
    sender.add("end", &WEB).write();
    host.ship(server.fast, &FROM_FOLDER);
    let records = server.records();
    let text: String = records.iter().map(|record| record["text"].as_str().unwrap()).collect();
    assert!(text == format!("{message}{}end", piece.repeat(200)));
    assert_eq!(records.iter().filter(|record| record["continues"] != true).count(), 2);
}

#[test]
#[ignore = "needs systemd"]
fn an_entry_that_is_garbled_or_never_printed_is_counted_once_and_fails_the_run() {
    for edit in ["/two/s/^/oops/", "/three/s/^/oops/", "/two/d", "/three/d"] {
        let (server, host) = (Server::start(), Host::new());
        let mut sender = Sender::local(&host);
        sender.log(&["one", "two", "three"]);
        let mut command = once(&host, &server);
        wrap_journalctl(&host, &format!(r#"$real "$@" | sed '{edit}'"#), &mut command);
        let finished = run(&mut command);
        assert_eq!(finished.status, Some(1), "{edit}");
        assert!(finished.stderr.contains("was skipped (1 so far)"), "{}", finished.stderr);
        assert_eq!(server.count(), 2);

        sender.log(&["four"]);
        assert_eq!(run(&mut command).success().agent_log(), "");
        assert_eq!(server.count(), 3);
    }
}

#[test]
#[ignore = "needs systemd"]
fn a_damaged_file_is_named_and_holds_up_no_other() {
    let (server, host) = (Server::start(), Host::new());
    Sender::remote(&host, "cut").log(&["lost"]);
    Sender::remote(&host, "sound").log(&["kept"]);
    let cut = std::fs::File::options().write(true).open(host.path("journal/remote-cut.journal"));
    cut.unwrap().set_len(4096).unwrap();
    host.append("journal/noise.journal~", "noise");
    host.append("journal/new.journal", "");
    let finished = run(&mut once(&host, &server));
    assert_eq!(finished.status, Some(1));
    for name in ["remote-cut.journal", "noise.journal~"] {
        assert!(finished.stderr.contains(name), "{}", finished.stderr);
    }
    server.wait_for_lines(&["kept"]);

    host.rename("journal", "elsewhere");
    let finished = run(&mut once(&host, &server));
    assert_eq!(finished.status, Some(1));
    assert!(finished.stderr.contains("No such file"), "{}", finished.stderr);
}

#[test]
#[ignore = "needs systemd"]
fn a_journalctl_that_dies_in_mid_line_is_reported_and_costs_nothing() {
    let (server, host) = (Server::start(), Host::new());
    let expected = Sender::local(&host).log(&numbered(0..50));
    host.append("broken", "");
    let mut command = host.command(&FROM_FOLDER);
    let script = r#"[ -e broken ] || exec $real "$@"; $real "$@" | head -c 500; exit 3"#;
    wrap_journalctl(&host, script, command.arg(server.fast.to_string()));
    let agent = Running::start(&mut command);
    agent.wait_for_log("journalctl ended with exit status: 3");
    host.remove("broken");
    server.wait_for_lines(&expected);
    host.wait_for_status(|status| status["problems"] == json!([]));
}

#[test]
#[ignore = "needs systemd"]
fn a_preview_shows_the_entries_in_a_folder_and_in_its_remote_folder() {
    let host = Host::new();
    let check = |flags: &[&str]| run(host.command(&FROM_FOLDER).arg("check").args(flags)).success();
    assert!(check(&[]).stderr.contains("--journal-dir journal cannot be read"));
    Sender::local(&host).add("from here", &["SYSLOG_IDENTIFIER=shop"]).write();
    let mut sender = Sender::remote(&host, "web-1");
    sender.file = "journal/remote/remote-web-1.journal".to_owned();
    sender.add("from afar", &[]).write();
    let shown = check(&["--preview"]).text();
    for words in ["from here", "identifier=shop", "from afar", "host=web-1"] {
        assert!(shown.contains(words), "{shown}");
    }
}
