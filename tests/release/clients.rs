//! The release's agents and clients work against this build's servers.

use super::*;

#[test]
#[ignore = "needs the release"]
fn released_agents_ship_in_every_mode() {
    let (server, lines) = (Server::start(), service_log(2, 2000));
    for (mode, port) in [("fast", server.fast), ("durable", server.durable), ("bulk", server.bulk)]
    {
        let host = Host::new();
        host.append_lines("app.log", &lines);
        let args = ["--once", "--file", "app.log", "--stream", mode, "--label", "release=old"];
        run(released_agent(&host, &args).arg(port.to_string())).success();
        let found = server.query(&["--stream", mode, "--label", "release=old"]);
        compare(&found.lines(), &lines).unwrap();
    }
}

#[test]
#[ignore = "needs the release"]
fn released_clients_search_follow_and_administer() {
    let (server, host, lines) = (Server::start(), Host::new(), service_log(3, 600));
    let old = |args: &[&str]| run(&mut released_client(&server, args)).success();
    server.ingest("stream=shop/web&mode=bulk", text_of(&lines[..400]));

    let errors = Vec::from_iter(lines[..400].iter().filter(|line| line.contains("ERROR")).cloned());
    assert_eq!(old(&["query", "ERROR"]).lines(), errors);
    assert_eq!(old(&["query", "-c", "ERROR"]).text().trim(), errors.len().to_string());
    assert_eq!(old(&["query", "--limit", "5"]).lines(), lines[..5]);
    assert_eq!(old(&["query", "--last", "5"]).lines(), lines[395..400]);
    assert_eq!(old(&["query", "-C", "1", "--regex", "^200 "]).lines(), lines[199..202]);
    assert_eq!(old(&["query", "--stats", "-o", "json"]).json_lines()[0]["matches"], 400);
    assert_eq!(old(&["streams", "-o", "json"]).json_lines()[0]["streams"][0]["records"], 400);

    let cursor = host.path("cursor");
    let reading = ["stream", "--all", "--once", "--cursor", cursor.to_str().unwrap()];
    assert_eq!(old(&reading).lines(), lines[..400]);
    let tail = Running::start(&mut released_client(&server, &["stream", "--last", "10"]));
    eventually(|| compare(&tail.output_lines(), &lines[390..400]));
    server.ingest("stream=shop/web&mode=bulk", text_of(&lines[400..]));
    eventually(|| compare(&tail.output_lines(), &lines[390..]));
    assert_eq!(old(&reading).lines(), lines[400..]);
    assert!(old(&["searches"]).text().contains("tail"));
    tail.terminate();

    assert!(old(&["status"]).text().contains("Nothing is wrong"));
    assert!(old(&["repair"]).stderr.contains("made 0 copies"));
    old(&["streams", "delete", "shop/web", "--yes"]);
    assert_eq!(server.count(), 0);
}

#[test]
#[ignore = "needs the release"]
fn the_released_ui_finds_a_line() {
    let (server, home) = (Server::start(), Host::new());
    server.ingest("mode=bulk", "a needle in here\nonly hay\n");
    let (program, store) = (released_path("oklog-tui"), server.api.to_string());
    let mut ui = Pty::start(program.to_str().unwrap(), &["--store", &store], &home.path(""));
    ui.wait_for("2 matches");
    ui.press("needle");
    ui.wait_for("1 match ");
    ui.press("\r");
    ui.wait_for("in here");
}

#[test]
#[ignore = "needs the release"]
fn an_agent_keeps_nothing_for_a_released_server_and_resends_nothing_to_one() {
    let (old, host) = (released_server(&["ingeststore"]), Host::new());
    host.append("app.log", "one\n");
    assert_eq!(host.ship_verbatim(old.fast, &["--file", "app.log"]).stderr, "");
    assert!(files_in(&host.path("state"), "spool").is_empty());

    // A released server must refuse a resend. It would treat the batch as new, and so revive
    // deleted records.
    let mut new = Server::start_holding();
    host.append("app.log", "two\n");
    host.ship_verbatim(new.fast, &["--file", "app.log"]);
    let receipt = [("oklog-mode", "resend:"), ("oklog-receipt", "1-0000000000000001-1")];
    let resend = receipt.iter().fold(old.request("POST", "/v1/batches"), |request, header| {
        request.header(header.0, header.1)
    });
    assert_eq!(answer(resend).0, 400);
    let log = host.ship_verbatim(old.fast, &["--file", "app.log", "--ack-timeout", "1ms"]).stderr;
    assert!(log.contains("1 records are acknowledged, but not yet stored"), "{log}");
    assert_eq!(old.lines(), ["one"]);

    // A server that is downgraded to the release still has the records that it acknowledged.
    new.program = released_path("oklog");
    new.restart();
    assert_eq!(host.ship_verbatim(new.fast, &["--file", "app.log"]).stderr, "");
    assert_eq!(new.lines(), ["two"]);
}
