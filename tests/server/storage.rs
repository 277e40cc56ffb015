//! Compaction, retention and the archive on one node, with windows of a second.

use crate::support::{archiving, files_in, flip_byte, numbered, text_of, wait_until, *};

const QUICK: [&str; 7] = [
    "ingeststore",
    "--ingest.segment-flush-age",
    "20ms",
    "--store.window",
    "1s",
    "--store.settle-after",
    "100ms",
];

fn server(extra: &[&str]) -> Server {
    Server::with(&[&QUICK, extra].concat())
}

fn status(server: &Server) -> String {
    run(&mut server.command("status")).success().text()
}

#[test]
fn searches_stay_exact_while_segments_are_compacted_and_the_server_is_killed() {
    let (mut server, lines) = (server(&[]), service_log(1, 3000));
    for (number, chunk) in lines.chunks(100).enumerate() {
        server.ingest("mode=durable", text_of(chunk));
        compare(&server.lines(), &lines[..(number + 1) * 100]).unwrap();
        if number % 10 == 9 {
            server.restart();
        }
    }
    server.wait_until_stored();
    wait_until("all has settled, with no repeat", || {
        server.metric("oklog_store_unsettled_segments") == 0
            && server.metric("oklog_store_records") == 3000
    });
    assert_eq!(server.query(&[&lines[1234]]).lines(), [lines[1234].clone()]);
}

#[test]
fn a_stream_past_its_age_is_hidden_and_then_erased_and_its_neighbour_stays() {
    let server = server(&["--store.retain-stream", "debug/*=1s", "--store.segment-purge", "0s"]);
    server.ingest("stream=debug/app", "brief\n");
    server.ingest("stream=audit&mode=bulk", "lasting\n");
    server.wait_for_lines(&["lasting"]);
    wait_until("its bytes are gone", || server.metric("oklog_store_records") == 1);
}

#[test]
fn records_outside_the_validity_window_are_refused_counted_and_kept_by_the_agent() {
    let (server, host) =
        (server(&["--ingest.max-age", "30d", "--ingest.max-ahead", "1h"]), Host::new());
    let now = format!("{} now", jiff::Timestamp::now());
    host.append_lines("app.log", &["2001-01-15T10:00:00Z old".to_owned(), now.clone()]);
    let agent =
        host.follow(server.fast, &["--file", "app.log", "--timestamp", "auto", "--once"]).wait();
    assert_eq!(agent.status, Some(1));
    assert!(
        agent.stderr.contains("refused 1 records")
            && agent.stderr.contains("over 30d ago (--ingest.max-age)"),
        "{}",
        agent.stderr
    );
    assert_eq!(
        (server.lines(), server.metric("oklog_ingest_refused_records_total")),
        (vec![now], 1)
    );
    assert!(
        run(oklog().arg("cat").args(files_in(&host.path("state/refused"), "spool")))
            .text()
            .contains("old")
    );
}

#[test]
fn status_points_at_a_source_whose_time_is_far_ahead() {
    let (server, host) = (server(&[]), Host::new());
    host.append_lines(
        "app.log",
        &[format!("{} soon", jiff::Timestamp::now() + jiff::SignedDuration::from_hours(2))],
    );
    host.ship(server.fast, &["--file", "app.log", "--timestamp", "auto", "--stream", "eager"]);
    let status = status(&server);
    assert!(
        status.contains("eager file=") && status.contains("has timestamps 2h ahead"),
        "{status}"
    );
}

#[test]
fn an_archive_in_a_folder_serves_what_has_left_the_disk_also_to_a_new_node() {
    let (bucket, lines) = (tempfile::tempdir().unwrap(), service_log(2, 2000));
    let archive = ["--archive", bucket.path().to_str().unwrap(), "--archive-keep-local", "1s"];
    let first = server(&archive);
    first.ingest("mode=bulk", text_of(&lines));
    wait_until("it has left the disk", || first.metric("oklog_store_segments") == 0);
    for node in [first, server(&archive)] {
        compare(&node.lines(), &lines).unwrap();
        assert!(status(&node).contains("Nothing is wrong"));
    }
}

#[test]
fn a_bucket_without_credentials_is_refused_before_any_request() {
    for (url, advice) in [
        ("s3://logs", "AWS_ACCESS_KEY_ID"),
        ("gs://logs", "GOOGLE_APPLICATION_CREDENTIALS"),
        ("az://logs", "AZURE_STORAGE_ACCOUNT_KEY"),
    ] {
        let folder = tempfile::tempdir().unwrap();
        let mut command = oklog();
        command
            .args(["store", "--api", "127.0.0.1:0", "--archive", url, "--data-dir"])
            .arg(folder.path());
        // Should the check fail, every request still stays on this host.
        for variable in [
            "AWS_ENDPOINT",
            "AWS_METADATA_ENDPOINT",
            "AZURE_MSI_ENDPOINT",
            "AZURE_STORAGE_ENDPOINT",
            "GOOGLE_BASE_URL",
        ] {
            command.env(variable, "http://127.0.0.1:1");
        }
        let refusal = run(command
            .env("GCE_METADATA_HOST", "127.0.0.1:1")
            .env("GCE_METADATA_IP", "127.0.0.1:1"));
        assert_eq!(refusal.status, Some(1));
        assert!(
            refusal.stderr.contains(advice)
                && refusal.stderr.contains("--archive-instance-credentials"),
            "{}",
            refusal.stderr
        );
    }
}

#[test]
fn a_damaged_segment_is_restored_from_the_archive() {
    let (bucket, lines) = (tempfile::tempdir().unwrap(), numbered(0..500));
    let server = Server::with(&[vec!["ingeststore"], archiving(&bucket)].concat());
    server.ingest("mode=bulk", text_of(&lines));
    wait_until("it is archived", || server.metric("oklog_archive_objects") == 1);
    flip_byte(&files_in(&server.folder("store"), "seg")[0], 80);
    server.wait_for_complete(&lines);
}
