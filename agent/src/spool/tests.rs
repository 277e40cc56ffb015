//! Holds the spool to a model: a queue of numbers, and the position after the last.

use std::collections::VecDeque;

use oklog_common::codec::Put;
use oklog_common::frame::BatchBuilder;
use oklog_common::id::Counter;
use oklog_common::time::UnixMillis;

use super::*;

const FOLDER: &str = "/state";

fn key() -> Key {
    Key::new(Key::FILE, b"a")
}

fn parcel(number: u64) -> Parcel {
    let mut rng = fastrand::Rng::with_seed(number);
    let text: Vec<u8> = (0..3000).map(|_| rng.u8(b'a'..=b'z')).collect();
    let mut builder = BatchBuilder::default();
    builder.push(UnixMillis::MIN, &Arc::default(), &text, false);
    let mut parcel = Parcel::default();
    parcel.frames.extend(builder.seal(Counter::new(number.into()), UnixMillis::MIN));
    parcel.changes.set(key(), |out| out.put_u64(number));
    parcel
}

fn open(disk: &Arc<MemoryDisk>, when_full: WhenFull) -> Spool {
    let policy = Policy { capacity: 60_000, when_full, syncs: false };
    Spool::open(disk.clone(), Path::new(FOLDER), policy, Arc::default()).unwrap()
}

fn number_of(frame: &Frame) -> u64 {
    frame.header().first_counter.get() as u64
}

fn waiting(spool: &Spool) -> Vec<u64> {
    let (mut numbers, mut from) = (Vec::new(), Offset::default());
    while let Some(queued) = spool.queue.read(from).unwrap() {
        numbers.extend(queued.frames.iter().map(number_of));
        from = queued.end;
    }
    numbers
}

fn position(spool: &Spool) -> Option<u64> {
    spool.positions().get(&key()).map(|mut reader| reader.u64().unwrap())
}

fn spool_files(disk: &MemoryDisk) -> Vec<std::path::PathBuf> {
    let mut files = disk.list(Path::new(FOLDER)).unwrap();
    files.retain(|path| path.extension().is_some_and(|extension| extension == "spool"));
    files
}

#[test]
fn data_and_position_stay_together_through_crashes_and_torn_writes() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let disk = Arc::new(MemoryDisk::default());
        let mut spool = open(&disk, WhenFull::Block);
        let (mut undelivered, mut next) = (VecDeque::new(), 0);
        for _ in 0..300 {
            match rng.u8(..20) {
                0..=9 if spool.offer(&parcel(next)) => {
                    undelivered.push_back(next);
                    next += 1;
                }
                0..=16 => {
                    if let Some(queued) = spool.queue.read(Offset::default()).unwrap() {
                        undelivered.retain(|&n| queued.frames.iter().all(|f| number_of(f) != n));
                        spool.queue.mark_delivered(queued.end);
                    }
                    spool.tidy();
                }
                17 => {
                    let before = waiting(&spool);
                    spool.close();
                    spool = open(&disk, WhenFull::Block);
                    assert_eq!(waiting(&spool), before, "seed {seed}");
                }
                _ => {
                    if spool.offer(&parcel(next)) {
                        let file = disk.open(spool_files(&disk).last().unwrap()).unwrap();
                        file.truncate(file.size().unwrap() - rng.u64(1..3000)).unwrap();
                    }
                    spool = open(&disk, WhenFull::Block);
                }
            }
            assert_eq!(position(&spool), next.checked_sub(1), "seed {seed}");
            assert!(waiting(&spool).ends_with(undelivered.make_contiguous()), "seed {seed}");
            assert_eq!(spool.shared.metrics.damaged_spool_bytes.get(), 0, "seed {seed}");
        }
    }
}

#[test]
fn a_full_spool_drops_what_it_is_told_to_and_counts_it() {
    for when_full in [WhenFull::DropOldest, WhenFull::DropNewest] {
        let disk = Arc::new(MemoryDisk::default());
        let mut spool = open(&disk, when_full);
        for number in 0..200 {
            assert!(spool.offer(&parcel(number)));
            spool.tidy();
        }
        let kept = waiting(&spool);
        let first = if when_full == WhenFull::DropOldest { 200 - kept.len() as u64 } else { 0 };
        assert_eq!(kept, (first..).take(kept.len()).collect::<Vec<_>>());
        assert_eq!(spool.shared.metrics.dropped_records.get(), 200 - kept.len() as u64);
        assert!(spool_files(&disk).len() <= 5);
        spool.close();
        assert_eq!(position(&open(&disk, when_full)), Some(199));
    }
}

#[test]
fn a_flipped_byte_costs_one_entry_and_a_missing_file_only_its_own() {
    let disk = Arc::new(MemoryDisk::default());
    let mut spool = open(&disk, WhenFull::Block);
    (0..18).for_each(|number| assert!(spool.offer(&parcel(number))));
    let files = spool_files(&disk);
    disk.open(&files[0]).unwrap().write_all_at(b"!", 4000).unwrap();
    disk.remove(&files[1]).unwrap();

    let spool = open(&disk, WhenFull::Block);
    assert_eq!(waiting(&spool), [0, 2, 3, 4, 5, 12, 13, 14, 15, 16, 17]);
    assert_eq!(position(&spool), Some(17));
    assert!(spool.shared.metrics.damaged_spool_bytes.get() > 7 * 3000);
}
