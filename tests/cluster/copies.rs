//! How many copies there are: after repairs, drains and evictions.

use oklog_common::frame::BatchBuilder;
use oklog_common::id::Counter;
use oklog_common::source::Source;
use oklog_common::time::{Clock, SystemClock};

use super::*;

fn copies_in(stores: &[&Server]) -> u64 {
    stores.iter().map(|store| stored_records(store)).sum()
}

fn wait_until_compacted(stores: &[&Server]) {
    wait_until("compaction is done", || {
        stores.iter().all(|store| store.metric("oklog_store_unsettled_segments") == 0)
    });
}

/// An ingester, a store that holds all of the lines, and one that has evicted most.
fn with_an_evicting_store(lines: &[String], flags: &[&str]) -> [Server; 3] {
    let ingester = node("ingest", None, &[]);
    let large = node("store", Some(&ingester), flags);
    let small = node("store", Some(&ingester), &[&["--store.max-size", "60KB"], flags].concat());
    [&ingester, &large, &small].iter().for_each(|node| wait_until_whole(node, 3));
    store_lines(&ingester, lines);
    wait_until("the small store has evicted", || stored_records(&small) < lines.len() as u64);
    [ingester, large, small]
}

#[test]
fn a_drain_fails_while_the_other_store_has_no_room_and_hands_everything_over_once_it_has() {
    let lines = service_log(3, 3000);
    let [ingester, mut large, mut small] = with_an_evicting_store(&lines, &[]);
    let drain = || run(ingester.command("drain").arg(large.api.to_string()));
    let refused = drain();
    assert_eq!(refused.status, Some(1), "{}", refused.stderr);
    assert!(refused.stderr.contains("--store.max-size"), "{}", refused.stderr);
    wait_for_honest_answer(&ingester, &lines);

    small.restart_with(&["store"]);
    wait_until_whole(&large, 3);
    drain().success();
    large.process.stop();
    wait_for_honest_answer(&ingester, &lines);
}

#[test]
fn a_dead_store_is_not_written_off_on_the_word_of_one_that_evicted() {
    let lines = service_log(3, 3000);
    let [ingester, large, small] = with_an_evicting_store(&lines, &[]);
    let third = node("store", Some(&ingester), &[]);
    wait_for_status(&third, |status| count_in_state(status, "up") == 4);
    drop(large);
    for node in [&ingester, &small, &third] {
        wait_for_status(node, |status| count_in_state(status, "down") == 1);
    }
    let repair = run(&mut ingester.command("repair"));
    // A repair pass may have given the new store its copies just in time, but the cluster cannot
    // prove that.
    assert!(repair.stderr.contains("only on missing stores"), "{}", repair.stderr);
    assert_eq!(query_all(&ingester).status, Some(3));
}

#[test]
fn forgetting_one_store_while_another_is_down_leaves_answers_partial() {
    let [ingester, forgotten, mut down] = cluster(["ingest", "store", "store"], &[]);
    let lines = numbered(0..600);
    store_lines(&ingester, &lines);
    let _others = [(); 2].map(|()| node("store", Some(&ingester), &[]));
    wait_until_whole(&ingester, 5);
    let address = forgotten.api.to_string();
    drop(forgotten);
    down.process.kill();
    wait_for_status(&ingester, |status| count_in_state(status, "down") == 2);
    run(ingester.command("forget").arg(address)).success();
    wait_for_status(&ingester, |status| count_in_state(status, "down") == 1);
    assert_eq!(query_all(&ingester).status, Some(3));
    down.restart();
    wait_for_honest_answer(&ingester, &lines);
}

#[test]
fn repair_of_compacted_stores_copies_nothing_when_healthy_and_only_what_is_short_after_a_loss() {
    let flags = ["--store.settle-after", "500ms", "--store.repair-after", "1s"];
    let [first, second, third, lost] = cluster(["ingeststore", "store", "store", "store"], &flags);
    let lines = service_log(7, 2400);
    lines.chunks(100).for_each(|chunk| _ = first.ingest("mode=bulk", text_of(chunk)));
    let stores = [&first, &second, &third, &lost];
    wait_until_compacted(&stores);
    let repair = run(&mut first.command("repair")).success();
    assert_eq!(repair.stderr.matches("made 0 copies").count(), 4, "{}", repair.stderr);
    assert_eq!(copies_in(&stores), 4800);

    drop(lost);
    wait_until_whole(&first, 3);
    let stores = [&first, &second, &third];
    assert_eq!(copies_in(&stores), 4800);
    assert!(
        stores.iter().all(|store| store.metric("oklog_repair_spare_records_removed_total") == 0)
    );
    drop(third);
    wait_for_honest_answer(&first, &lines);
}

#[test]
fn the_spares_that_a_returning_store_brings_are_removed_unasked() {
    let flags = ["--store.settle-after", "500ms", "--store.repair-after", "1s"];
    let [first, second, mut third] = cluster(["ingeststore", "store", "store"], &flags);
    let lines = service_log(8, 1800);
    lines.chunks(100).for_each(|chunk| _ = first.ingest("mode=bulk", text_of(chunk)));
    wait_until_compacted(&[&first, &second, &third]);
    third.process.stop();
    wait_until("the two that are left have it all", || copies_in(&[&first, &second]) == 3600);

    third.restart();
    wait_until("there are two copies again", || {
        assert_whole_or_partial(&second, &lines);
        copies_in(&[&first, &second, &third]) == 3600
    });
    wait_until_whole(&first, 3);
    drop(second);
    wait_for_honest_answer(&first, &lines);
}

#[test]
fn a_batch_that_arrived_again_in_a_later_window_ends_with_two_copies() {
    let flags = ["--store.window", "1s", "--store.settle-after", "200ms"];
    let ingester = node("ingest", None, &flags[..2]);
    let [first, second] = [(); 2].map(|()| node("store", Some(&ingester), &flags));
    // Wait for gossip. A store that has not heard of the other store would keep the only copy, and
    // repair could then put the second copy anywhere.
    [&ingester, &first, &second].into_iter().for_each(|node| wait_until_whole(node, 3));
    let mut batch = BatchBuilder::default();
    let (source, now) = (Source::new("app".parse().unwrap(), []).unwrap(), SystemClock.now());
    batch.push(now, &source.into(), b"sent twice", false);
    let frame = batch.seal(Counter::new(1), now).unwrap();
    let send = || {
        let request = ingester.request("POST", "/v1/batches").header("oklog-mode", "bulk");
        assert_eq!(answer(request.body(frame.bytes().to_vec())).0, 200);
    };
    send();
    let next_window = (SystemClock.now().get() / 1000 + 1) * 1000;
    let [third, fourth] = [(); 2].map(|()| node("store", Some(&ingester), &flags));
    let stores = [&first, &second, &third, &fourth];
    stores.into_iter().for_each(|store| wait_until_whole(store, 5));
    wait_until("the next window has begun", || SystemClock.now().get() >= next_window);
    wait_until("a store that lacked the batch has it", || {
        send();
        copies_in(&[&third, &fourth]) > 0
    });

    wait_until("only the first copies are left", || {
        run(&mut ingester.command("repair"));
        stores.map(stored_records) == [1, 1, 0, 0]
    });
    assert_eq!(ingester.lines(), ["sent twice"]);
}

#[test]
fn repair_does_not_replace_a_copy_that_a_store_has_offloaded_to_the_archive() {
    let bucket = tempfile::tempdir().unwrap();
    let keeping = |time| [archiving(&bucket), vec!["--archive-keep-local", time]].concat();
    let [first, second] = cluster(["ingeststore", "store"], &keeping("1h"));
    let lines = numbered(0..600);
    store_lines(&first, &lines[..300]);
    let brief = node("store", Some(&first), &keeping("1s"));
    let nodes = [&first, &second, &brief];
    nodes.iter().for_each(|node| wait_until_whole(node, 3));
    store_lines(&first, &lines[300..]);
    wait_until("all is archived, and one store has let go of it", || {
        let waiting = |node: &&Server| node.metric("oklog_archive_waiting_segments");
        stored_records(&brief) == 0 && nodes.iter().map(waiting).sum::<u64>() == 0
    });
    let before = nodes.map(stored_records);
    run(&mut first.command("repair")).success();
    assert_eq!(nodes.map(stored_records), before);
    first.wait_for_complete(&lines);
}
