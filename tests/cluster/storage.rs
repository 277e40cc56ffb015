//! Eviction and the archive among several stores.

use super::*;
use crate::support::archiving;

#[test]
fn repair_sends_nothing_back_to_a_store_that_evicted_it_and_the_loss_of_the_other_is_partial() {
    let ingester = node("ingest", None, &[]);
    let large = node("store", Some(&ingester), &[]);
    let small = node("store", Some(&ingester), &["--store.max-size", "60KB"]);
    [&ingester, &large, &small].iter().for_each(|node| wait_until_whole(node, 3));
    let lines = service_log(3, 3000);
    store_lines(&ingester, &lines);
    wait_for_status(&ingester, |status| {
        status["problems"].to_string().contains("--store.max-size")
    });

    let repair = run(&mut ingester.command("repair")).success();
    assert_eq!(repair.stderr.matches("made 0 copies").count(), 2, "{}", repair.stderr);
    ingester.wait_for_complete(&lines);
    drop(large);
    wait_until("the answer says that it is partial", || query_all(&ingester).status == Some(3));
}

#[test]
fn stores_share_the_archive_and_any_one_can_serve_all_of_it() {
    let bucket = tempfile::tempdir().unwrap();
    let flags = [archiving(&bucket), vec!["--archive-keep-local", "1s"]].concat();
    let ingester = node("ingest", None, &flags[..2]);
    let [first, second] = [0; 2].map(|_| node("store", Some(&ingester), &flags));
    [&ingester, &first, &second].iter().for_each(|node| wait_until_whole(node, 3));
    let lines = service_log(4, 1200);
    store_lines(&ingester, &lines);
    wait_until("it has left both disks", || {
        let answer = query_all(&ingester);
        assert!(
            answer.status == Some(3) || answer.lines() == lines,
            "a complete answer lacks records"
        );
        stored_records(&first) + stored_records(&second) == 0
    });
    ingester.wait_for_complete(&lines);
    drop(first);
    ingester.wait_for_complete(&lines);
}
