//! Nodes that join and leave as planned.

use super::*;

#[test]
fn a_new_store_gets_the_missing_copies_and_its_share_of_new_records() {
    let first = node("ingeststore", None, &[]);
    store_lines(&first, &numbered(0..600));
    let second = node("store", Some(&first), &[]);
    wait_until("the old records have two copies", || stored_records(&second) == 600);

    let third = node("store", Some(&first), &[]);
    wait_until("the third store takes records", || {
        first.ingest("mode=bulk", "more\n");
        stored_records(&third) >= 3
    });
}

#[test]
fn an_overloaded_ingester_sends_agents_to_a_new_one() {
    let busy = node("ingeststore", None, &["--ingest.shed-above", "1"]);
    let new = node("ingest", Some(&busy), &[]);
    wait_until_whole(&busy, 2);
    wait_for_status(&busy, |status| {
        busy.ingest("", text_of(&numbered(0..2000)));
        count_in_state(status, "shedding") == 1
    });
    let host = Host::new();
    let _agent = host.follow(busy.fast, &["--file", "a.log", &new.fast.to_string()]);
    let batches_at = |node: &Server| {
        let status = host.wait_for_status(|_| true);
        let targets = status["targets"].as_array().unwrap().clone();
        let target = targets.into_iter().find(|target| target["address"] == node.fast.to_string());
        target.map_or(0, |target| target["batches"].as_u64().unwrap())
    };
    // Without load shedding, the agent would alternate between the two ingesters.
    let (mut at_busy, mut at_new_by_then) = (0, 0);
    wait_until("16 batches in a row go to the new ingester", || {
        busy.ingest("", text_of(&numbered(0..2000)));
        host.append("a.log", "a line\n");
        let (now_at_busy, now_at_new) = (batches_at(&busy), batches_at(&new));
        if std::mem::replace(&mut at_busy, now_at_busy) != now_at_busy {
            at_new_by_then = now_at_new;
        }
        now_at_new >= at_new_by_then + 16
    });
}

#[test]
fn a_stopped_ingester_hands_over_first_and_is_not_missed() {
    let store = node("store", None, &[]);
    let ingester = node("ingest", Some(&store), &["--ingest.segment-flush-age", "1h"]);
    [&store, &ingester].into_iter().for_each(|node| wait_until_whole(node, 2));
    let lines = numbered(0..100);
    ingester.ingest("", text_of(&lines));
    ingester.process.terminate().success();
    assert_eq!(stored_records(&store), 100);
    store.wait_for_complete(&lines);
}

#[test]
fn a_drained_store_leaves_two_copies_behind() {
    let [ingester, first, second, leaving] = cluster(["ingest", "store", "store", "store"], &[]);
    let lines = numbered(0..1200);
    store_lines(&ingester, &lines);
    run(ingester.command("drain").arg(leaving.api.to_string())).success();
    assert_eq!([&first, &second].map(stored_records), [1200, 1200]);
    leaving.process.terminate().success();
    wait_until_whole(&ingester, 3);
    drop(first);
    ingester.wait_for_complete(&lines);
}

#[test]
fn the_only_store_cannot_be_drained() {
    let alone = Server::start();
    alone.ingest("mode=bulk", "a line\n");
    assert_eq!(run(alone.command("drain").arg(alone.api.to_string())).status, Some(1));
    alone.ingest("mode=bulk", "it still stores\n");
}

#[test]
fn a_newcomer_calls_no_answer_complete_before_it_has_heard_of_a_missing_ingester() {
    let store = node("store", None, &[]);
    let ingester = node("ingest", Some(&store), &["--ingest.segment-flush-age", "1h"]);
    // Gossip reports dead nodes one after another, so these nodes, which leave cleanly, delay the
    // news of the missing ingester.
    for _ in 0..4 {
        node("ingest", Some(&store), &[]).process.terminate().success();
    }
    let address = ingester.api.to_string();
    drop(ingester);
    wait_for_status(&store, |status| count_in_state(status, "up") == 1);
    for _ in 0..3 {
        let newcomer = node("ingest", Some(&store), &[]);
        wait_until("it names the missing ingester", || {
            let answer = query_all(&newcomer);
            assert_eq!(answer.status, Some(3));
            answer.stderr.contains(&address)
        });
        newcomer.process.terminate().success();
    }
}
