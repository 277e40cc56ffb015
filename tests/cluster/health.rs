//! What monitors and peers can learn of a node.

use super::*;

#[test]
fn a_store_that_cannot_write_shows_in_status_readiness_and_metrics_until_it_can() {
    let [ingester, store] = cluster(["ingest", "store"], &[]);
    let get = |route| answer(store.request("GET", route));
    assert_eq!(get("/ready"), (200, "OK\n".to_owned()));
    // Move the folder away, because permissions would not stop a test that runs as root.
    std::fs::rename(store.folder("store"), store.folder("away")).unwrap();
    ingester.ingest("", "a line\n");
    wait_for_status(&ingester, |status| status["problems"].to_string().contains("cannot write"));
    assert_eq!(get("/ready"), (503, "its store cannot write\n".to_owned()));
    assert_eq!((get("/health").0, store.metric("oklog_store_unwritable")), (200, 1));
    assert_eq!(run(ingester.command("status").arg("--check")).status, Some(1));

    std::fs::rename(store.folder("away"), store.folder("store")).unwrap();
    ingester.wait_until_stored();
    wait_until_whole(&ingester, 2);
    assert_eq!((get("/ready").0, store.metric("oklog_store_unwritable")), (200, 0));
    assert_eq!(ingester.lines(), ["a line"]);
}

#[test]
fn nodes_learn_each_others_abilities_and_refuse_what_they_do_not_understand() {
    let [first, second] = cluster(["ingest", "store"], &[]);
    wait_for_status(&first, |status| {
        status["nodes"].as_array().unwrap().iter().all(|node| {
            node["version"] == env!("CARGO_PKG_VERSION")
                && node["abilities"].to_string().contains("early-problems")
        })
    });
    let ask = |ability| {
        let request = second.request("GET", &format!("/node/_notes?must={ability}"));
        answer(request.header("oklog-cluster", "oklog"))
    };
    assert_eq!(ask("early-problems").0, 200);
    let (code, text) = ask("time-travel");
    assert!(code == 501 && text.contains("time-travel"), "{code} {text}");
}
