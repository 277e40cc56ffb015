//! The spool, and sending to servers that fail.

use std::process::Stdio;
use std::time::Duration;

use crate::support::*;

const APP: [&str; 2] = ["--file", "app.log"];

#[test]
fn lines_read_while_the_server_is_down_survive_a_restart_of_the_agent() {
    let (mut server, host) = (Server::start(), Host::new());
    server.process.kill();
    host.append_lines("app.log", &numbered(0..100));
    let agent = host.follow(server.fast, &APP);
    host.wait_for_status(|status| status["read_records"] == 100);
    agent.wait_for_log("cannot send to");
    agent.terminate();
    host.append_lines("app.log", &numbered(100..200));
    let agent = host.follow(server.fast, &APP);
    // The count starts again with each run, so these are the second hundred lines.
    host.wait_for_status(|status| status["read_records"] == 100);
    host.remove("app.log");
    server.restart();
    server.wait_for_lines(&numbered(0..200));
    drop(agent);
}

#[test]
fn a_full_spool_pushes_back_on_a_pipe_and_loses_nothing() {
    let mut server = Server::start();
    server.process.kill();
    let lines = service_log(1, 100_000);
    let mut command = agent();
    let mut agent = Running::start(
        command.args([&server.fast.to_string(), "--buffer-size", "100KB"]).stdin(Stdio::piped()),
    );
    let mut pipe = agent.take_stdin();
    std::thread::scope(|scope| {
        let writer = scope
            .spawn(|| std::io::Write::write_all(&mut pipe, text_of(&lines).as_bytes()).unwrap());
        agent.wait_for_log("the spool is full, so reading waits");
        assert!(!writer.is_finished());
        server.restart();
    });
    drop(pipe);
    agent.wait().success();
    compare(&server.lines(), &lines).unwrap();
}

#[test]
fn drops_are_counted_and_logged_and_the_right_end_is_kept() {
    for policy in ["drop-oldest", "drop-newest"] {
        let (mut server, host) = (Server::start(), Host::new());
        server.process.kill();
        let lines = service_log(1, 100_000);
        host.append_lines("app.log", &lines);
        let agent = host.follow(
            server.fast,
            &["--file", "app.log", "--once", "--buffer-size", "1MB", "--when-full", policy],
        );
        host.wait_for_status(|status| status["read_records"] == 100_000);
        server.restart();
        let log = agent.wait().success().stderr;
        let kept = server.lines();
        let end_kept = if policy == "drop-oldest" {
            lines.ends_with(&kept)
        } else {
            lines.starts_with(&kept[..10_000])
        };
        assert!(end_kept && kept.len() < 50_000, "{policy}");
        assert!(log.contains(&format!("{} records were dropped", 100_000 - kept.len())), "{log}");
    }
}

#[test]
fn a_lost_acknowledgement_repeats_nothing() {
    let (server, host) = (Server::start(), Host::new());
    let proxy = Proxy::start(server.fast, |number| {
        if number % 2 == 0 && number < 8 { Behaviour::LoseAcknowledgement } else { Behaviour::Pass }
    });
    let lines = vec!["2020-01-15T10:00:00Z the same line, at the same time"; 50_000];
    host.append_lines("app.log", &lines);
    host.ship(proxy.address, &["--file", "app.log", "--timestamp", "auto"]);
    assert!(server.metric("oklog_ingest_writer_records_written_total") > 50_000);
    assert_eq!(server.count(), 50_000);
}

#[test]
fn a_silent_peer_is_given_up_for_another() {
    let (server, host) = (Server::start(), Host::new());
    let silent = Proxy::start(server.fast, |_| Behaviour::Silent);
    let agent = host.follow(
        server.fast,
        &["--file", "app.log", "--ack-timeout", "1s", &silent.address.to_string()],
    );
    let mut written = 0;
    wait_until("a batch has gone to the silent peer", || {
        host.append_lines("app.log", &numbered(written..written + 1));
        written += 1;
        !silent.arrivals().is_empty()
    });
    server.wait_for_lines(&numbered(0..written));
    agent.wait_for_log("no acknowledgement within 1s");
}

#[test]
fn retry_after_is_obeyed_and_other_refusals_are_retried() {
    let (server, host) = (Server::start(), Host::new());
    let proxy = Proxy::start(server.fast, |number| match number {
        0 => Behaviour::Answer("429 Too Many Requests\r\nretry-after: 1"),
        1 => Behaviour::Answer("401 Unauthorized"),
        2 => Behaviour::Answer("200 OK"),
        _ => Behaviour::Pass,
    });
    host.append("app.log", "one\n");
    host.ship(proxy.address, &APP);
    assert_eq!(server.lines(), ["one"]);
    let arrivals = proxy.arrivals();
    assert!(arrivals[1] - arrivals[0] >= Duration::from_secs(1));
}

#[test]
fn a_batch_refused_for_good_is_set_aside_and_blocks_nothing() {
    let (server, host) = (Server::start(), Host::new());
    let proxy = Proxy::start(server.fast, |number| {
        if number == 0 { Behaviour::Answer("422 Unprocessable Entity") } else { Behaviour::Pass }
    });
    host.append("app.log", "refused\n");
    let agent = host.follow(proxy.address, &APP);
    agent.wait_for_log("refused 1 records for good");
    host.append("app.log", "next\n");
    server.wait_for_lines(&["next"]);
    assert_eq!(
        run(oklog().arg("cat").args(files_in(&host.path("state/refused"), "spool")))
            .success()
            .text(),
        "refused\n"
    );
}

#[test]
fn the_port_sets_the_mode_and_the_flag_overrides_it() {
    let server = Server::start_holding();
    let send = |port: std::net::SocketAddr, args: &[&str]| {
        run_with_input(agent().arg(port.to_string()).args(args), "line\n").success();
        ["oklog_ingest_writer_syncs_total", "oklog_store_records"].map(|name| server.metric(name))
    };
    // Each pair is the ingester's syncs and the store's records, so far.
    assert_eq!(send(server.fast, &[]), [0, 0]);
    assert_eq!(send(server.durable, &["--mode", "fast"]), [0, 0]);
    assert_eq!(send(server.durable, &[]), [1, 0]);
    assert_eq!(send(server.fast, &["--mode", "durable"]), [2, 0]);
    assert_eq!(send(server.fast, &["--mode", "bulk"])[1], 5);
}

#[test]
fn copies_go_to_distinct_ingesters_under_the_same_ids() {
    let (first, mut second, host) = (Server::start(), Server::start(), Host::new());
    second.process.kill();
    host.append_lines("app.log", &numbered(0..100));
    let same_node = first.durable.to_string();
    let agent = host.follow(
        first.fast,
        &["--file", "app.log", "--once", "--copies", "2", &same_node, &second.fast.to_string()],
    );
    agent.wait_for_log("--copies 2 needs 2 distinct ingesters");
    second.restart();
    agent.wait().success();
    assert_eq!(first.lines(), numbered(0..100));
    assert_eq!(first.records(), second.records());
}

#[test]
fn spool_damage_costs_only_the_damaged_batch() {
    let (mut server, host) = (Server::start(), Host::new());
    server.process.kill();
    let lines = service_log(1, 50_000);
    host.append_lines("app.log", &lines);
    let agent = host.follow(server.fast, &APP);
    host.wait_for_status(|status| status["read_records"] == 50_000);
    agent.terminate();
    let spool = files_in(&host.path("state"), "spool").remove(0);
    flip_byte(&spool, 10_000);
    assert_eq!(run(oklog().args(["cat", "--verify"]).arg(&spool)).status, Some(3));

    server.restart();
    let log = host.ship(server.fast, &APP).stderr;
    assert!(log.contains("are damaged, and their records may be lost"), "{log}");
    assert!(server.count() > 35_000 && lines.ends_with(&server.lines()));
}

#[test]
fn zeroed_positions_fall_back_to_their_copy_and_then_to_reading_again() {
    let (server, host) = (Server::start(), Host::new());
    host.append("app.log", "one\n");
    // Bulk mode leaves no spool file from which the positions could be recovered.
    host.ship(server.bulk, &APP);
    std::fs::write(host.path("state/positions"), [0; 100]).unwrap();
    host.ship(server.fast, &APP);
    assert_eq!(server.lines(), ["one"]);
    for name in ["state/positions", "state/positions.copy"] {
        std::fs::write(host.path(name), [0; 100]).unwrap();
    }
    assert!(host.ship(server.fast, &APP).stderr.contains("lines may repeat"));
    assert_eq!(server.lines(), ["one", "one"]);
}

#[test]
fn an_old_backlog_after_fresh_lines_is_found_at_its_own_time() {
    let server = Server::start();
    let three_days_ago = jiff::Timestamp::now() - jiff::SignedDuration::from_hours(72);
    let input = format!("{} fresh\n{three_days_ago} old\n", jiff::Timestamp::now());
    run_with_input(agent().args([&server.fast.to_string(), "--timestamp", "auto"]), input)
        .success();
    let found = run(server.command("query").args(["--from", "4d", "--to", "2d"])).success().lines();
    assert_eq!(found, [format!("{three_days_ago} old")]);
}
