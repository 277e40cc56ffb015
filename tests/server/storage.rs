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
        // Even if the check fails, these variables keep every request on this host.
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

#[test]
fn an_archive_that_is_unmounted_is_not_taken_for_an_empty_one() {
    let (share, host, lines) = (tempfile::tempdir().unwrap(), Host::new(), numbered(0..600));
    let [folder, away] = ["logs", "away"].map(|name| share.path().join(name));
    let mut server = server(&["--archive", folder.to_str().unwrap(), "--archive-keep-local", "1s"]);
    run(&mut server.reader(&host.path("cursor"), &["--once"])).success();
    server.ingest("mode=bulk", text_of(&lines[..500]));
    wait_until("it has left the disk", || server.metric("oklog_store_segments") == 0);

    std::fs::rename(&folder, &away).unwrap();
    server.restart();
    server.ingest("mode=bulk", text_of(&lines[500..]));
    assert_eq!(run(server.command("query").arg("--all")).status, Some(3));
    assert!(status(&server).contains("all that it held is gone"));
    let reader = Running::start(&mut server.reader(&host.path("cursor"), &["--once"]));
    reader.wait_for_log("waiting");

    // The rename fails if the server has written anything to the bucket's folder meanwhile.
    std::fs::rename(&away, &folder).unwrap();
    compare(&reader.wait().success().lines(), &lines).unwrap();
    wait_until("the rest has left the disk", || server.metric("oklog_store_segments") == 0);
    server.wait_for_complete(&lines);

    std::fs::remove_dir_all(folder.join("segments")).unwrap();
    wait_until("that is noticed", || server.metric("oklog_archive_failing") == 1);
    std::fs::create_dir(folder.join("segments")).unwrap();
    std::fs::write(folder.join("segments/MARKER"), "").unwrap();
    server.wait_for_complete(&[]);
}

#[test]
fn a_store_that_is_started_without_its_archive_gives_partial_answers() {
    let bucket = tempfile::tempdir().unwrap();
    let mut server =
        server(&["--archive", bucket.path().to_str().unwrap(), "--archive-keep-local", "1s"]);
    server.ingest("mode=bulk", "one\n");
    wait_until("it has left the disk", || server.metric("oklog_store_segments") == 0);
    server.restart_with(&QUICK);
    let answer = run(server.command("query").arg("--all"));
    assert!(answer.status == Some(3) && answer.stderr.contains("--archive"), "{}", answer.stderr);
    assert!(status(&server).contains("have moved to an archive"));
}

#[test]
fn a_store_that_lacks_what_it_has_archived_reads_that_in_the_archive() {
    for is_snapshot in [true, false] {
        let (bucket, lines) = (tempfile::tempdir().unwrap(), numbered(0..400));
        let mut server = server(&["--archive", bucket.path().to_str().unwrap()]);
        let (store, snapshot) = (server.folder("store"), server.folder("snapshot"));
        server.ingest("mode=bulk", text_of(&lines[..200]));
        wait_until("it is archived", || server.metric("oklog_archive_objects") == 1);
        server.process.kill();
        run(std::process::Command::new("cp").arg("-a").args([&store, &snapshot])).success();
        server.restart();
        server.ingest("mode=bulk", text_of(&lines[200..]));
        wait_until("both are archived", || server.metric("oklog_archive_objects") == 2);
        server.restart();
        server.process.kill();
        if is_snapshot {
            std::fs::remove_dir_all(&store).unwrap();
            std::fs::rename(&snapshot, &store).unwrap();
        } else {
            std::fs::remove_file(&files_in(&store, "seg")[0]).unwrap();
        }
        server.restart();
        compare(&server.lines(), &lines).unwrap();
    }
}
