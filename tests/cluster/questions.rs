//! Groups and patterns in a cluster, where each record has copies.

use rustix::process::Signal;

use super::*;

const TOP: [&str; 9] =
    ["top", "level", "--calc", "sum(took)", "--calc", "p99(took)", "--all", "-o", "json"];

fn ask(node: &Server, args: &[&str]) -> Finished {
    run(node.command(args[0]).args(&args[1..]))
}

fn summary(node: &Server) -> Value {
    let text = answer(node.request("GET", "/v1/top?all&by=level")).1;
    serde_json::from_str::<Value>(text.lines().last().unwrap()).unwrap()["summary"].take()
}

/// Returns an ingester and three stores with two copies of some lines, and the answer to [`TOP`].
fn loaded_cluster() -> ([Server; 4], String) {
    let (nodes, alone) = (cluster(["ingest", "store", "store", "store"], &[]), Server::start());
    wait_until("all write format 2", || {
        nodes[1..].iter().all(|node| node.metric("oklog_store_format") == 2)
    });
    for server in [&nodes[0], &alone] {
        store_lines(server, &service_log(7, 6000));
        server.wait_until_stored();
    }
    let bytes = |summary: Value| summary["bytes_scanned"].as_u64().unwrap();
    wait_until("each record is scanned once", || {
        bytes(summary(&nodes[0])) <= bytes(summary(&alone))
    });
    (nodes, ask(&alone, &TOP).success().text())
}

#[test]
fn every_node_gives_the_same_rows_as_one_server() {
    let (nodes, expected) = loaded_cluster();
    let others = |node| {
        ["patterns", "fields"].map(|command| {
            ask(node, &[command, "--all", "--where", "took>3s", "-o", "csv"]).success().text()
        })
    };
    for node in &nodes {
        assert_eq!(ask(node, &TOP).success().text(), expected);
        assert_eq!(others(node), others(&nodes[0]));
    }
}

#[test]
fn the_share_of_a_store_that_hangs_or_dies_goes_to_the_other_copies() {
    let (mut nodes, expected) = loaded_cluster();
    nodes[1].process.pause();
    assert_eq!(ask(&nodes[0], &TOP).success().text(), expected);
    nodes[1].process.signal(Signal::CONT);
    nodes.iter().for_each(|node| wait_until_whole(node, 4));

    let [asked, victim, ..] = &mut nodes;
    std::thread::scope(|scope| {
        let searches = scope.spawn(|| {
            (0..30).for_each(|_| assert_eq!(ask(asked, &TOP).success().text(), expected))
        });
        let before = victim.metric("oklog_search_scanned_bytes_total");
        wait_until("the store is being searched", || {
            searches.is_finished() || victim.metric("oklog_search_scanned_bytes_total") > before
        });
        victim.process.kill();
    });
    nodes[2].process.kill();
    assert_eq!(ask(&nodes[0], &TOP).status, Some(3));
}

#[test]
fn a_damaged_copy_does_not_make_a_count_partial() {
    let (nodes, expected) = loaded_cluster();
    for path in files_in(&nodes[1].folder("store"), "seg") {
        flip_byte(&path, 40);
    }
    assert_eq!(ask(&nodes[0], &TOP).success().text(), expected);
}
