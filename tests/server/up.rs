//! `oklog up`.

use crate::support::*;

#[test]
fn up_follows_a_folder_dates_its_lines_and_repeats_nothing_after_a_kill() {
    let host = Host::new();
    host.append("logs/a.log", "2020-01-15T10:00:02Z second\n");
    host.append("logs/deep/b.log", "2020-01-15 10:00:01 first\n");
    let mut server = Server::with(&["up", host.path("logs").to_str().unwrap()]);
    server.process.wait_for_log(&format!("query --store {} --all", server.api));
    server.wait_for_lines(&["2020-01-15 10:00:01 first", "2020-01-15T10:00:02Z second"]);

    server.restart();
    host.append("logs/a.log", "third\n");
    server.wait_for_lines(&["2020-01-15 10:00:01 first", "2020-01-15T10:00:02Z second", "third"]);
    assert_eq!(server.records()[2]["time"], "2020-01-15T10:00:02.000Z");
    server.process.terminate();
}

#[test]
fn up_does_not_follow_its_own_data() {
    let folder = tempfile::tempdir().unwrap();
    append(&folder.path().join("a.log"), "one\n");
    let path = folder.path().to_str().unwrap().to_owned();
    let server = Server::in_folder(folder, &["up", &path, "--ingest.segment-flush-age", "10ms"]);
    server.wait_for_lines(&["one"]);
    server.wait_until_stored();
    append(&server.folder("b.log"), "two\n");
    server.wait_for_lines(&["one", "two"]);
}
