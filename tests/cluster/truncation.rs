//! Truncations reach every node.

use super::*;

#[test]
fn a_store_that_was_down_hides_and_erases_the_records_and_repair_brings_none_back() {
    let flags = ["--store.settle-after", "100ms"];
    let ingester = node("ingest", None, &[]);
    let mut stores = [0; 3].map(|_| node("store", Some(&ingester), &flags));
    stores.iter().chain([&ingester]).for_each(|node| wait_until_whole(node, 4));
    for _ in 0..6 {
        ingester.ingest("stream=old&mode=bulk", text_of(&numbered(0..50)));
    }
    let kept = numbered(50..60);
    store_lines(&ingester, &kept);
    let list = run(stores[1].command("streams").args(["list", "old", "-o", "json"]))
        .success()
        .json_lines();
    assert_eq!(
        [&list[0]["streams"][0]["records"], &list[0]["streams"][0]["bytes"]],
        [300, 300 * 13]
    );

    stores[0].process.kill();
    run(ingester.command("streams").args(["delete", "old", "--yes"])).success();
    assert_eq!(query_all(&stores[1]).lines(), kept);
    stores[0].restart();
    assert!(query_all(&stores[0]).lines().iter().all(|line| kept.contains(line)));
    stores.iter().for_each(|node| wait_until_whole(node, 4));
    run(&mut ingester.command("repair")).success();
    wait_until("the bytes are gone", || stores.iter().map(stored_records).sum::<u64>() <= 30);
    stores[0].wait_for_complete(&kept);

    stores[1].process.kill();
    stores[2].process.kill();
    let refusal = run(ingester.command("streams").args(["delete", "other", "--yes"]));
    assert!(
        refusal.status == Some(1) && refusal.stderr.contains("1 of the 2 stores"),
        "{}",
        refusal.stderr
    );
}

#[test]
fn a_search_takes_the_truncation_to_a_node_that_was_cut_off() {
    let [ingester, first, second, cut_off] = cluster(["ingest", "store", "store", "store"], &[]);
    store_lines(&ingester, &numbered(0..60));
    cut_off.process.pause();
    wait_for_status(&ingester, |status| count_in_state(status, "down") == 1);
    run(ingester.command("streams").args(["delete", "default", "--yes"])).success();
    cut_off.process.signal(rustix::process::Signal::CONT);
    for node in [&cut_off, &first, &second] {
        wait_until("an answer is complete", || {
            let answer = query_all(node);
            assert!(answer.status != Some(0) || answer.stdout.is_empty(), "{}", answer.text());
            answer.status == Some(0)
        });
    }
}
