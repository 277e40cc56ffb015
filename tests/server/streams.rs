//! `oklog streams`, and the rates of namespaces.

use std::path::Path;

use crate::support::{archiving, *};

fn streams(server: &Server, args: &[&str]) -> Finished {
    run(server.command("streams").args(args))
}

/// Returns what `oklog cat` finds in the folder's segments, or `None` if one was removed meanwhile.
fn text_in(folder: &Path) -> Option<String> {
    let answer = run(oklog().arg("cat").args(files_in(folder, "seg")));
    (answer.status == Some(0)).then(|| answer.text())
}

#[test]
fn the_list_has_each_streams_totals_before_and_after_they_are_stored() {
    let mut server = Server::start_holding();
    for (source, text) in [
        ("prod/web&label=n=1", "a\nbb\n"),
        ("prod/web&label=n=2", "ccc\n"),
        ("prod/db", "dddd\n"),
        ("prod-2", "e\n"),
    ] {
        server.ingest(&format!("stream={source}"), text);
    }
    for _ in 0..2 {
        let list = streams(&server, &["list", "-o", "json"]).success().json_lines().remove(0);
        let row = |stream: &serde_json::Value| {
            ["namespace", "stream", "records", "bytes", "sources"]
                .map(|key| stream[key].to_string())
                .join(" ")
        };
        let rows: Vec<_> = list["streams"].as_array().unwrap().iter().map(row).collect();
        assert_eq!(
            rows,
            [
                r#""prod" "prod/db" 1 5 1"#,
                r#""prod" "prod/web" 3 9 2"#,
                r#""prod-2" "prod-2" 1 2 1"#
            ]
        );
        assert_eq!(list["streams"][1]["times"]["from"], server.records()[0]["time"]);
        server.restart();
        server.wait_until_stored();
    }
    let table = streams(&server, &["--namespace", "prod"]).success().lines();
    assert!(
        table.len() == 4
            && table[3].split_whitespace().take(5).eq(["prod", "(all)", "4", "14", "B"]),
        "{table:?}"
    );
}

#[test]
fn a_truncation_hides_just_what_lies_before_it_and_a_deleted_stream_can_be_written_again() {
    let mut server = Server::start_holding();
    server.ingest("stream=a/x", text_of(&numbered(0..10)));
    server.ingest("stream=a/y", "y\n");
    server.ingest("stream=ab", "ab\n");
    let seventh = server.records()[7]["id"].as_str().unwrap().to_owned();
    let unconfirmed = streams(&server, &["truncate", "a/x", "--before", &seventh]);
    assert!(
        unconfirmed.status == Some(2) && unconfirmed.stderr.contains("--yes"),
        "{}",
        unconfirmed.stderr
    );
    assert_eq!(
        server.request("POST", "/v1/streams/delete?stream=a/x").send().unwrap().status(),
        400
    );
    assert_eq!(server.count(), 12);

    streams(&server, &["truncate", "a/x", "--before", &seventh, "--yes"]).success();
    let mut left = [numbered(7..10), vec!["y".into(), "ab".into()]].concat();
    for _ in 0..2 {
        assert_eq!((server.lines(), server.count()), (left.clone(), 5));
        let host = Host::new();
        assert_eq!(
            run(&mut server.reader(&host.path("cursor"), &["--all", "--once"])).success().lines(),
            left
        );
        server.restart();
        server.wait_until_stored();
    }
    streams(&server, &["delete", "--namespace", "a", "--yes"]).success();
    server.ingest("stream=a/x", "anew\n");
    left = vec!["ab".into(), "anew".into()];
    assert_eq!(server.lines(), left);
}

#[test]
fn on_a_terminal_the_name_must_be_typed() {
    let (server, host) = (Server::start(), Host::new());
    server.ingest("stream=app", "one\n");
    for (typed, said, left) in
        [("y\r", "nothing was removed", 1), ("app\r", "Removed all records", 0)]
    {
        let mut terminal = Pty::start(
            env!("CARGO_BIN_EXE_oklog"),
            &["streams", "delete", "app", "--store", &server.api.to_string()],
            &host.path(""),
        );
        terminal.wait_for("Type app");
        terminal.press(typed);
        terminal.wait_for(said);
        assert_eq!(server.count(), left);
    }
}

#[test]
fn the_bytes_leave_the_disk_and_the_archive_and_a_new_cluster_hides_them_meanwhile() {
    let bucket = tempfile::tempdir().unwrap();
    let flags = [vec!["ingeststore"], archiving(&bucket)].concat();
    let (server, objects) = (Server::with(&flags), bucket.path().join("segments"));
    server.ingest("stream=leak", "secret\n");
    server.ingest("stream=app&mode=bulk", "kept\n");
    wait_until("both are archived", || {
        text_in(&objects).is_some_and(|text| text.lines().count() == 2)
    });
    let before: Vec<_> = files_in(&objects, "seg")
        .into_iter()
        .map(|path| (std::fs::read(&path).unwrap(), path))
        .collect();

    streams(&server, &["delete", "leak", "--yes"]).success();
    for folder in [&server.folder("store"), &objects] {
        wait_until("only the other stream is there", || {
            text_in(folder).is_some_and(|text| text == "kept\n")
        });
    }
    drop(server);
    files_in(&objects, "seg").iter().for_each(|path| std::fs::remove_file(path).unwrap());
    before.iter().for_each(|(bytes, path)| std::fs::write(path, bytes).unwrap());
    assert_eq!(Server::with(&flags).lines(), ["kept"]);
}

#[test]
fn a_namespace_over_its_rate_is_pushed_back_and_loses_nothing_and_the_others_go_on() {
    let server =
        Server::with(&["ingeststore", "--limit.rate", "noisy=1KB", "--limit.rate", "*=400KB"]);
    let noisy = Host::new();
    noisy.append_lines("app.log", &["x".repeat(200_000)]);
    noisy.ship(server.fast, &["--file", "app.log", "--stream", "noisy/a"]);
    let refusal =
        server.request("POST", "/v1/ingest?stream=noisy/b").body("more\n").send().unwrap();
    assert!(refusal.status() == 429 && refusal.headers().contains_key("retry-after"));
    assert!(refusal.text().unwrap().contains("--limit.rate"));

    let (host, lines) = (Host::new(), numbered(0..80_000));
    for chunk in lines.chunks(40_000) {
        host.append_lines("app.log", chunk);
        host.ship(server.fast, &["--file", "app.log", "--stream", "quiet"]);
    }
    compare(&server.query(&["--stream", "quiet"]).lines(), &lines).unwrap();
    assert_eq!(server.query(&["--stream", "noisy/*", "-c"]).text(), "1\n");
}
