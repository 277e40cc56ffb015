//! Ingests, stores and compacts, with a fault at each change to the disk in turn, and then a power cut.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::api::Mode;
use oklog_common::id::RecordId;
use oklog_common::record::Record;
use oklog_common::time::Clock;
use oklog_testkit::{Fault, PowerDisk};

use super::batches::{Sender, records_in};
use super::{SMALL, TestClock, TestNode};
use crate::state::folders::Folders;

#[derive(Default)]
struct Sent {
    all: BTreeMap<RecordId, Record>,
    acknowledged: Vec<RecordId>,
}

async fn work(node: &TestNode, clock: &TestClock, sent: &mut Sent) {
    let (mut sender, mut awaiting_store) = (Sender::new(1), Vec::new());
    for round in 0..3 {
        for mode in [Mode::Durable, Mode::Fast, Mode::Bulk, Mode::Durable] {
            let frame = sender.batch(12, 0..1000, clock.now());
            let ids: Vec<_> = records_in(&frame).iter().map(|record| record.id).collect();
            sent.all.extend(records_in(&frame).into_iter().map(|record| (record.id, record)));
            match (node.ingester.append(&frame, mode), mode) {
                (Ok(receipt), Mode::Durable) => sent
                    .acknowledged
                    .extend(receipt.wait().await.into_iter().flat_map(|()| ids.clone())),
                (Ok(receipt), Mode::Bulk) => awaiting_store.push((receipt, ids)),
                _ => {}
            }
        }
        if round < 2 && node.try_store_all(SMALL).is_ok() {
            for (receipt, ids) in awaiting_store.drain(..) {
                sent.acknowledged
                    .extend(receipt.wait().await.into_iter().flat_map(|()| ids.clone()));
            }
        }
    }
    clock.pass(Duration::from_secs(7200));
    while node.compactor().step().unwrap_or(false) {}
}

#[tokio::test]
async fn durable_and_bulk_records_survive_a_fault_at_any_change_and_another_in_the_recovery() {
    for fault in Fault::ALL {
        for changes in 0.. {
            let (disk, clock, mut sent) = (PowerDisk::default(), TestClock::new(), Sent::default());
            let node = TestNode::with(Arc::new(disk.clone()), clock.clone());
            disk.plan(fault, changes);
            work(&node, &clock, &mut sent).await;
            if !disk.has_struck() {
                assert!(changes > 60 && sent.acknowledged.len() == 96, "{changes}");
                break;
            }
            disk.plan(Fault::PowerCut, 0);
            let (settings, environment) = (node.settings.clone(), node.environment.clone());
            let node = node.reopen_after(|_| {
                let mut rng = fastrand::Rng::with_seed(changes.into());
                disk.restart(&mut rng);
                disk.plan(rng.choice(Fault::ALL).unwrap(), rng.u32(..24));
                let ingester = Folders::open(&settings, &environment)
                    .ok()
                    .and_then(|folders| folders.ingester);
                ingester.iter().for_each(|ingester| ingester.close());
                disk.restart(&mut rng);
            });
            for _ in 0..2 {
                let found: BTreeMap<_, _> =
                    node.find("").into_iter().map(|record| (record.id, record)).collect();
                assert!(
                    sent.acknowledged.iter().all(|id| found.contains_key(id)),
                    "{fault:?} at {changes} lost records"
                );
                assert!(
                    found.iter().all(|(id, record)| sent.all.get(id) == Some(record)),
                    "{fault:?} at {changes}"
                );
                node.store_all(SMALL);
                clock.pass(Duration::from_secs(7200));
                node.compact_all();
            }
        }
    }
}
