//! `oklog searches`, and how the server treats costly searches.

use serde_json::Value;

use crate::support::*;

fn running(server: &Server) -> Vec<Value> {
    let list =
        run(server.command("searches").args(["-o", "json"])).success().json_lines().remove(0);
    list["searches"].as_array().unwrap().clone()
}

#[test]
fn a_tail_is_listed_with_its_cost_and_its_user_is_told_who_ended_it() {
    let server = Server::start();
    let tail = Running::start(
        server.command("stream").args(["\u{1b}[2J", "--stream", "app"]).args(["--not", "x"]),
    );
    let reader = Host::new();
    let reader = (Running::start(&mut server.reader(&reader.path("cursor"), &[])), reader);
    wait_until("both are charged", || {
        server.ingest("stream=app", text_of(&service_log(1, 2000)));
        running(&server).iter().filter(|search| search["cpu_ms"].as_u64() > Some(0)).count() == 2
    });
    let table = run(&mut server.command("searches")).success().text();
    assert!(table.contains(r"\x1b[2J") && table.contains("reader"), "{table}");

    for search in running(&server) {
        run(server.command("searches").args(["--cancel", search["id"].as_str().unwrap()]))
            .success();
    }
    for ended in [tail.wait(), reader.0.wait()] {
        assert!(
            ended.status == Some(1) && ended.stderr.contains("an administrator ended it"),
            "{}",
            ended.stderr
        );
    }
    assert_eq!(running(&server), [""; 0]);
    assert_eq!(run(server.command("searches").args(["--cancel", "0"])).status, Some(2));
}

#[test]
fn while_ingest_is_behind_the_costliest_is_paused_and_then_cancelled_and_cheap_ones_go_on() {
    let server = Server::with(&[
        "ingeststore",
        "--ingest.segment-flush-age",
        "50ms",
        "--search.pause-at-lag",
        "0s",
        "--search.cancel-after",
        "2s",
    ]);
    let mut costly = Running::start(server.command("stream").args(["-o", "json"]));
    let mut cheap = Running::start(server.command("stream").args(["--stream", "quiet", "-v"]));
    cheap.wait_for_log("following");
    let text = text_of(&numbered(0..20_000));
    wait_until("it has been ended", || {
        server.ingest("", &*text);
        !costly.is_running()
    });
    let ended = costly.wait();
    assert!(
        ended.status == Some(1) && ended.stderr.contains("ingest was behind"),
        "{}",
        ended.stderr
    );
    assert!(server.metric("oklog_search_paused_total") > 0);

    server.ingest("stream=quiet", "still here\n");
    assert_eq!(server.query(&["--stream", "quiet"]).lines(), ["still here"]);
    eventually(|| compare(&cheap.output_lines(), &["still here"]));
    assert!(cheap.is_running());
}
