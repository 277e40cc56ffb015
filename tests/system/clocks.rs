//! Nodes whose clocks are wrong, by libfaketime.

use crate::support::*;

const QUICK: [&str; 3] = ["ingeststore", "--ingest.segment-flush-age", "50ms"];

fn faked(offset_variable: &str) -> [&str; 5] {
    [
        "LD_PRELOAD=/usr/$LIB/faketime/libfaketimeMT.so.1",
        "DONT_FAKE_MONOTONIC=1",
        "NO_FAKE_STAT=1",
        "FAKETIME_DISABLE_SHM=1",
        offset_variable,
    ]
}

/// Starts a node with a skewed clock. `offset` is in libfaketime's syntax, such as `+2d`.
fn skewed(offset: &str, peer: Option<&Server>) -> Server {
    skewed_as(&QUICK, offset, peer)
}

fn skewed_as(command: &[&str], offset: &str, peer: Option<&Server>) -> Server {
    let (offset, peer) = (format!("FAKETIME={offset}"), peer.map(|peer| peer.api.ip().to_string()));
    let mut args = faked(&offset).to_vec();
    args.extend(command);
    args.extend(peer.iter().flat_map(|peer| ["--peer", peer]));
    Server::with(&args)
}

/// Starts three nodes, of which the last has the wrong clock.
fn cluster(offset: &str) -> [Server; 3] {
    let first = skewed("+0", None);
    let second = skewed("+0", Some(&first));
    let nodes = [skewed(offset, Some(&first)), second, first];
    nodes.iter().for_each(|node| node.wait_for_complete(&[]));
    wait_until("all know each other", || {
        nodes.iter().all(|node| status(node).matches(" up ").count() == 3)
    });
    let [wrong, second, first] = nodes;
    [first, second, wrong]
}

fn status(node: &Server) -> String {
    run(&mut node.command("status")).success().text()
}

fn delete(node: &Server, stream: &str) -> Finished {
    run(node.command("streams").args(["delete", stream, "--yes"]))
}

fn lines(texts: &[&str]) -> Vec<String> {
    texts.iter().map(|&text| text.to_owned()).collect()
}

#[test]
#[ignore = "needs libfaketime"]
fn what_a_node_takes_while_its_clock_is_behind_the_retention_does_not_expire() {
    let [first, _second, mut wrong] = cluster("-10d");
    wait_until("status says so", || status(&first).contains("10d behind the other nodes"));
    wrong.restart();
    wrong.ingest("mode=bulk", "kept\n");
    wrong.restart_with(&QUICK);
    for node in [&first, &wrong] {
        node.wait_for_complete(&lines(&["kept"]));
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn a_deletion_covers_what_a_missing_ingester_dated_ahead_and_nothing_later() {
    let [first, second, mut wrong] = cluster("+2m");
    wrong.ingest("stream=app&mode=bulk", "secret\n");
    wrong.process.kill();
    delete(&first, "app").success();
    second.ingest("stream=app", "later\n");
    wrong.restart();
    first.wait_for_complete(&lines(&["later"]));
}

#[test]
#[ignore = "needs libfaketime"]
fn a_clock_that_was_days_ahead_is_named_and_makes_no_deletion_swallow_later_lines() {
    let [first, second, mut wrong] = cluster("+2d");
    wrong.ingest("stream=early&mode=bulk", "from the future\n");
    wrong.restart_with(&QUICK);
    wait_until("status says so", || status(&first).contains("dates arrivals 2d ahead"));
    first.ingest("stream=app&mode=bulk", "old\n");
    delete(&first, "app").success();
    second.ingest("stream=app", "new\n");
    first.wait_for_complete(&lines(&["new", "from the future"]));
    let refusal = delete(&first, "early");
    assert!(refusal.status == Some(1) && refusal.stderr.contains("except"), "{}", refusal.stderr);
}

#[test]
#[ignore = "needs libfaketime"]
fn a_lone_node_is_set_back_as_status_says_and_refuses_a_cursor_from_the_future() {
    let (mut node, host) = (skewed("+400d", None), Host::new());
    node.ingest("mode=bulk", "early\n");
    run(&mut node.reader(&host.path("cursor"), &["--all", "--once"])).success();
    node.restart_with(&QUICK);
    let state = node.folder("ingest/NODE");
    assert!(status(&node).contains(&format!("remove {}", state.display())), "{}", status(&node));
    node.wait_until_stored();
    node.process.kill();
    std::fs::remove_file(state).unwrap();
    node.restart();
    node.ingest("", "now\n");
    node.wait_for_complete(&lines(&["now", "early"]));
    wait_until("all is well", || status(&node).contains("Nothing is wrong"));
    let refusal = run(&mut node.reader(&host.path("cursor"), &["--once"]));
    assert!(refusal.status == Some(1) && refusal.stderr.contains("ahead"), "{}", refusal.stderr);
}

#[test]
#[ignore = "needs libfaketime"]
fn a_reader_at_an_ingester_whose_clock_is_past_the_retention_misses_nothing() {
    let right = skewed("+0", None);
    let wrong = skewed_as(&["ingest"], "+10d", Some(&right));
    wait_until("status says so", || status(&wrong).contains("10d ahead of the other nodes"));
    let (host, lines) = (Host::new(), numbered(0..1000));
    right.ingest("mode=bulk", text_of(&lines[..400]));
    let reader = Running::start(&mut wrong.reader(&host.path("cursor"), &["--all"]));
    eventually(|| compare(&reader.output_lines(), &lines[..400]));
    right.ingest("mode=bulk", text_of(&lines[400..]));
    eventually(|| compare(&reader.output_lines(), &lines));
    compare(&wrong.lines(), &lines).unwrap();
}

#[test]
#[ignore = "needs libfaketime"]
fn a_store_whose_clock_is_past_the_retention_keeps_to_its_peers_time_after_that_has_stopped() {
    let mut right = skewed_as(&["ingest"], "+0", None);
    let mut wrong = skewed_as(&["store"], "+10d", Some(&right));
    wait_until("status says so", || status(&wrong).contains("ahead of the other nodes"));
    right.ingest("mode=bulk", "kept\n");
    right.process.stop();
    wait_until("the peer has left", || status(&wrong).contains(" left "));
    // Retention checks the clocks twice a second, and a restart makes sure that it has done so.
    for _ in 0..2 {
        assert_eq!(wrong.lines(), ["kept"]);
        assert!(status(&wrong).contains("ahead of the other nodes"));
        wrong.process.stop();
        wrong.restart();
    }
}

#[test]
#[ignore = "needs libfaketime"]
fn a_lone_node_that_starts_with_its_clock_past_the_retention_says_what_it_hides() {
    let mut right = skewed("+0", None);
    right.ingest("mode=bulk", "hidden\n");
    right.process.stop();
    let wrong =
        Server::in_folder(right.copy_data(), &[&faked("FAKETIME=+10d")[..], &QUICK].concat());
    let answer = wrong.query(&[]);
    assert!(answer.lines().is_empty() && answer.stderr.contains("hidden as expired"));
    assert!(status(&wrong).contains("hidden as expired"));
}
