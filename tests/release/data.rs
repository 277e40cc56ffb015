//! This build reads all the data that the release wrote.

use super::*;

/// Returns every record as JSON, with its text, ID, source and attributes.
fn all_records(server: &Server) -> Vec<String> {
    run(&mut released_client(server, &["query", "--all", "-o", "json"])).success().lines()
}

#[test]
#[ignore = "needs the release"]
fn a_servers_archive_store_backlog_truncations_and_cursors_carry_on() {
    let (bucket, host) = (TempDir::new().unwrap(), Host::new());
    let flags = |flush_age, keep_local| {
        let own = ["ingeststore", "--ingest.segment-flush-age", flush_age];
        [&own[..], &archiving(&bucket), &["--archive-keep-local", keep_local]].concat()
    };
    let (lines, cursor) = (service_log(1, 4000), host.path("cursor"));
    let mut server = released_server(&flags("50ms", "1s"));
    server.ingest("stream=archived&mode=bulk", text_of(&lines[..1000]));
    wait_until("only the archive has the first lines", || {
        server.metric("oklog_archive_objects") > 0 && server.metric("oklog_store_segments") == 0
    });

    server.restart_with(&["ingeststore", "--archive", bucket.path().to_str().unwrap()]);
    server.ingest("stream=stored&label=host=web-1&mode=bulk", text_of(&lines[1000..2000]));
    server.ingest("stream=deleted&mode=bulk", "gone\n");
    run(&mut released_client(&server, &["streams", "delete", "deleted", "--yes"])).success();
    let reading = ["stream", "--all", "--once", "--cursor", cursor.to_str().unwrap()];
    assert_eq!(run(&mut released_client(&server, &reading)).success().lines(), lines[..2000]);

    server.restart_with(&flags("1h", "1h"));
    let node =
        server.ingest("stream=waiting&mode=durable", text_of(&lines[2000..3000]))["node"].clone();
    let before = all_records(&server);
    assert_eq!(before.len(), 3000);
    server.process.kill();
    assert_eq!(files_in(&server.folder("ingest"), "active").len(), 1);
    let stored = files_in(&server.folder("store"), "seg");
    run(oklog().args(["cat", "--verify"]).args(stored)).success();

    server.program = env!("CARGO_BIN_EXE_oklog").into();
    server.restart_with(&flags("50ms", "1h"));
    server.wait_for_complete(&lines[..3000]);
    compare(&all_records(&server), &before).unwrap();
    // A rare word is found only if the filters that the release wrote are read rightly.
    for line in [&lines[500], &lines[1500], &lines[2500]] {
        let trace = line.split(' ').find(|word| word.starts_with("trace=")).unwrap();
        assert_eq!(server.query(&[trace]).lines(), [line.as_str()]);
    }
    assert_eq!(server.ingest("mode=bulk", text_of(&lines[3000..]))["node"], node);
    compare(&run(&mut server.reader(&cursor, &["--once"])).success().lines(), &lines[2000..])
        .unwrap();
    server.wait_until_stored();
    server.wait_for_lines(&lines);
}

#[test]
#[ignore = "needs the release"]
fn an_agents_positions_and_spool_carry_on() {
    let (mut server, host) = (Server::start(), Host::new());
    let (lines, fast) = (numbered(0..3000), server.fast.to_string());
    host.append_lines("app.log", &lines[..1000]);
    let mut old = Running::start(&mut released_agent(&host, &["--file", "app.log", &fast]));
    server.wait_for_lines(&lines[..1000]);

    server.process.kill();
    host.append_lines("app.log", &lines[1000..2000]);
    wait_until("the next lines are spooled", || {
        let spooled = run(oklog().arg("cat").args(files_in(&host.path("state"), "spool")));
        spooled.lines().contains(&lines[1999])
    });
    old.kill();

    // After this, only the spool has the second thousand lines.
    host.remove("app.log");
    host.append_lines("app.log", &lines[2000..]);
    server.restart();
    host.ship(server.fast, &["--file", "app.log"]);
    compare(&server.lines(), &lines).unwrap();
}
