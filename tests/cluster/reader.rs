//! Exact readers, while nodes die and batches come twice.

use super::*;
use crate::support::archiving;

#[test]
fn a_readers_output_equals_the_input_through_stops_kills_resends_and_compactions() {
    let seed = std::env::var("SEED").map_or(1, |seed| seed.parse().unwrap());
    let (mut rng, host) = (fastrand::Rng::with_seed(seed), Host::new());
    let mut nodes =
        cluster(["ingeststore"; 3], &["--store.window", "1s", "--store.settle-after", "200ms"]);
    let resend =
        |number| if number % 3 == 0 { Behaviour::LoseAcknowledgement } else { Behaviour::Pass };
    let proxies = nodes.each_ref().map(|node| Proxy::start(node.fast, resend).address.to_string());
    let agents = ["1", "2"].map(|copies| {
        let host = Host::new();
        host.append("app.log", "");
        (
            Running::start(host.command(&proxies).args(["--file", "app.log", "--copies", copies])),
            host,
        )
    });
    let start_reader = |node: &Server| {
        let reader = Running::start(&mut node.reader(&host.path("cursor"), &["--all", "-v"]));
        // Only a reader that has been connected waits for a node that is down.
        reader.wait_for_log("following");
        reader
    };

    let (mut reader, mut printed, mut sent) = (start_reader(&nodes[0]), Vec::new(), 0);
    for step in 0..40 {
        let lines = numbered(sent..sent + rng.u32(1..300));
        rng.choice(&agents).unwrap().1.append_lines("app.log", &lines);
        sent += lines.len() as u32;
        match rng.u8(..8) {
            0 => nodes[rng.usize(..3)].restart(),
            1 | 2 => {
                // The reader installs its signal handlers before it connects.
                wait_until("the reader is connected", || {
                    nodes.iter().any(|node| node.metric("oklog_tail_subscribers") > 0)
                });
                printed.extend(reader.terminate().lines());
                wait_until("the reader has gone", || {
                    nodes.iter().all(|node| node.metric("oklog_tail_subscribers") == 0)
                });
                reader = start_reader(&nodes[rng.usize(..3)]);
            }
            3 | 4 => wait_until(&format!("step {step} is read"), || {
                printed.len() + reader.output_lines().len() >= sent as usize
            }),
            _ => {}
        }
    }
    wait_until("all is read", || printed.len() + reader.output_lines().len() >= sent as usize);
    agents.iter().for_each(|(_, host)| {
        _ = host.wait_for_status(|status| {
            status["read_records"].as_u64().unwrap() == status["sent_records"]
        })
    });
    printed.extend(reader.terminate().lines());
    printed.extend(run(&mut nodes[1].reader(&host.path("cursor"), &["--once"])).success().lines());

    wait_until("all has settled", || {
        nodes.iter().all(|node| {
            node.metric("oklog_ingest_backlog_segments")
                + node.metric("oklog_store_unsettled_segments")
                == 0
        })
    });
    nodes[2].restart();
    let replayed =
        run(&mut nodes[2].reader(&host.path("other"), &["--all", "--once"])).success().lines();
    compare(&replayed, &printed).unwrap();
    printed.sort();
    compare(&printed, &numbered(0..sent)).unwrap();
}

#[test]
fn a_reader_waits_for_a_missing_ingester_and_names_it_and_a_plain_tail_goes_on() {
    let [store, first, mut second] = cluster(["store", "ingest", "ingest"], &[]);
    let host = Host::new();
    let [reader, tail] =
        [store.reader(&host.path("cursor"), &[]), store.command("stream")].map(|mut command| {
            let running = Running::start(command.arg("-v"));
            running.wait_for_log("following");
            running
        });
    second.ingest("", "one\n");
    eventually(|| compare(&reader.output_lines(), &["one"]));
    eventually(|| compare(&tail.output_lines(), &["one"]));
    second.process.kill();
    first.ingest("", "two\n");
    assert!(reader.wait_for_log("waiting").contains(&second.api.to_string()));
    eventually(|| compare(&tail.output_lines(), &["one", "two"]));
    assert_eq!(reader.output_lines(), ["one"]);

    second.restart();
    let newcomer = node("ingest", Some(&first), &[]);
    newcomer.ingest("", "three\n");
    eventually(|| compare(&reader.output_lines(), &["one", "two", "three"]));
    eventually(|| compare(&tail.output_lines(), &["one", "two", "three"]));
    let listed = run(&mut first.command("searches")).success().text();
    assert_eq!(listed.matches(&store.api.to_string()).count(), 2, "{listed}");
}

#[test]
fn new_ingesters_that_join_through_a_store_start_ahead_of_a_reader_who_is_ahead_of_the_clocks() {
    let [store, first] = cluster(["store", "ingest"], &["--cluster.name", "ahead"]);
    // Raise the ingester's watermark, as a reader does after a batch from a clock that was ahead.
    let wanted = jiff::Timestamp::now().as_millisecond() + 600_000;
    let raise = first.request("POST", &format!("/ingest/_vouch?wanted={wanted}"));
    assert_eq!(answer(raise.header("oklog-cluster", "ahead")).0, 200);
    let host = Host::new();
    let read = || run(&mut first.reader(&host.path("cursor"), &["--once"])).success().lines();
    assert!(read().is_empty());

    let join = |line: &str| {
        let newcomer = node("ingest", Some(&store), &["--cluster.name", "ahead"]);
        newcomer.ingest("", line);
        newcomer
    };
    let _newcomers = std::thread::scope(|scope| {
        ["a", "b", "c"].map(|line| scope.spawn(move || join(line))).map(|t| t.join().unwrap())
    });
    let mut lines = read();
    lines.sort();
    assert_eq!(lines, ["a", "b", "c"]);
}

#[test]
fn a_reader_catches_up_from_the_archive() {
    let (bucket, host) = (tempfile::tempdir().unwrap(), Host::new());
    let flags = [archiving(&bucket), vec!["--archive-keep-local", "1s"]].concat();
    let [mut first, second] = cluster(["ingeststore"; 2], &flags);
    run(&mut first.reader(&host.path("cursor"), &["--once"])).success();
    let lines = service_log(5, 1200);
    store_lines(&second, &lines);
    wait_until("it has left both disks", || stored_records(&first) + stored_records(&second) == 0);
    first.restart();
    compare(&run(&mut first.reader(&host.path("cursor"), &["--once"])).success().lines(), &lines)
        .unwrap();
}
