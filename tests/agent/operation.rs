//! Configs, reloads, status, metrics and stopping.

use std::process::Stdio;

use rustix::process::Signal;

use crate::support::*;

fn config(server: &Server, sources: &str) -> String {
    format!("ingesters = ['{}']\nlabel = {{ env = 'prod' }}\n{sources}", server.fast)
}

#[test]
fn a_reload_adds_sources_and_a_bad_config_keeps_the_old() {
    let (server, host) = (Server::start(), Host::new());
    let write =
        |sources: &str| std::fs::write(host.path("agent.toml"), config(&server, sources)).unwrap();
    let web = "[[source]]\nfile = ['web.log']\nstream = 'prod/web'\n";
    host.append("web.log", "web 1\n");
    host.append("db.log", "db 1\n");
    write(web);
    let agent = Running::start(&mut host.command(&["--config", "agent.toml"]));
    server.wait_for_lines(&["web 1"]);

    write("[[source]]\nfiel = 'web.log'\n");
    agent.signal(Signal::HUP);
    let complaint = agent.wait_for_log("keeping the old settings");
    assert!(
        complaint.contains("line 4: unknown key \"fiel\"; the nearest known one is \"file\""),
        "{complaint}"
    );
    host.append("web.log", "web 2\n");
    server.wait_for_lines(&["web 1", "web 2"]);

    write(&format!("{web}[[source]]\nfile = 'db.log'\nprefix = 'new'\nlabel = ['tier=db']\n"));
    agent.signal(Signal::HUP);
    server.wait_for_lines(&["web 1", "web 2", "new db 1"]);
    assert_eq!(server.query(&["--stream", "prod/web", "--label", "env=prod", "-c"]).text(), "2\n");
    assert_eq!(server.query(&["--label", "tier=db", "--label", "env=prod", "-c"]).text(), "1\n");
}

#[test]
fn check_accepts_a_good_config_with_warnings_and_refuses_a_bad_one() {
    let host = Host::new();
    let check = |text: &str| {
        std::fs::write(host.path("agent.toml"), text).unwrap();
        run(agent().current_dir(host.path("")).args(["check", "--config", "agent.toml"]))
    };
    assert!(
        check("ingesters = 'localhost'\n[[source]]\nfile = 'none/*.log'\n")
            .success()
            .stderr
            .contains("matches no file")
    );
    for (text, expected) in [
        ("[[source]]\nfile = 'a'\nmultiline = '('\n", "is not a regex"),
        ("[[source]]\nfile = 'a'\nmode = 'bulk'\n", "mode applies to the whole agent"),
        ("[[source]]\nstream = 'a'\n", "names no input"),
        ("ingesters = ['a b']\n", "line 1"),
    ] {
        let answer = check(text);
        assert!(answer.status == Some(2) && answer.stderr.contains(expected), "{}", answer.stderr);
    }
}

#[test]
fn status_and_metrics_show_files_spool_and_targets() {
    let (mut server, host) = (Server::start(), Host::new());
    assert_eq!(run(&mut host.command(&["status"])).status, Some(1));
    host.append("app.log", "one\ntwo\n");
    let agent = host.follow(server.fast, &["--file", "app.log", "--api", "127.0.0.1:0"]);
    host.wait_for_status(|status| status["sent_records"] == 2 && status["spool"]["bytes"] == 0);
    let api = agent.wait_for_log("serving metrics").rsplit(' ').next().unwrap().parse().unwrap();
    assert_eq!(metric_at(api, "oklog_forward_records_total"), 2);

    server.process.kill();
    host.append("app.log", "three\n");
    let status = host.wait_for_status(|status| status["problems"][0].is_string());
    assert!(
        status["spool"]["bytes"].as_u64() > Some(0) && status["targets"][0]["is_healthy"] == false,
        "{status}"
    );
    let text = run(&mut host.command(&["status"])).success().text();
    for part in ["3 read, 2 acknowledged", "down", "14        0 B", "app.log", "cannot send to"] {
        assert!(text.contains(part), "{part:?} in {text}");
    }
    let second = run(&mut host.command(&["--file", "app.log", &server.fast.to_string()]));
    assert!(
        second.status == Some(1) && second.stderr.contains("another oklog process"),
        "{}",
        second.stderr
    );
}

#[test]
fn sigterm_ends_it_with_the_server_hung_and_stdin_open_and_keeps_what_was_read() {
    let (server, host) = (Server::start(), Host::new());
    let mut agent = Running::start(
        host.command(&[server.fast.to_string()])
            .args(["--ack-timeout", "1h"])
            .stdin(Stdio::piped()),
    );
    host.wait_for_status(|status| status["targets"][0]["is_healthy"] == true);
    server.process.pause();
    agent.write("one\nunfinished");
    host.wait_for_status(|status| status["read_records"].as_u64() >= Some(1));
    agent.terminate();
    server.process.signal(Signal::CONT);
    host.ship(server.fast, &[]);
    assert_eq!(server.lines(), ["one", "unfinished"]);
}

#[test]
fn files_that_cannot_be_read_are_said_once_and_within_a_limit() {
    let (server, host) = (Server::start(), Host::new());
    (0..40).for_each(|number| host.append(&format!("logs/{number}.xz"), b"\xfd7zXZ\0binary"));
    host.append("logs/wtmp", "binary");
    let agent = host.follow(server.fast, &["--file", "logs"]);
    host.wait_for_status(|status| status["problems"].as_array().unwrap().len() == 40);
    for number in 0..3 {
        host.append_lines(&format!("logs/{number}.log"), &numbered(number..number + 1));
        server.wait_for_lines(&numbered(0..number + 1));
    }
    let log = agent.terminate().agent_log();
    assert!(log.lines().count() == 11 && log.contains("--exclude it"), "{log}");
    assert_eq!(
        run(&mut host.command(&["--once", "--file", "missing.log", &server.fast.to_string()]))
            .status,
        Some(1)
    );
}

#[test]
fn sigterm_with_a_full_spool_keeps_every_byte_that_it_took_from_stdin() {
    let (mut server, host) = (Server::start(), Host::new());
    server.process.kill();
    let text = text_of(&service_log(1, 100_000));
    host.append("input", &text);
    // This handle and the agent's stdin share their file offset.
    let mut input = std::fs::File::open(host.path("input")).unwrap();
    let mut command = host.command(&[&server.fast.to_string(), "--buffer-size", "100KiB"]);
    let agent = Running::start(command.stdin(input.try_clone().unwrap()));
    agent.wait_for_log("the spool is full");
    agent.terminate();
    let taken = std::io::Seek::stream_position(&mut input).unwrap() as usize;
    server.restart();
    host.ship(server.fast, &[]);
    assert!(taken < text.len() && server.query(&[]).text().trim_end() == text[..taken].trim_end());
}
