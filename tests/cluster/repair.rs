//! Copies that are lost or damaged come back.

use super::*;

fn wipe(store: &mut Server) {
    store.process.kill();
    std::fs::remove_dir_all(store.folder("store")).unwrap();
    store.restart();
}

#[test]
fn a_store_is_wiped_and_repaired_and_then_another_and_nothing_is_lost() {
    let [ingester, mut first, mut second, third] =
        cluster(["ingest", "store", "store", "store"], &[]);
    let lines = numbered(0..1200);
    store_lines(&ingester, &lines);
    for (wiped, store) in [&mut first, &mut second].into_iter().enumerate() {
        wipe(store);
        for node in [&ingester, &third] {
            wait_for_status(node, |status| count_in_state(status, "replaced") == wiped + 1);
        }
        eventually(|| {
            Some(run(&mut ingester.command("repair")))
                .filter(|repair| repair.status != Some(0))
                .map_or(Ok(()), |repair| Err(repair.stderr))
        });
        wait_until_whole(&ingester, 4);
    }
    drop(third);
    ingester.wait_for_complete(&lines);
}

#[test]
fn a_repaired_loss_stays_repaired_through_a_pass_that_misses_a_newer_store() {
    let [first, second, lost] = cluster(["ingeststore", "store", "store"], &[]);
    let lines = numbered(0..600);
    store_lines(&first, &lines);
    let wait_until_up = |nodes| {
        for node in [&first, &second] {
            wait_for_status(node, |status| count_in_state(status, "up") == nodes);
        }
    };
    drop(lost);
    wait_until_up(2);
    run(&mut first.command("repair")).success();
    wait_until_whole(&first, 2);

    // This store dies before it has run a repair pass of its own.
    let mut newer = node("store", Some(&first), &[]);
    wait_until_up(3);
    newer.process.kill();
    wait_until_up(2);
    let repair = run(&mut first.command("repair"));
    assert!(repair.stderr.contains("only on missing stores"), "{}", repair.stderr);
    newer.restart();
    wait_until_up(3);

    drop(second);
    wait_for_status(&first, |status| count_in_state(status, "up") == 2);
    first.wait_for_complete(&lines);
}

#[test]
fn a_store_that_stays_away_has_its_copies_made_anew_unasked() {
    let [first, second, third] = cluster(["ingeststore"; 3], &["--store.repair-after", "1s"]);
    store_lines(&third, &numbered(0..600));
    drop(third);
    wait_until("both that are left have it all", || {
        [&first, &second].iter().all(|node| stored_records(node) >= 600)
    });
    assert_eq!(run(first.command("query").args(["--all", "-c"])).text(), "600\n");
}

#[test]
fn repair_replaces_a_damaged_segment_and_a_search_queues_a_missing_copy() {
    let [first, mut second] = cluster(["ingeststore"; 2], &[]);
    let lines = service_log(9, 600);
    store_lines(&first, &lines);
    let segments = files_in(&second.folder("store"), "seg");
    let whole = std::fs::read(&segments[0]).unwrap();
    flip_byte(&segments[0], 40);
    assert!(run(&mut first.command("repair")).success().stderr.contains("replaced 1 damaged"));
    assert_eq!(std::fs::read(&segments[0]).unwrap(), whole);

    second.process.kill();
    std::fs::remove_file(&segments[1]).unwrap();
    second.restart();
    wait_until("a search has brought the copy back", || {
        query_all(&first).lines() == lines && segments[1].exists()
    });
}

#[test]
fn a_damaged_segment_comes_back_from_copies_that_were_compacted_differently() {
    let first = node("ingeststore", None, &["--store.settle-after", "0s"]);
    let mut second = node("store", Some(&first), &[]);
    wait_until_whole(&first, 2);
    let lines = service_log(9, 600);
    store_lines(&first, &lines);
    wait_until("the first has compacted", || first.metric("oklog_store_unsettled_segments") == 0);
    let segments = files_in(&second.folder("store"), "seg");
    second.process.kill();
    flip_byte(&segments[0], 40);
    std::fs::write(&segments[1], "no trailer").unwrap();
    second.restart();
    wait_for_status(&first, |status| count_in_state(status, "up") == 2);
    eventually(|| {
        Some(run(&mut first.command("repair")))
            .filter(|repair| repair.status != Some(0))
            .map_or(Ok(()), |repair| Err(repair.stderr))
    });
    drop(first);
    eventually(|| compare(&query_all(&second).lines(), &lines));
    assert!(!segments[0].exists() && !segments[1].exists());
}
