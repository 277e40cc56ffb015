//! In a mixed cluster, a node of this build does the work that a released node cannot do.

use std::collections::BTreeSet;

use super::*;

#[test]
#[ignore = "needs the release"]
fn a_limited_search_hears_of_damage_on_a_released_store() {
    let ingester = Server::with(&["ingest", "--ingest.segment-flush-age", "50ms"]);
    let store = released_server(&["store", "--peer", &ingester.api.ip().to_string()]);
    wait_until("status names the older node", || {
        let status = run(&mut ingester.command("status")).success().text();
        status.contains("runs an older release") && status.contains("Nothing is wrong")
    });
    let lines = numbered(0..600);
    lines.chunks(100).for_each(|chunk| _ = ingester.ingest("mode=bulk", text_of(chunk)));
    assert_eq!(ingester.query(&["--limit", "5"]).lines(), lines[..5]);

    let segments = files_in(&store.folder("store"), "seg");
    for (segment, flag) in [(5, "--last"), (0, "--limit")] {
        flip_byte(&segments[segment], 40);
        let answer = run(ingester.command("query").args(["--all", flag, "5"]));
        assert_eq!(answer.status, Some(3), "{flag} gave {:?}", answer.lines());
        assert!(answer.stderr.contains("cannot read"), "{}", answer.stderr);
    }
}

fn wait_for_status(server: &Server, text: &str) {
    eventually(|| {
        let status = run(&mut server.command("status")).success().text();
        status.contains(text).then_some(()).ok_or(status)
    });
}

const QUICK: [&str; 3] = ["ingeststore", "--ingest.segment-flush-age", "50ms"];

#[test]
#[ignore = "needs the release"]
fn format_2_is_written_only_once_the_last_released_node_is_upgraded() {
    let (mut old, lines) = (released_server(&QUICK), service_log(1, 4000));
    let mut new = Server::with(&[&QUICK[..], &["--peer", &old.api.ip().to_string()]].concat());
    wait_for_status(&new, "runs an older release");
    new.ingest("mode=bulk", text_of(&lines[..2000]));
    assert_eq!(segment_formats(&new.folder("store")), [1]);

    // A node that is down may come back unchanged.
    old.process.kill();
    new.restart();
    assert_eq!(new.metric("oklog_store_format"), 1);

    old.program = new.program.clone();
    old.restart();
    wait_until("both write format 2", || {
        [&old, &new].map(|node| node.metric("oklog_store_format")) == [2, 2]
    });
    new.ingest("mode=bulk", text_of(&lines[2000..]));
    assert_eq!(segment_formats(&new.folder("store")), [1, 2]);
    wait_until("one node's status has the progress of both", || {
        let status = run(&mut new.command("status")).success().text();
        status.matches("it writes segment format 2").count() == 2
    });
    old.wait_for_complete(&lines);
}

#[test]
#[ignore = "needs the release"]
fn a_released_node_that_joins_late_is_reported_and_gets_copies_that_it_can_read() {
    let (new, lines) = (Server::with(&QUICK), service_log(2, 4000));
    new.ingest("mode=bulk", text_of(&lines[..2000]));
    assert_eq!(segment_formats(&new.folder("store")), [2]);

    let mut old = released_server(&[&QUICK[..], &["--peer", &new.api.ip().to_string()]].concat());
    wait_for_status(&new, "cannot read; upgrade that node");
    new.ingest("mode=bulk", text_of(&lines[2000..]));
    run(&mut new.command("repair")).success();
    old.wait_for_complete(&lines);

    old.process.kill();
    let copies = run(released("oklog").arg("cat").args(files_in(&old.folder("store"), "seg")));
    assert!(BTreeSet::from_iter(copies.success().lines()) == BTreeSet::from_iter(lines));
}

#[test]
#[ignore = "needs the release"]
fn the_release_reads_a_store_and_an_archive_that_were_taken_back_to_format_1() {
    let (bucket, lines) = (TempDir::new().unwrap(), service_log(3, 4000));
    let flags = [&QUICK[..], &archiving(&bucket)].concat();
    let mut server = Server::with(&[&flags[..], &["--archive-keep-local", "1s"]].concat());
    server.ingest("mode=bulk", text_of(&lines[..2000]));
    wait_until("only the archive has the first lines", || {
        server.metric("oklog_store_segments") == 0
    });
    server.restart_with(&flags);
    server.ingest("mode=bulk", text_of(&lines[2000..]));

    server.restart_with(&[&flags[..], &["--store.format", "1"]].concat());
    wait_for_status(&server, "it has no segment of format 2");
    server.program = released_path("oklog");
    server.restart_with(&flags);
    compare(&server.lines(), &lines).unwrap();
}

#[test]
#[ignore = "needs the release"]
fn a_condition_and_groups_are_right_although_a_released_node_knows_neither() {
    let old = released_server(&["ingeststore", "--ingest.segment-flush-age", "1h"]);
    let new = Server::with(&[&QUICK[..], &["--peer", &old.api.ip().to_string()]].concat());
    wait_for_status(&new, "runs an older release");
    let lines = Vec::from_iter((0..300).map(|number| format!("n={number} rest={}", number % 3)));
    new.ingest("mode=bulk", text_of(&lines[..100]));
    old.ingest("", text_of(&lines[100..]));

    assert_eq!(new.query(&["--where", "n>=98 and n<102"]).lines(), lines[98..102]);
    assert_eq!(new.query(&["--where", "rest=0", "-c"]).text(), "100\n");
    let flags = ["rest", "--where", "n>=150", "--calc", "min(n)", "-o", "csv"];
    let groups = run(new.command("top").args(flags)).success().lines();
    assert_eq!(groups, ["rest,count,min(n)", "0,50,150", "1,50,151", "2,50,152"]);

    let refused = run(old.command("query").args(["--where", "n=1"]));
    assert!(refused.status == Some(2) && refused.stdout.is_empty(), "{}", refused.stderr);
    assert!(run(&mut old.command("top")).stderr.contains("upgrade it"));
}
