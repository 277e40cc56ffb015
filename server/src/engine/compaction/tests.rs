//! Checks a store that compacts, expires and crashes against a model, which is a sorted map.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::frame::Frame;
use oklog_common::id::RecordId;
use oklog_common::record::Record;
use oklog_common::source::StreamName;
use oklog_common::streams::Target;
use oklog_common::time::{Clock, UnixMillis};

use crate::base::settings::{ServerSettings, StreamAge};
use crate::base::visibility::{Tombstone, Tombstones};
use crate::testing::{CrashDisk, SMALL, Sender, TestClock, TestNode, records_in};

const MINUTE: Duration = Duration::from_secs(60);
const HOUR: Duration = Duration::from_secs(3600);
const USUAL_AGE: Duration = Duration::from_secs(8 * 3600);
const BRIEF_AGE: Duration = Duration::from_secs(2 * 3600);
const TEN_YEARS: std::ops::Range<u64> = 1_400_000_000_000..1_715_000_000_000;

struct Sent {
    record: Record,
    first_arrival: UnixMillis,
    last_arrival: UnixMillis,
}

struct World {
    node: TestNode,
    clock: Arc<TestClock>,
    disk: CrashDisk,
    sender: Sender,
    frames: Vec<Frame>,
    model: BTreeMap<RecordId, Sent>,
}

impl World {
    fn new(seed: u64, change: impl FnOnce(&mut ServerSettings)) -> Self {
        let (clock, disk) = (TestClock::new(), CrashDisk::new());
        let node = TestNode::with_settings(Arc::new(disk.clone()), clock.clone(), |settings| {
            settings.retention.age = Some(USUAL_AGE);
            settings
                .retention
                .stream_ages
                .push(StreamAge { streams: "br*".into(), age: BRIEF_AGE });
            settings.store.purge_after = HOUR;
            change(settings);
        });
        Self {
            node,
            clock,
            disk,
            sender: Sender::new(seed),
            frames: Vec::new(),
            model: BTreeMap::new(),
        }
    }

    fn send(&mut self, frame: Frame) {
        let now = self.clock.now();
        for record in records_in(&frame) {
            let sent = self.model.entry(record.id).or_insert(Sent {
                record,
                first_arrival: now,
                last_arrival: now,
            });
            sent.last_arrival = now;
        }
        self.node.append(&frame);
        self.frames.push(frame);
    }

    fn send_new(&mut self, records: u32) {
        let now = self.clock.now();
        let times = if self.sender.rng.u8(..4) == 0 { TEN_YEARS } else { now.get()..now.get() + 3 };
        let frame = self.sender.batch(records, times, now);
        self.send(frame);
    }

    fn store_new(&mut self, records: u32) {
        self.send_new(records);
        self.node.store_all(SMALL);
    }

    fn upkeep(&self, choice: u8) {
        match choice {
            0 => _ = self.node.try_store_all(SMALL),
            1 => self.node.store.retention_pass(),
            _ => _ = self.node.compactor().step(),
        }
    }

    fn step(mut self) -> Self {
        let rng = &mut self.sender.rng;
        let (choice, size, upkeep) = (rng.u8(..20), rng.u8(1..40), rng.u8(..4));
        match choice {
            0..=2 => self.send_new(size.into()),
            3..=5 => self.store_new(size.into()),
            6..=7 if !self.frames.is_empty() => {
                let frame =
                    self.frames[self.frames.len().saturating_sub(size as usize % 4 + 1)].clone();
                self.send(frame);
            }
            8..=10 => self.clock.pass(MINUTE * u32::from(size) * u32::from(upkeep)),
            11..=13 => {
                // Save the retention state as a running store would have, so that the restart does
                // not look like a long downtime.
                self.node.store.save_retention(Default::default()).unwrap();

                self.disk.crash_after(size % 8);
                self.upkeep(upkeep);
                let disk = self.disk.clone();
                self.node = self.node.reopen_after(|_| _ = disk.revive());
            }
            _ => self.upkeep(upkeep),
        }
        self
    }

    /// Asserts that `found` is what the model expects at `now`. A resent record may live as long as
    /// its latest copy, until compaction has deduplicated the copies.
    #[track_caller]
    fn check(&self, found: &[Record], now: UnixMillis) {
        let is_within = |sent: &Sent, arrival| {
            now.since(arrival)
                <= if sent.record.source.stream().as_str() == "brief" {
                    BRIEF_AGE
                } else {
                    USUAL_AGE
                }
        };
        let is_found =
            |sent: &Sent| found.binary_search_by_key(&sent.record.id, |record| record.id).is_ok();
        let expected = self.model.values().filter(|sent| {
            is_within(sent, sent.first_arrival)
                || (is_within(sent, sent.last_arrival) && is_found(sent))
        });
        assert_eq!(found, expected.map(|sent| sent.record.clone()).collect::<Vec<_>>());
    }

    fn settle(&self) {
        self.node.store_all(SMALL);
        self.clock.pass(HOUR + 5 * MINUTE);
        self.node.compact_all();
    }

    fn files(&self, extension: &str) -> usize {
        let files = self.node.folder().join("store").read_dir().unwrap();
        files
            .filter(|file| {
                file.as_ref().unwrap().path().extension().is_some_and(|own| own == extension)
            })
            .count()
    }

    fn stored_records(&self) -> usize {
        self.node.environment.metrics.stored_records.get() as usize
    }
}

#[test]
fn appends_resends_compactions_expiry_and_crashes_agree_with_a_sorted_set() {
    let (mut compacted, mut trashed) = (0, 0);
    for seed in 0..16 {
        let mut world =
            World::new(seed, |settings| settings.store.target_bytes = 2000 << (seed % 4));
        for _ in 0..150 {
            let metrics = Arc::clone(&world.node.environment.metrics);
            let before = (metrics.compacted_bytes.get(), metrics.trashed_segments.get());
            world = world.step();
            compacted += metrics.compacted_bytes.get() - before.0;
            trashed += metrics.trashed_segments.get() - before.1;
            let found = world.node.find("");
            world.check(&found, world.clock.now());
            if let Some(record) = world.sender.rng.choice(&found) {
                assert_eq!(
                    world.node.find(str::from_utf8(&record.text).unwrap()),
                    std::slice::from_ref(record)
                );
            }
        }
    }
    assert!(
        compacted > 200_000 && trashed > 30,
        "{compacted} bytes compacted, {trashed} segments trashed"
    );
}

#[test]
fn a_crash_at_any_step_of_a_compaction_loses_nothing_and_leaves_no_repeat_for_long() {
    for changes in 0.. {
        let mut world = World::new(1, |_| {});
        (0..3).for_each(|_| world.store_new(30));
        world.clock.pass(5 * MINUTE);
        world.disk.crash_after(changes);
        world.upkeep(2);
        let (disk, mut has_crashed) = (world.disk.clone(), false);
        world.node = world.node.reopen_after(|_| has_crashed = disk.revive());
        world.check(&world.node.find(""), world.clock.now());
        world.settle();
        assert_eq!(
            (world.files("seg"), world.files("retired"), world.stored_records()),
            (1, 0, 90)
        );
        if !has_crashed {
            return assert!(changes > 8);
        }
    }
}

#[test]
fn a_running_search_sees_each_record_once_while_its_segments_are_compacted() {
    let mut world = World::new(2, |_| {});
    (0..5).for_each(|_| world.store_new(30));
    let (search, started) = (world.node.search(), world.clock.now());
    world.settle();
    assert_eq!((world.files("seg"), world.files("retired")), (1, 5));
    world.check(&TestNode::finish(search, ""), started);
    world.node.store.retention_pass();
    assert_eq!(world.files("retired"), 0);
}

#[test]
fn repeats_go_also_when_they_arrived_in_another_window() {
    let mut world = World::new(3, |settings| settings.retention.stream_ages.clear());
    world.store_new(50);
    for _ in 0..3 {
        world.send(world.frames[0].clone());
        world.store_new(10);
        world.settle();
    }
    assert_eq!((world.files("seg"), world.stored_records()), (3, 80));
}

#[test]
fn overlap_is_straightened_and_ten_years_in_each_batch_make_one_file() {
    let mut world = World::new(4, |_| {});
    for _ in 0..6 {
        let frame = world.sender.batch(60, TEN_YEARS, world.clock.now());
        world.send(frame);
        world.node.store_all(SMALL);
    }
    assert_eq!(world.files("seg"), 6);
    world.settle();
    let [segment] = &world.node.store.snapshot().segments[..] else {
        panic!("there is not one segment")
    };
    let footer = segment.footer().unwrap();
    let depth = |id| footer.blocks.iter().filter(|block| block.ids.contains(id)).count();
    // Each ID lies in the range of at most one block for each of the two streams.
    assert!(footer.blocks.len() > 20 && world.model.keys().all(|&id| depth(id) <= 2));
}

#[test]
fn a_trickle_leaves_a_file_an_hour_and_no_byte_is_rewritten_more_than_four_times() {
    let mut world = World::new(5, |settings| settings.retention.stream_ages.clear());
    for _ in 0..2 * 300 {
        world.store_new(1);
        world.clock.pass(HOUR / 300);
        world.node.compact_all();
        assert!(world.files("seg") < 50);
    }
    world.settle();
    let catalog = world.node.store.snapshot();
    assert_eq!((catalog.segments.len(), world.stored_records()), (2, 600));
    assert!(catalog.segments.iter().all(|segment| segment.trailer.maturity.rewrites <= 4));
}

#[test]
fn expired_bytes_go_by_way_of_the_trash_and_a_longer_age_brings_them_back() {
    let mut world = World::new(6, |_| {});
    world.store_new(60);
    world.settle();
    let usual = world.node.find("usual").len();
    world.clock.pass(BRIEF_AGE);
    world.node.compact_all();
    assert_eq!(world.stored_records(), usual, "the brief stream is erased from the segment");

    world.clock.pass(USUAL_AGE - BRIEF_AGE);
    world.node.store.retention_pass();
    assert_eq!((world.files("seg"), world.files("trashed")), (0, 1));
    world.node.settings.retention.age = Some(USUAL_AGE + 2 * HOUR);
    world.node = world.node.reopen();
    world.node.store.retention_pass();
    assert_eq!(world.node.find("").len(), usual);

    for _ in 0..2 {
        world.clock.pass(HOUR);
        world.node.store.retention_pass();
    }
    assert_eq!((world.files("seg"), world.files("trashed")), (0, 0));
}

#[test]
fn a_clock_that_jumps_erases_nothing_also_across_a_restart() {
    for restarts in [false, true] {
        let mut world = World::new(7, |_| {});
        world.store_new(60);
        let before = world.clock.now();
        world.clock.jump(9000 * HOUR);
        if restarts {
            world.node = world.node.reopen();
        }
        for _ in 0..3 {
            world.clock.pass(30 * MINUTE);
            world.node.store.retention_pass();
            world.node.compact_all();
        }
        assert_eq!(world.node.notes().concat().contains("jumped"), !restarts);
        world.clock.set(before.saturating_add(90 * MINUTE));
        assert_eq!(world.node.find("").len(), 60);
    }
}

#[test]
fn a_store_over_its_size_evicts_the_oldest_and_says_what_it_still_holds() {
    let mut world = World::new(8, |settings| settings.store.max_bytes = Some(20_000));
    for _ in 0..40 {
        world.store_new(30);
        world.clock.pass(Duration::from_secs(1));
    }
    world.node.store.retention_pass();
    let catalog = world.node.store.snapshot();
    assert!(
        (15_000..=20_000).contains(&catalog.bytes) && world.files("seg") == catalog.segments.len()
    );
    let oldest = catalog.oldest_arrival().unwrap();
    world.model.retain(|_, sent| sent.first_arrival >= oldest);
    world.check(&world.node.find(""), world.clock.now());
    assert!(
        world
            .node
            .notes()
            .concat()
            .contains(&format!("the oldest that it holds arrived at {oldest}"))
    );
    let horizon = catalog.horizon;
    assert_eq!(world.node.reopen().store.snapshot().horizon, horizon);
}

#[test]
fn truncations_hide_what_a_plain_filter_does_and_compaction_erases_just_that() {
    for seed in 0..30 {
        let mut world = World::new(seed, |settings| settings.retention.stream_ages.clear());
        for _ in 0..25 {
            let rng = &mut world.sender.rng;
            let (choice, size) = (rng.u8(..8), rng.u32(1..40));
            let stream: StreamName = rng.choice(["brief", "usual"]).unwrap().parse().unwrap();
            let before = rng
                .choice(Vec::from_iter(world.model.keys().copied().chain([RecordId::MAX; 5])))
                .unwrap();
            world.clock.pass(MINUTE);
            match choice {
                0..=1 => world.send_new(size),
                2..=4 => world.store_new(size),
                5 => {
                    let tombstone = Tombstones::one(
                        Target::Stream(stream.clone()),
                        Tombstone { before, arrived_before: world.clock.now() },
                    );
                    world.node.environment.tombstones.learn(&tombstone).unwrap();
                    world
                        .model
                        .retain(|&id, sent| id >= before || *sent.record.source.stream() != stream);
                }
                6 => world.node = world.node.reopen(),
                _ => world.node.compact_all(),
            }
            world.check(&world.node.find(""), world.clock.now());
        }
        world.settle();
        assert_eq!(world.stored_records(), world.model.len(), "seed {seed}");
        world.check(&world.node.find(""), world.clock.now());
    }
}
