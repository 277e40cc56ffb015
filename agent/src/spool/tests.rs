//! Checks the spool against a model: a queue of numbers, and the position after the last number.

use std::collections::{BTreeSet, VecDeque};

use oklog_common::codec::Put;
use oklog_common::envelope::write_envelope;
use oklog_common::frame::BatchBuilder;
use oklog_common::id::Counter;
use oklog_common::receipt::Receipt;
use oklog_common::time::UnixMillis;
use oklog_testkit::{Fault, PowerDisk, fuzz};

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
    Spool::open(disk.clone(), Path::new(FOLDER), policy, &Shared::default()).unwrap()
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
            assert_eq!(spool.stats.damaged_spool_bytes.get(), 0, "seed {seed}");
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
        assert_eq!(spool.stats.dropped_records.get(), 200 - kept.len() as u64);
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
    assert!(spool.stats.damaged_spool_bytes.get() > 7 * 3000);
}

/// Offers and delivers parcels across a restart, and counts the accepted and the delivered ones.
fn work(disk: &PowerDisk, accepted: &mut u64, delivered: &mut u64) {
    for _restart in 0..2 {
        let policy = Policy { capacity: 60_000, when_full: WhenFull::Block, syncs: true };
        let Ok(mut spool) =
            Spool::open(Arc::new(disk.clone()), Path::new(FOLDER), policy, &Shared::default())
        else {
            continue;
        };
        for step in 0..16 {
            *accepted += u64::from(spool.offer(&parcel(*accepted)));
            while step % 7 == 6
                && let Some(queued) = spool.queue.read(Offset::default()).unwrap()
            {
                *delivered = queued
                    .frames
                    .iter()
                    .map(|frame| number_of(frame) + 1)
                    .fold(*delivered, u64::max);
                spool.queue.mark_delivered(queued.end);
            }
            spool.tidy();
        }
        spool.close();
    }
}

#[test]
fn a_synced_spool_loses_and_repeats_nothing_whichever_change_meets_a_fault() {
    for (fault, seed) in
        Fault::ALL.into_iter().flat_map(|fault| (0..2).map(move |seed| (fault, seed)))
    {
        for changes in 0.. {
            let (disk, mut accepted, mut delivered) = (PowerDisk::default(), 0, 0);
            disk.plan(fault, changes);
            work(&disk, &mut accepted, &mut delivered);
            if !disk.has_struck() {
                assert!(changes > 100);
                break;
            }
            disk.restart(&mut fastrand::Rng::with_seed(seed << 32 | u64::from(changes)));
            let policy = Policy { capacity: 60_000, when_full: WhenFull::Block, syncs: true };
            let spool =
                Spool::open(Arc::new(disk), Path::new(FOLDER), policy, &Shared::default()).unwrap();
            let (read, waiting) = (position(&spool).map_or(0, |last| last + 1), waiting(&spool));
            let state = format!(
                "{fault:?} at {changes}: accepted {accepted}, delivered {delivered}, read {read}, waiting {waiting:?}"
            );
            assert!(
                read >= accepted && waiting.iter().all(|&number| number < read),
                "lines would be read again; {state}"
            );
            assert!(
                (delivered..read).all(|number| waiting.contains(&number)),
                "lines are lost; {state}"
            );
        }
    }
}

#[test]
fn positions_at_the_end_of_all_offsets_count_as_damaged() {
    let (disk, payload) = (Arc::new(MemoryDisk::default()), [&[0xff; 16][..], &[0]].concat());
    FileFormat { magic: *b"OKLP", version: 1 }
        .write_state(&*disk, &Path::new(FOLDER).join("positions"), &payload)
        .unwrap();
    let mut spool = open(&disk, WhenFull::Block);
    assert!(spool.offer(&parcel(7)));
    assert_eq!(waiting(&spool), [7]);
}

/// The fuzzed input is used both as an entry's payload and as the saved positions.
#[test]
fn fuzz_spool_files() {
    let disk = Arc::new(MemoryDisk::default());
    let mut small = Parcel::default();
    let mut builder = BatchBuilder::default();
    builder.push(UnixMillis::MIN, &Arc::default(), b"text", false);
    small.frames.extend(builder.seal(Counter::MIN, UnixMillis::MIN));
    small.changes.set(key(), |out| out.put_u64(7));
    let mut spool = open(&disk, WhenFull::Block);
    assert!(spool.offer(&small));
    let first = spool_files(&disk).remove(0);
    spool.close();
    let content = |path: &Path, before, after| {
        let file = disk.open(path).unwrap();
        file.read_vec_at(before, (file.size().unwrap() - before - after) as usize).unwrap()
    };
    let positions = Path::new(FOLDER).join("positions");
    let samples = [content(&first, FileFormat::HEADER_LEN + 16, 0), content(&positions, 5, 4)];
    fuzz(&samples, move |input| {
        let disk = Arc::new(MemoryDisk::default());
        let file = disk.create(&first).unwrap();
        file.write_all_at(&entry::FORMAT.wrap(&[]), 0).unwrap();
        let end = write_envelope(&*file, FileFormat::HEADER_LEN, &[input]).unwrap();
        file.write_all_at(input, end).unwrap();
        FileFormat { magic: *b"OKLP", version: 1 }.write_state(&*disk, &positions, input).unwrap();
        let mut spool = open(&disk, WhenFull::Block);
        let has_state = spool.positions().get(&key()).is_some();
        if spool.append_past_limit(&small) {
            assert!(!waiting(&spool).is_empty());
        }
        has_state
    });
}

#[test]
fn an_acknowledged_batch_can_be_read_until_it_is_stored_or_counted_as_displaced() {
    for seed in 0..30 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let disk = Arc::new(MemoryDisk::default());
        let mut spool = open(&disk, WhenFull::Block);
        // The batches that are neither stored nor displaced. A receipt's sequence is the number of
        // its batch.
        let (mut owed, mut next) = (BTreeSet::new(), 0);
        let kept = |spool: &Spool| spool.queue.inspect_kept(KeptBatches::copies);
        for _ in 0..400 {
            let (before, displaced) = (kept(&spool), spool.stats.displaced_records.get());
            match rng.u8(..20) {
                0..=7 if spool.offer(&parcel(next)) => {
                    let count = spool.stats.displaced_records.get() - displaced;
                    before[..count as usize]
                        .iter()
                        .for_each(|it| _ = owed.remove(&it.holder.receipt.sequence));
                    owed.insert(next);
                    next += 1;
                }
                0..=15 => {
                    if let Some(queued) = spool.queue.read(Offset::default()).unwrap() {
                        for frame in &queued.frames {
                            let receipt =
                                Receipt { sequence: number_of(frame), ..Receipt::default() };
                            spool.queue.keep(
                                BatchLocation { entry: queued.start, frame: 0 },
                                1,
                                vec![Holder { receipt, ..Holder::default() }],
                            );
                        }
                        spool.queue.mark_delivered(queued.end);
                    }
                }
                16 | 17 => {
                    if let Some(stored) = rng.choice(before) {
                        spool.queue.change_kept(|kept| kept.release(stored.location));
                        owed.remove(&stored.holder.receipt.sequence);
                    }
                }
                18 => {
                    spool.close();
                    spool = open(&disk, WhenFull::Block);
                }
                _ => spool = open(&disk, WhenFull::Block),
            }
            spool.tidy();
            let mut readable = BTreeSet::from_iter(waiting(&spool));
            for BatchCopy { location, holder: Holder { receipt, .. } } in kept(&spool) {
                let frame = spool.queue.read_kept(location).unwrap().unwrap();
                assert_eq!(number_of(&frame), receipt.sequence, "seed {seed}");
                readable.insert(receipt.sequence);
            }
            assert!(readable.is_superset(&owed), "seed {seed}");
            // The oldest file may be mostly released, and a file ends with the entry that fills it.
            let size = |path: &std::path::PathBuf| disk.open(path).unwrap().size().unwrap();
            let bytes: u64 = spool_files(&disk).iter().map(size).sum();
            assert!(bytes <= spool.policy.capacity + MIN_FILE_BYTES + 4000, "seed {seed}: {bytes}");
        }
    }
}
