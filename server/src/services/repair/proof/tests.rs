//! Tests which copies a store proves, and that removing spares leaves enough copies.

use oklog_common::disk::RealDisk;
use oklog_common::frame::Frame;
use oklog_common::time::Clock;
use oklog_segment::BatchRow;

use super::*;
use crate::services::repair::inventory::Inventory;
use crate::testing::{SMALL, Sender, TestClock, TestNode};

fn store_with(clock: &Arc<TestClock>) -> TestNode {
    TestNode::with(Arc::new(RealDisk), Arc::clone(clock) as Arc<dyn Clock>)
}

fn keep(node: &TestNode, frame: &Frame) {
    node.append(frame);
    node.store_all(SMALL);
}

/// Returns, for each batch that `asker` holds in `arrivals`, whether `other` proves a copy of it.
fn ask(asker: &TestNode, other: &TestNode, reason: ProofReason, arrivals: TimeSpan) -> Vec<bool> {
    let (catalog, erasure_visibility) = (asker.catalog(), asker.store.erasure_visibility());
    let held = |segment| held_batches(segment, &erasure_visibility).unwrap().unwrap();
    let segments = Inventory::whole_segments(&catalog, arrivals).map(held).collect();
    let challenge = Challenge { asker: asker.id(), reason, arrivals, segments };
    Challenge::from_bytes(&challenge.to_bytes()).unwrap().verdicts(&other.store, other.id())
}

#[test]
fn a_row_without_its_records_proves_nothing() {
    let clock = TestClock::new();
    let (noted, whole) = (store_with(&clock), store_with(&clock));
    let frame = Sender::new(1).batch(50, 0..1000, clock.now());
    keep(&noted, &frame);
    // The batch is sent again in the next window, where compaction then keeps only its row.
    clock.pass(RANK_PERIOD);
    let second_window = TimeSpan::at(clock.now());
    [&noted, &whole].into_iter().for_each(|node| keep(node, &frame));
    assert_eq!(ask(&whole, &noted, ProofReason::Drain, second_window), [true]);
    clock.pass(2 * RANK_PERIOD);
    noted.compact_all();

    let [listed, wanted] =
        [&noted, &whole].map(|node| Inventory::of_store(&node.store, second_window));
    assert!(listed.covers(&wanted));
    assert_eq!(ask(&whole, &noted, ProofReason::Drain, second_window), [false]);
}

#[test]
fn a_damaged_or_brand_new_copy_proves_no_spare() {
    let clock = TestClock::new();
    let (earlier, later) = (store_with(&clock), store_with(&clock));
    let frame = Sender::new(2).batch(50, 0..1000, clock.now());
    keep(&earlier, &frame);
    clock.pass(Duration::from_secs(1));
    keep(&later, &frame);
    let is_spare = || ask(&later, &earlier, ProofReason::Spares, TimeSpan::ALL);
    assert_eq!(is_spare(), [false]);
    clock.pass(LEAST_AGE);
    assert_eq!(is_spare(), [true]);
    assert_eq!(ask(&earlier, &later, ProofReason::Spares, TimeSpan::ALL), [false]);

    let path = &earlier.catalog().segments[0].path.clone();
    let mut bytes = std::fs::read(path).unwrap();
    bytes[40] ^= 1;
    std::fs::write(path, bytes).unwrap();
    assert_eq!(is_spare(), [false]);
}

/// In this model each store asks the stores that it can reach, all see the state from before any
/// removal, and all then remove their spares at once.
#[test]
fn stores_that_remove_spares_at_once_leave_enough_copies_and_the_earliest_arrival() {
    let mut rng = fastrand::Rng::with_seed(3);
    for _ in 0..2000 {
        let (wanted, is_partitioned) = (rng.usize(1..4), rng.bool());
        let copy = |_| {
            let mut row = BatchRow::default();
            row.arrival.sequence = rng.u64(..2);
            (NodeId::from_bits(rng.u64(..)), row)
        };
        let copies: Vec<_> = (0..6).map(copy).collect();
        let mut stays = |&&(asker, own): &&(NodeId, BatchRow)| {
            let reached = copies.iter().filter(|_| !is_partitioned || rng.bool());
            reached.filter(|(store, row)| ranks_before(row, *store, &own, asker)).count() < wanted
        };
        let left: Vec<_> = copies.iter().filter(&mut stays).collect();
        assert!(left.len() == wanted || (is_partitioned && left.len() > wanted));
        let earliest = copies.iter().map(|(_, row)| row.arrival).min();
        assert_eq!(left.iter().map(|(_, row)| row.arrival).min(), earliest);
    }
}
