//! Nodes that die, hang, or lose their disks.

use std::io::{BufRead, BufReader};

use rustix::process::Signal;

use super::*;

#[test]
fn any_node_may_be_killed_under_load_and_all_is_whole_when_it_returns() {
    let mut nodes = cluster(["ingeststore"; 3], &[]);
    let (host, lines) = (Host::new(), numbered(0..9000));
    let others = [nodes[1].bulk.to_string(), nodes[2].bulk.to_string()];
    let _agent = host.follow(nodes[0].bulk, &["--file", "a.log", &others[0], &others[1]]);
    for (victim, end) in [(0, 3000), (1, 6000), (2, 9000)] {
        let asked = (victim + 1) % 3;
        for (step, chunk) in lines[end - 3000..end].chunks(100).enumerate() {
            host.append_lines("a.log", chunk);
            if step == 15 {
                nodes[victim].process.kill();
            }
            // The continuous searches also slow the writer down.
            let found = query_all(&nodes[asked]).lines();
            compare(&found[..found.len().min(end - 3000)], &lines[..end - 3000]).unwrap();
        }
        eventually(|| compare(&query_all(&nodes[asked]).lines(), &lines[..end]));
        let answer = query_all(&nodes[asked]);
        assert_eq!(answer.status, Some(3));
        assert!(
            answer.stderr.contains(&format!("ingester {}", nodes[victim].api)),
            "{}",
            answer.stderr
        );

        nodes[victim].restart();
        nodes.iter().for_each(|node| wait_until_whole(node, 3));
        nodes.iter().for_each(|node| node.wait_for_complete(&lines[..end]));
        nodes.iter().for_each(Server::wait_until_stored);
    }
}

#[test]
fn an_ingester_destroyed_for_good_loses_no_bulk_or_twice_sent_record() {
    let store = node("store", None, &[]);
    let other_store = node("store", Some(&store), &[]);
    let [doomed, spare] =
        [(); 2].map(|()| node("ingest", Some(&store), &["--ingest.segment-flush-age", "1h"]));
    [&store, &other_store].into_iter().for_each(|node| wait_until_whole(node, 4));
    let (host, lines) = (Host::new(), numbered(0..200));
    assert_eq!(Server::send_lines(doomed.bulk, text_of(&lines[..100]).as_bytes()), "OK 100\n");
    assert_eq!([&store, &other_store].map(stored_records), [100, 100]);
    host.append_lines("a.log", &lines[100..]);
    host.ship(doomed.fast, &["--file", "a.log", "--copies", "2", &spare.fast.to_string()]);

    let address = doomed.api.to_string();
    assert!(run(store.command("forget").arg(&address)).stderr.contains("is alive"));
    drop(doomed);
    compare(&query_all(&store).lines(), &lines).unwrap();
    wait_for_status(&store, |status| count_in_state(status, "down") == 1);
    run(store.command("forget").arg(&address)).success();
    other_store.wait_for_complete(&lines);
}

#[test]
fn a_hung_store_is_left_behind_and_a_node_that_restarts_alone_knows_what_it_lacks() {
    let [mut ingester, first, second] = cluster(["ingest", "store", "store"], &[]);
    let lines = numbered(0..600);
    store_lines(&ingester, &lines);
    second.process.pause();
    compare(&ingester.lines(), &lines).unwrap();
    wait_for_status(&ingester, |status| count_in_state(status, "down") == 1);
    second.process.signal(Signal::CONT);
    [&ingester, &second].into_iter().for_each(|node| wait_until_whole(node, 3));

    wait_until("the members are saved", || ingester.folder("ingest/MEMBERS").exists());
    let addresses = [first.api, second.api];
    drop((first, second));
    ingester.restart();
    let answer = query_all(&ingester);
    assert_eq!(answer.status, Some(3));
    assert!(
        addresses.iter().all(|address| answer.stderr.contains(&address.to_string())),
        "{}",
        answer.stderr
    );
}

#[test]
fn with_too_few_stores_records_wait_searchable_and_status_says_why() {
    let first = node("ingeststore", None, &["--store.segment-replication-factor", "2"]);
    let lines = numbered(0..100);
    first.ingest("", text_of(&lines));
    assert!(
        run(&mut first.command("status"))
            .success()
            .text()
            .contains("1 store is alive, 2 are needed")
    );
    compare(&first.lines(), &lines).unwrap();
    assert_eq!(stored_records(&first), 0);
    let home = tempfile::tempdir().unwrap();
    Pty::start(env!("CARGO_BIN_EXE_oklog-tui"), &["--store", &first.api.to_string()], home.path())
        .wait_for("100 matches · ! 1 store is alive, 2 are needed");

    let second = node("store", Some(&first), &["--store.segment-replication-factor", "2"]);
    first.wait_until_stored();
    assert_eq!([&first, &second].map(stored_records), [100, 100]);
}

#[test]
fn a_segment_whose_store_fell_silent_is_offered_again() {
    let ingester = node("ingest", None, &[]);
    ingester.ingest("", "a line\n");
    let claim = || {
        ingester.request("POST", "/ingest/next").header("oklog-cluster", "oklog").send().unwrap()
    };
    wait_until("the segment is claimed", || claim().status() == 200);
    let store = node("store", Some(&ingester), &[]);
    ingester.wait_until_stored();
    assert_eq!(stored_records(&store), 1);
}

#[test]
fn a_node_that_dies_in_mid_answer_is_named_after_what_was_found() {
    let [ingester, mut store] = cluster(["ingest", "store"], &[]);
    // Far more than the sockets between the store and the client can hold.
    const LINES: usize = 400;
    ingester.ingest("mode=bulk", text_of(&vec!["x".repeat(200_000); LINES]));
    let mut answer =
        BufReader::new(ingester.request("GET", "/v1/query?all").send().unwrap()).lines();
    answer.next().unwrap().unwrap();
    store.process.kill();
    let last: Value = serde_json::from_str(&answer.last().unwrap().unwrap()).unwrap();
    let summary = &last["summary"];
    assert_eq!(summary["complete"], false);
    assert!((1..LINES as u64).contains(&summary["matches"].as_u64().unwrap()), "{summary}");
    assert!(summary["nodes_missing"].to_string().contains(&store.api.to_string()), "{summary}");
}

#[test]
fn a_store_that_fails_to_take_its_copy_is_replaced_before_gossip_knows() {
    let [ingester, first, second, dead] = cluster(["ingest", "store", "store", "store"], &[]);
    drop(dead);
    store_lines(&ingester, &numbered(0..600));
    assert_eq!([&first, &second].map(stored_records), [600, 600]);
}
