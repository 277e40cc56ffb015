//! Puts a node through a day's work, on a folder with a file that may hold anything.

use std::sync::Arc;
use std::time::Duration;

use oklog_common::api::Breakdown;
use oklog_common::disk::Disk;
use oklog_common::query::{Page, Query, Take};
use oklog_common::time::Clock;
use oklog_segment::Arrival;
use oklog_testkit::PowerDisk;
use xxhash_rust::xxh3::xxh3_64;

use super::batches::{Sender, records_in};
use super::{SMALL, TestClock, TestNode};
use crate::engine::scan::Criteria;

/// Writing segments takes far longer than all the rest.
const COMPACTS_ONE_IN: u64 = 8;

/// Of the last search, for everything.
pub(crate) struct Outcome {
    pub is_complete: bool,
    /// All that the node took in after it started.
    pub has_new_records: bool,
}

/// On a disk in memory. `path` is within the data folder.
pub(crate) fn node_with_file(path: &str, content: &[u8], clock: Arc<TestClock>) -> TestNode {
    let disk = Arc::new(PowerDisk::default());
    TestNode::with_settings(disk.clone(), clock, |settings| {
        let path = settings.store.path.with_file_name(path);
        disk.create(&path).unwrap().write_all_at(content, 0).unwrap();
    })
}

pub(crate) fn use_with_file(path: &str, content: &[u8]) -> Outcome {
    let clock = TestClock::new();
    let node = node_with_file(path, content, clock.clone());
    let frame = Sender::new(2).batch(12, 0..1000, clock.now());
    node.append(&frame);
    search_in_every_way(&node, &*clock);
    clock.pass(Duration::from_secs(7200));
    node.store.retention_pass();
    if xxh3_64(content).is_multiple_of(COMPACTS_ONE_IN) {
        node.store_all(SMALL);
        let is_done = |_| !node.compactor().step().unwrap_or(false);
        assert!((0..20).any(is_done), "compaction never ends");
    }

    let mut found = Vec::new();
    let summary = node.search().records(&criteria(""), Page::default(), &mut found);
    let is_found = |id| found.iter().any(|record| record.id == id);
    Outcome {
        is_complete: summary.complete,
        has_new_records: records_in(&frame).iter().all(|record| is_found(record.id)),
    }
}

fn criteria(text: &str) -> Arc<Criteria> {
    let mut query = Query::default();
    text.clone_into(&mut query.patterns.main);
    Criteria::new(&query, &[]).unwrap()
}

fn search_in_every_way(node: &TestNode, clock: &dyn Clock) {
    for criteria in ["", "usual trace"].map(criteria) {
        node.search().records(&criteria, Page::new(Take::Newest(30), 1), &mut Vec::new());
        node.search().statistics(&criteria, Breakdown::default(), clock.now(), None);
    }
    node.search().streams(&criteria(""));
    node.search().list_batches(Arrival::default()..Arrival::first_at(clock.now().just_after()));
}
