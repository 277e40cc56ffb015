use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use oklog_common::disk::{Disk, DiskFile, RealDisk};
use oklog_common::frame::BatchBuilder;
use oklog_common::id::Counter;
use oklog_common::query::{Page, Query};
use oklog_common::record::Record;
use oklog_common::time::{Clock, SystemClock};
use oklog_segment::Layout;

use super::log::Log;
use super::segment::Stage;
use super::*;
use crate::engine::scan::Criteria;
use crate::testing::{TestClock, TestNode};

impl Ingester {
    /// Closes the active segment, and waits until it can be claimed.
    pub(crate) fn flush_now(&self) {
        let mut log = self.log.lock();
        log.close_active();
        self.work_to_do.notify_one();
        let is_unflushed =
            |log: &mut Log| log.held.values().any(|held| held.stage == Stage::Active);
        self.work_done.wait_while(&mut log, is_unflushed);
    }
}

fn append(node: &TestNode, number: u32, mode: Mode) -> io::Result<Appended> {
    let mut builder = BatchBuilder::default();
    builder.push(UnixMillis::new(1), &Arc::default(), number.to_string().as_bytes(), false);
    let frame = builder.seal(Counter::new(number.into()), UnixMillis::MIN).unwrap();
    node.ingester.append(&frame, mode)
}

fn numbers(node: &TestNode) -> Vec<u32> {
    let mut records: Vec<Record> = Vec::new();
    let search = node.search();
    let summary = search.records(
        &Criteria::new(&Query::default(), &[]).unwrap(),
        Page::default(),
        &mut records,
    );
    assert!(summary.complete, "{summary:?}");
    records.iter().map(|record| str::from_utf8(&record.text).unwrap().parse().unwrap()).collect()
}

fn segment_files(folder: &Path) -> Vec<PathBuf> {
    let files = RealDisk.list(folder).unwrap_or_default();
    files.into_iter().filter(|path| Stage::of(path).is_some()).collect()
}

#[test]
fn recovery_keeps_every_batch_that_damage_did_not_touch() {
    for seed in 0..60 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let node = TestNode::new();
        let mut ends = vec![oklog_common::file_format::FileFormat::HEADER_LEN];
        for number in 0..10 {
            drop(append(&node, number, Mode::Fast).unwrap());
            ends.push(node.ingester.snapshot()[0].size);
        }
        let (at, is_cut) = (rng.u64(..ends[10]), rng.bool());
        let node = node.reopen_after(|folder| {
            let path = segment_files(&folder.join("ingest")).remove(0);
            let mut bytes = std::fs::read(&path).unwrap();
            if is_cut {
                bytes.truncate(at as usize)
            } else {
                bytes[at as usize] ^= 4
            }
            std::fs::remove_file(&path).unwrap();
            std::fs::write(path.with_extension("active"), bytes).unwrap();
        });
        let survives = |&number: &u32| {
            let range = ends[number as usize]..ends[number as usize + 1];
            if is_cut { range.end <= at } else { !range.contains(&at) }
        };
        let expected: Vec<u32> = (0..10).filter(survives).collect();
        assert_eq!(numbers(&node), expected, "seed {seed}");

        node.store_all(Layout::STANDARD);
        assert_eq!(numbers(&node), expected, "seed {seed}");
        assert_eq!(segment_files(&node.folder().join("ingest")).len(), 0);
        let quarantined = segment_files(&node.folder().join("ingest/quarantine")).len();
        assert_eq!(quarantined, usize::from(!is_cut), "seed {seed}");
    }
}

#[test]
fn arrivals_never_step_back_even_across_a_restart_with_nothing_held() {
    let clock = TestClock::new();
    let node = TestNode::with(Arc::new(RealDisk), clock.clone());
    drop(append(&node, 0, Mode::Fast).unwrap());
    let before = node.ingester.snapshot()[0].segment.first_arrival;
    node.store_all(Layout::STANDARD);

    clock.set(UnixMillis::new(1000));
    let node = node.reopen();
    drop(append(&node, 1, Mode::Fast).unwrap());
    let after = node.ingester.snapshot()[0].segment.first_arrival;
    assert!(after > before && after.ingester == before.ingester, "{before:?} {after:?}");
}

/// Switches that make a [`Faulty`] disk fail: writes stop halfway, and syncs return an error.
#[derive(Debug, Default)]
struct Faults {
    writes: AtomicBool,
    syncs: AtomicBool,
}

#[derive(Debug)]
struct Faulty<T>(T, Arc<Faults>);

impl Disk for Faulty<RealDisk> {
    fn create(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(Faulty(self.0.create(path)?, Arc::clone(&self.1))))
    }
    fn open(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.0.open(path)
    }
    fn open_for_writing(&self, path: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.0.open_for_writing(path)
    }
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        self.0.rename(from, to)
    }
    fn remove(&self, path: &Path) -> io::Result<()> {
        self.0.remove(path)
    }
    fn list(&self, folder: &Path) -> io::Result<Vec<PathBuf>> {
        self.0.list(folder)
    }
    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        self.0.create_folder(folder)
    }
    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        self.0.sync_folder(folder)
    }
}

impl DiskFile for Faulty<Box<dyn DiskFile>> {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.0.read_exact_at(buffer, offset)
    }
    fn write_all_at(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        if self.1.writes.load(SeqCst) {
            self.0.write_all_at(&bytes[..bytes.len() / 2], offset)?;
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.0.write_all_at(bytes, offset)
    }
    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.truncate(size)
    }
    fn sync(&self) -> io::Result<()> {
        if self.1.syncs.load(SeqCst) { Err(io::Error::other("no sync")) } else { self.0.sync() }
    }
}

fn faulty_node() -> (TestNode, Arc<Faults>) {
    let faults = Arc::new(Faults::default());
    (TestNode::with(Arc::new(Faulty(RealDisk, Arc::clone(&faults))), Arc::new(SystemClock)), faults)
}

#[test]
fn a_full_disk_refuses_batches_and_clears_by_itself() {
    let (node, faults) = faulty_node();
    drop(append(&node, 0, Mode::Fast).unwrap());
    faults.writes.store(true, SeqCst);
    assert!(append(&node, 1, Mode::Fast).is_err());
    assert!(append(&node, 2, Mode::Fast).is_err());
    assert!(node.try_store_all(Layout::STANDARD).is_err());
    assert_eq!(numbers(&node), [0]);

    faults.writes.store(false, SeqCst);
    drop(append(&node, 3, Mode::Fast).unwrap());
    node.store_all(Layout::STANDARD);
    assert_eq!(numbers(&node.reopen()), [0, 3]);
}

#[tokio::test]
async fn a_durable_batch_is_acknowledged_only_by_a_sync_that_worked() {
    let (node, faults) = faulty_node();
    faults.syncs.store(true, SeqCst);
    assert!(append(&node, 0, Mode::Durable).unwrap().wait().await.is_err());
    node.ingester.flush_now();
    faults.syncs.store(false, SeqCst);
    assert!(append(&node, 0, Mode::Durable).unwrap().wait().await.is_ok());
    assert_eq!(numbers(&node), [0]);
}

#[test]
fn a_bulk_batch_is_acknowledged_only_by_the_commit() {
    let node = TestNode::new();
    let mut receiver = append(&node, 0, Mode::Bulk).unwrap().safe.unwrap();
    node.ingester.flush_now();
    assert!(receiver.try_recv().is_err());
    node.store_all(Layout::STANDARD);
    assert!(receiver.try_recv().is_ok());
}

#[test]
fn nothing_arrives_before_a_watermark_though_the_clock_steps_back_over_a_restart() {
    let clock = TestClock::new();
    let start = clock.now();
    let mut node = TestNode::with(Arc::new(RealDisk), clock.clone());
    for (number, lead) in [0, 600, 100_000]
        .into_iter()
        .zip(0..)
        .map(|(lead, number)| (number, Duration::from_secs(lead)))
    {
        let watermark = node.ingester.issue_watermark(clock.now().saturating_add(lead)).unwrap();
        assert!(
            watermark.before >= clock.now().saturating_add(lead.min(Duration::from_secs(3600)))
        );
        assert!(watermark.before <= start.saturating_add(Duration::from_secs(3600)));
        node.store_all(Layout::STANDARD);
        clock.set(clock.now().saturating_sub(Duration::from_secs(60)));
        node = node.reopen();
        drop(append(&node, number, Mode::Fast).unwrap());
        assert!(node.ingester.log.lock().last_arrival.time >= watermark.before);
    }
}

#[test]
fn gossip_gets_its_facts_while_a_write_holds_the_log() {
    let node = TestNode::new();
    drop(append(&node, 0, Mode::Fast).unwrap());
    node.ingester.flush_now();
    let log = node.ingester.log.lock();
    let facts = node.facts();
    assert!(facts.ingest.unwrap().backlog_bytes > 0);
    assert_eq!(facts.lineage.unwrap().ingest.unwrap().reached, log.synced);
}
