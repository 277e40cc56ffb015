//! `check`, `status --check` and `--deadline`: the agent reports problems in its output and in its
//! exit status.

use crate::support::*;

const TOKEN: &str = "team-token-0123456789";

fn check(host: &Host, args: &[&str]) -> Finished {
    run(host.command(&["check"]).env("TZ", "UTC").args(args))
}

fn guarded() -> Server {
    Server::with(&[&format!("OKLOG_TOKENS={TOKEN} ingest team/*"), "ingeststore"])
}

#[test]
fn a_preview_shows_times_joins_and_labels_and_ships_and_keeps_nothing() {
    let (server, host) = (Server::start(), Host::new());
    let entries =
        (1..=9).map(|n| format!("2026-01-15T10:00:0{n}Z key=s3cret \x1b[2J{n}\n\tat A.b\n"));
    host.append("app.log", entries.collect::<String>());
    let flags = "--preview --records 2 --file app.log --timestamp auto --multiline auto \
                 --stream shop --label env=prod --redact key=(\\S+)";
    let mut args = Vec::from_iter(flags.split_whitespace());
    let address = server.fast.to_string();
    args.push(&address);
    let shown = check(&host, &args).success().lines();
    let file = host.path("app.log");
    assert!(shown[0].starts_with(&format!("stream=shop env=prod file={} host=", file.display())));
    assert!(shown[1].starts_with("timestamps: ") && shown[1].ends_with("100% dated"), "{shown:?}");
    assert!(
        shown[2].starts_with("  2026-01-15T10:00:01.000Z  2026-01-15T10:00:01Z key=[REDACTED] ")
    );
    assert!(shown[3].trim_start().starts_with('|') && shown[3].ends_with("at A.b"), "{shown:?}");
    assert!(shown[4].starts_with("  2026-01-15T10:00:02.000Z") && !shown[4].contains('\x1b'));
    assert_eq!(shown.len(), 7, "{shown:?}");
    assert!(server.count() == 0 && !host.path("state").exists());
}

#[test]
fn a_preview_reads_stdin() {
    let shown = run_with_input(agent().args(["check", "--preview"]), "one\ntwo").success().text();
    assert!(shown.contains("(the time of reading)     two"), "{shown}");
}

#[test]
fn check_warns_of_a_pattern_or_a_timestamp_that_fits_no_line() {
    let host = Host::new();
    host.append_lines("app.log", &["first", "second", "third"]);
    let warnings = |flags: &[&str]| {
        let log = check(&host, &[&["--file", "app.log"], flags].concat()).success().stderr;
        Vec::from_iter(log.lines().filter_map(|line| line.strip_prefix("warning: "))).join("\n")
    };
    assert_eq!(warnings(&["--multiline", "auto"]), "");
    assert!(warnings(&["--multiline", "atuo"]).contains("atuo"));
    assert!(warnings(&["--multiline", "true"]).contains("auto"));
    assert!(warnings(&["--timestamp", "auto"]).contains("--timestamp"));
}

#[test]
fn check_tests_the_connection_the_token_and_its_streams() {
    let (mut server, host) = (guarded(), Host::new());
    host.append("app.log", "one\n");
    let address = server.fast.to_string();
    let connect = |token: &str, flags: &[&str]| {
        let mut command = host.command(&["check", "--connect", "--file", "app.log", &address]);
        let finished = run(command.env("OKLOG_TOKEN", token).args(flags));
        format!("{:?} {}", finished.status, finished.stderr)
    };
    for (token, flags, status, words) in [
        (TOKEN, &["--stream", "team/a"][..], 0, "would take the records"),
        ("wrong-token-0123456789", &["--stream", "team/a"], 1, "401"),
        (TOKEN, &["--stream", "other"], 1, "403"),
        (TOKEN, &["--stream", "team/a", "--copies", "2"], 1, "2 distinct ingesters"),
    ] {
        let outcome = connect(token, flags);
        assert!(
            outcome.starts_with(&format!("Some({status})")) && outcome.contains(words),
            "{outcome}"
        );
    }
    server.process.kill();
    assert!(connect(TOKEN, &[]).starts_with("Some(1)"));
}

#[test]
fn a_deadline_ends_a_run_that_cannot_ship_and_the_next_run_ships_its_spool() {
    let (server, host) = (guarded(), Host::new());
    host.append_lines("app.log", &numbered(0..10));
    let ship = |token: &str, deadline: &str| {
        let flags = ["--once", "--deadline", deadline, "--file", "app.log", "--stream", "team/a"];
        run(host.command(&flags).arg(server.fast.to_string()).env("OKLOG_TOKEN", token))
    };
    let refused = ship("wrong-token-0123456789", "2s");
    assert_eq!(refused.status, Some(1));
    let last = refused.stderr.lines().last().unwrap();
    assert!(last.contains("within --deadline 2s") && last.contains("401"), "{last}");

    std::fs::write(host.path("app.log"), "").unwrap();
    let log = ship(TOKEN, "10m").success().stderr;
    assert!(log.contains("10 records are acknowledged"), "{log}");
    assert_eq!(run(&mut host.command(&["--deadline", "1s", "--file", "app.log"])).status, Some(2));
}

#[test]
fn the_exit_status_of_status_check_tells_health() {
    let (mut server, host) = (Server::start(), Host::new());
    let status = |flags: &[&str]| run(host.command(&["status"]).args(flags));
    assert_eq!(status(&["--check"]).status, Some(1));
    host.append("app.log", "one\n");
    let _agent = host.follow(server.fast, &["--file", "app.log"]);
    wait_until("it is healthy", || status(&["--check"]).status == Some(0));
    server.process.kill();
    host.append("app.log", "two\n");
    wait_until("it is not healthy", || status(&["--check"]).stderr.contains("cannot send to"));
    assert_eq!([status(&["--check"]).status, status(&[]).status], [Some(1), Some(0)]);
}

#[test]
fn a_warning_about_timestamps_ends_with_its_file_or_with_a_reload() {
    let (server, host) = (Server::start(), Host::new());
    let configure = |timestamp: &str| {
        let config = format!("file = ['*.log']\ntimestamp = '{timestamp}'");
        std::fs::write(host.path("agent.toml"), config).unwrap();
    };
    let wait_for_problems = |count: usize| {
        host.wait_for_status(|status| status["problems"].as_array().unwrap().len() == count)
    };
    configure("auto");
    ["a.log", "b.log"]
        .into_iter()
        .for_each(|name| host.append(name, format!("01/02/2026 09:30:05 {name} is ambiguous\n")));
    let agent = host.follow(server.fast, &["--config", "agent.toml"]);
    wait_for_problems(2);
    assert!(
        run(&mut host.command(&["status"])).text().contains("(timestamps: none found, 0% dated)")
    );
    host.remove("a.log");
    assert!(wait_for_problems(1)["problems"].to_string().contains("b.log"));
    configure("read");
    agent.signal(rustix::process::Signal::HUP);
    wait_for_problems(0);
}
