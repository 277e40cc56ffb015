//! Tests the archive with stores that know nothing of each other, and use one folder as their
//! bucket.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::time::Clock;

use super::Archive;
use super::bucket::ObjectRange;
use super::name::ObjectName;
use crate::base::settings::{ArchiveSettings, ServerSettings, StreamAge};
use crate::testing::{CrashDisk, SMALL, Sender, TestClock, TestNode, records_in};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);

fn store(
    bucket: &Path,
    clock: &Arc<TestClock>,
    change: impl FnOnce(&mut ServerSettings),
) -> TestNode {
    TestNode::with_settings(Arc::new(CrashDisk::new()), clock.clone(), |settings| {
        let mut archive = ArchiveSettings::new(bucket.to_str().unwrap());
        archive.keep_local = HOUR;
        settings.archive = Some(archive);
        change(settings);
    })
}

fn archive(node: &TestNode) -> &Archive {
    node.archive.as_ref().unwrap()
}

fn run_rounds(stores: &[TestNode], clock: &TestClock) {
    for _ in 0..8 {
        clock.pass(20 * MINUTE);
        for node in stores {
            node.compact_all();
            archive(node).poll_once(&[]).unwrap();
        }
    }
}

fn archived_records(node: &TestNode) -> usize {
    archive(node).refresh().unwrap();
    archive(node)
        .listing()
        .objects
        .iter()
        .map(|object| object.segment.trailer.records as usize)
        .sum()
}

#[test]
fn stores_that_race_and_tidy_on_stale_listings_leave_one_copy_and_never_none() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _context = runtime.enter();
    let mut repeats = 0;
    for seed in 0..12 {
        let (bucket, clock, mut sender) =
            (tempfile::tempdir().unwrap(), TestClock::new(), Sender::new(seed));
        let stores = [0; 3].map(|_| store(bucket.path(), &clock, |_| {}));
        let (mut model, mut frames) = (BTreeMap::new(), Vec::new());
        for _ in 0..3 {
            frames.extend((0..5).map(|_| sender.batch(10, 0..1000, clock.now())));
            for frame in frames.iter().rev().take(7) {
                model.extend(records_in(frame).into_iter().map(|record| (record.id, record)));
                (0..2).for_each(|_| sender.rng.choice(&stores).unwrap().append(frame));
                clock.pass(Duration::from_millis(sender.rng.u64(..2)));
            }
            stores.iter().for_each(|node| node.store_all(SMALL));
            clock.pass(HOUR + 5 * MINUTE);
            stores.iter().for_each(TestNode::compact_all);
        }
        // Each store uploads all of its segments, as if it had found the bucket empty.
        for node in &stores {
            for segment in &node.store.snapshot().segments {
                let name = ObjectName::new(segment.trailer.arrivals.from, node.id());
                archive(node).bucket.upload(&name.key(), &*segment.open_file().unwrap()).unwrap();
            }
        }
        let (reader, expected): (_, Vec<_>) =
            (store(bucket.path(), &clock, |_| {}), model.into_values().collect());
        repeats += archived_records(&reader) - expected.len();
        for _ in 0..40 {
            let node = archive(sender.rng.choice(&stores).unwrap());
            match sender.rng.u8(..3) {
                0 => node.refresh().unwrap(),
                // Tidying may fail, because an object in the store's stale listing may be gone.
                _ => _ = node.tidy(&[]),
            }
            clock.pass(sender.rng.u32(..8) * MINUTE);
            archive(&reader).refresh().unwrap();
            assert_eq!(reader.find(""), expected, "seed {seed}");
        }
        run_rounds(&stores, &clock);
        assert_eq!(archived_records(&reader), expected.len(), "seed {seed}");
        for node in &stores {
            assert_eq!(
                (node.store.snapshot().segments.len(), node.find("")),
                (0, expected.clone())
            );
        }
    }
    assert!(repeats > 1000);
}

#[test]
fn a_store_uploads_only_what_is_missing_and_ages_apply_in_the_archive_too() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _context = runtime.enter();
    let (bucket, clock, mut sender) =
        (tempfile::tempdir().unwrap(), TestClock::new(), Sender::new(1));
    let stores = [0; 2].map(|_| {
        store(bucket.path(), &clock, |settings| {
            settings.retention.age = Some(20 * HOUR);
            settings
                .retention
                .stream_ages
                .push(StreamAge { streams: "brief".into(), age: 10 * HOUR });
            settings.store.purge_after = Duration::ZERO;
        })
    });
    let frames = [0; 3].map(|_| sender.batch(30, 0..1000, clock.now()));
    for (node, frames) in stores.iter().zip(frames.windows(2)) {
        frames.iter().for_each(|frame| node.append(frame));
        node.store_all(SMALL);
        clock.pass(MINUTE);
    }
    run_rounds(&stores, &clock);
    let uploaded: u64 =
        stores.iter().map(|node| node.environment.metrics.archive_uploaded_bytes.get()).sum();
    assert_eq!(archived_records(&stores[0]), 90);
    assert_eq!(uploaded, stores[0].environment.metrics.archive_bytes.get() as u64);

    let usual = stores[0].find("usual");
    clock.pass(8 * HOUR);
    assert_eq!(stores[0].find(""), usual);
    run_rounds(&stores, &clock);
    assert_eq!(archived_records(&stores[0]), usual.len());
    clock.pass(8 * HOUR);
    run_rounds(&stores, &clock);
    assert_eq!(archived_records(&stores[0]), 0);
}

#[test]
fn what_was_read_of_an_object_is_kept_until_a_listing_lacks_it() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let _context = runtime.enter();
    let folder = tempfile::tempdir().unwrap();
    let node = store(folder.path(), &TestClock::new(), |_| {});
    let (bucket, keys) = (&archive(&node).bucket, ["a/stays", "a/goes", "b/goes"]);
    let read =
        |key: &str| bucket.read(&[ObjectRange { key: Arc::new(key.into()), range: 0..1 }]).is_ok();
    for key in keys {
        let path = folder.path().join(key);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, "text").unwrap();
        assert!(read(key));
        if key.ends_with("goes") {
            std::fs::remove_file(path).unwrap();
        }
    }
    bucket.list("a").unwrap();
    assert_eq!(keys.map(read), [true, false, true]);
    assert_eq!(node.environment.metrics.archive_reads.get(), 4);
}
