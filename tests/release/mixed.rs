//! In a mixed cluster, a node of this build does the work that a released node cannot do.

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
