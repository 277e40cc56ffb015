//! OK Log's command lines, routes and metrics.

use crate::support::{Server, answer, oklog, run, run_with_input};

#[test]
fn its_flags_are_taken_as_typed_and_those_with_no_meaning_say_so() {
    let line = "IngestStore -debug=false -filesystem virtual -ingest.segment-flush-size 16777216 -ingest.segment-flush-age 0.05s \
        -ingest.segment-pending-timeout 1m30s -store.segment-consumers 2 -store.segment-delay 100000µs \
        -store.segment-target-size 1000000 -store.segment-buffer-size 1048576 -store.segment-replication-factor 1 \
        -store.segment-retain 168h -store.segment-purge 0 -ui.local -cluster.advertise-addr= -ingest.topic-mode static -ingest.topic web";
    let server = Server::with(&line.split(' ').collect::<Vec<_>>());
    let log = server.process.log();
    assert_eq!(log.lines().filter(|line| line.starts_with("oklog: -")).count(), 5, "{log}");
    run_with_input(
        oklog().args(["forward", "-prefix", "a", "-prefix=b", &format!("TCP4://{}", server.fast)]),
        "100%d\n",
    )
    .success();
    let query = |flags: &str| {
        run(oklog()
            .args(["query", "-store", &format!("tcp://{}", server.api)])
            .args(flags.split(' ')))
        .success()
    };
    assert_eq!(query("-from -1.5h -to NOW -q b.1 -regex -stream web").lines(), ["a b 100%d"]);
    let silent = query("-nocopy -v");
    assert!(silent.stdout.is_empty() && silent.stderr.contains("1 matches"));
    assert!(!server.folder("store").exists());
    let stream = run(oklog().args(["stream", "-window", "3s", "-store", "127.0.0.1:1"]));
    assert!(stream.stderr.starts_with("oklog: -window has no effect"), "{}", stream.stderr);
}

#[test]
fn a_dynamic_topic_is_the_stream_and_a_line_with_none_or_a_forbidden_one_stays_whole() {
    let tokens = "OKLOG_TOKENS=anonymous ingest,read rest web db";
    let server = Server::with(&[tokens, "ingeststore", "-topic-mode", "dynamic", "-topic", "rest"]);
    let lines = "web one\n!bad two\nlonely\nsecret three\ndb \n";
    Server::send_lines(server.fast, lines.as_bytes());
    run_with_input(oklog().args(["forward", &server.fast.to_string()]), lines).success();
    let found: Vec<_> = server
        .records()
        .iter()
        .map(|record| format!("{}{}", record["stream"], record["text"]).replace('"', "|"))
        .collect();
    assert_eq!(
        found,
        ["|web||one|", "|rest||!bad two|", "|rest||lonely|", "|rest||secret three|", "|db|||"]
            .repeat(2)
    );
}

#[test]
fn its_routes_and_metric_names_are_served() {
    let server = Server::start();
    let get = |target| answer(server.request("GET", target)).1;
    assert_eq!(Server::send_lines(server.bulk, b"one\n"), "OK 1\n");
    let state: serde_json::Value = serde_json::from_str(&get("/store/_clusterstate")).unwrap();
    let own = &state["delegate"][state["self"]["Name"].as_str().unwrap()];
    assert!(
        state["n"] == 1 && own["type"] == "ingeststore" && own["api_port"] == server.api.port(),
        "{state}"
    );
    assert_eq!(get("/ingest/_segmentstate"), "0 pending\n");
    assert!(get("/ui/").contains("oklog-tui"));
    let names = [
        "cluster_size",
        "ingest_writer_records_written_total",
        "ingest_committed_segments",
        "ingest_segment_flush_age_seconds_count",
        "ingest_segment_flush_size_bytes_count",
        "store_consumed_segments",
        r#"store_replicated_segments{direction="ingress"}"#,
        r#"api_request_duration_seconds_count{method="GET",path="/_segmentstate",status_code="200"}"#,
    ];
    for name in names {
        assert_eq!(server.metric(&format!("oklog_{name}")), 1, "{name}");
    }
    assert!(server.metric("process_resident_memory_bytes") > 1 << 20);
}
