//! Any node answers a search for the whole cluster.

use super::*;

#[test]
fn every_node_answers_as_one_server_with_the_same_records_would() {
    let nodes = cluster(["ingeststore", "ingeststore", "store", "ingest"], &[]);
    let (alone, host, lines) = (Server::start(), Host::new(), service_log(5, 1800));
    let ingesters = [&nodes[0], &nodes[1], &nodes[3]];
    host.append_lines("a.log", &lines);
    host.ship(alone.fast, &["--file", "a.log"]);
    let host = Host::new();
    for (chunk, ingester) in lines.chunks(300).zip(ingesters.iter().cycle()) {
        host.append_lines("a.log", chunk);
        host.ship(ingester.bulk, &["--file", "a.log"]);
    }
    let searches: [&[&str]; 8] = [
        &[],
        &["-c"],
        &["-c", "-i", "error"],
        &["--regex", "took=3[0-9]{3}ms", "--not", "WARN"],
        &["--last", "7", "timeout"],
        &["--limit", "7", "café"],
        &["-C", "2", "--regex", "^(299|300|1500) "],
        &["nowhere"],
    ];
    for args in searches {
        let expected = alone.query(args).lines();
        nodes.iter().for_each(|node| compare(&node.query(args).lines(), &expected).unwrap());
    }
    assert_eq!(nodes[..3].iter().map(stored_records).sum::<u64>(), 2 * 1800);
    let statistics = nodes[3].query(&["--stats", "-o", "json"]).json_lines().remove(0);
    assert_eq!(
        (&statistics["summary"]["nodes_asked"], &statistics["sources"][0]["matches"]),
        (&4.into(), &1800.into())
    );
}

#[test]
fn a_tail_on_a_store_shows_each_record_of_every_ingester_once() {
    let [store, first, second] = cluster(["store", "ingest", "ingest"], &[]);
    let (host, lines) = (Host::new(), numbered(0..300));
    store_lines(&first, &lines[..100]);
    let tail = Running::start(store.command("stream").arg("--all"));
    eventually(|| compare(&tail.output_lines(), &lines[..100]));

    host.append_lines("a.log", &lines[100..200]);
    host.ship(first.fast, &["--file", "a.log", "--copies", "2", &second.fast.to_string()]);
    eventually(|| compare(&tail.output_lines(), &lines[..200]));
    let late = node("ingest", Some(&store), &[]);
    late.ingest("", text_of(&lines[200..]));
    eventually(|| compare(&tail.output_lines(), &lines));
}

#[test]
fn a_node_of_another_cluster_is_turned_away_and_a_wildcard_is_never_advertised() {
    let first = node("ingeststore", None, &[]);
    let stranger = node("ingeststore", Some(&first), &["--cluster.name", "other"]);
    first.process.wait_for_log("turning away");
    assert_eq!(count_in_state(&status(&first), "up"), 1);
    assert!(query_all(&stranger).stderr.contains("has not reached any --peer"));
    let pull = first.request("POST", "/ingest/next").header("oklog-cluster", "other");
    assert_eq!(pull.send().unwrap().status(), 403);

    let folder = tempfile::tempdir().unwrap();
    let args = [
        "store",
        "--api",
        "127.0.0.1:0",
        "--cluster",
        "127.0.0.1:0",
        "--cluster.advertise-addr",
        "0.0.0.0",
    ];
    assert!(run(oklog().args(args).current_dir(&folder)).stderr.contains("is a wildcard"));
}

#[test]
fn the_old_route_says_partial_as_soon_as_a_node_has_died() {
    let [first, mut second] = cluster(["ingeststore", "ingest"], &[]);
    store_lines(&first, &["café".to_owned()]);
    let target = "/store/query?from=2020-01-01T00:00:00Z&to=2100-01-01T00:00:00Z&q=%C3%A9";
    let ask = |method| answer(first.request(method, target));
    assert_eq!([ask("HEAD").0, ask("GET").0], [200; 2]);
    second.process.kill();
    assert_eq!(ask("HEAD"), (206, String::new()));
    let (status, text) = ask("GET");
    assert!(status == 206 && text.ends_with(" café\n"), "{status} {text}");
}

#[test]
fn a_search_that_stops_early_still_hears_of_a_peers_damage() {
    let [ingester, mut store] = cluster(["ingest", "store"], &[]);
    store_lines(&ingester, &numbered(0..600));
    let segments = files_in(&store.folder("store"), "seg");
    let ask = |args: &[&str]| run(ingester.command("query").arg("--all").args(args));
    let expect_partial = |args: &[&str]| {
        let answer = ask(args);
        assert_eq!(answer.status, Some(3), "{args:?} gave {:?}", answer.lines());
        assert!(answer.stderr.contains("cannot read"), "{}", answer.stderr);
    };
    flip_byte(&segments[5], 40);
    expect_partial(&["--last", "5"]);
    flip_byte(&segments[0], 40);
    expect_partial(&["--limit", "5"]);

    // A segment that cannot even be opened may hold any record.
    flip_byte(&segments[0], 40);
    flip_byte(&segments[5], 40);
    store.process.kill();
    std::fs::write(&segments[0], "no trailer").unwrap();
    store.restart();
    expect_partial(&["--limit", "5"]);
}
