//! Forges the parts of a real segment, with checksums that hold.

use std::path::Path;

use oklog_common::disk::Disk;
use oklog_common::pattern::{Matcher, Patterns};
use oklog_common::time::Clock;
use oklog_testkit::{PowerDisk, fuzz};

use super::section::{Effort, Packed, Section};
use super::{FORMAT, Footer, SegmentReader, Trailer};
use crate::inspect::is_whole;
use crate::testing::{SMALL, Sender, TestClock, node_with_file, use_with_file};

/// A forger's input is the number of a part, and then what takes that part's place.
struct Forger {
    whole: Vec<u8>,
    trailer: Trailer,
    samples: Vec<Vec<u8>>,
}

const TRAILER: u8 = 0;
const FOOTER: u8 = 1;
const BATCH_TABLE: u8 = 2;
const DESCRIPTION: u8 = 3;

impl Forger {
    fn new() -> Self {
        let clock = TestClock::new();
        // A known ID for the node makes the same segment each time.
        let identity = include_bytes!("../../../tests/golden/v1/ingest/NODE");
        let node = node_with_file("ingest/NODE", identity, clock.clone());
        let mut sender = Sender::new(1);
        (0..2).for_each(|_| node.append(&sender.batch(12, 0..1000, clock.now())));
        node.store_all(SMALL);
        let segment = node.catalog().segments[0].clone();
        let (file, trailer) = (segment.open_file().unwrap(), segment.trailer);
        let read = |section: Section| section.read(&*file, Vec::new()).unwrap();
        let first_block = &Footer::decode(&read(trailer.footer)).unwrap().blocks[0];
        let parts = [
            (TRAILER, FORMAT.open(&trailer.encode()).unwrap().rest().to_vec()),
            (FOOTER, read(trailer.footer)),
            (BATCH_TABLE, read(trailer.batch_table)),
            (DESCRIPTION, read(first_block.description)),
        ];
        let samples = parts.map(|(part, bytes)| [vec![part], bytes].concat()).into();
        Self { whole: file.read_vec_at(0, segment.size as usize).unwrap(), trailer, samples }
    }

    fn forge(&self, input: &[u8]) -> Option<Vec<u8>> {
        let ((&part, content), mut trailer) = (input.split_first()?, self.trailer);
        let mut forged = self.whole.clone();
        let mut append = |raw: &[u8]| {
            let (offset, packed) = (forged.len() as u64, Packed::new(raw, Effort::Quick).unwrap());
            forged.extend(&packed.stored);
            Section { offset, stored_len: packed.stored.len() as u32, raw_len: packed.raw_len }
        };
        match part {
            TRAILER => return Some([forged, FORMAT.wrap(content)].concat()),
            FOOTER => trailer.footer = append(content),
            BATCH_TABLE => trailer.batch_table = append(content),
            DESCRIPTION => {
                let mut footer = Footer::decode(&self.samples[usize::from(FOOTER)][1..]).unwrap();
                footer.blocks[0].description = append(content);
                trailer.footer = append(&footer.encode());
            }
            _ => return None,
        }
        Some([forged, trailer.encode()].concat())
    }
}

#[test]
fn fuzz_segments() {
    let (forger, mut patterns) = (Forger::new(), Patterns::default());
    patterns.main = "usual trace".into();
    let matcher = Matcher::new(&patterns).unwrap();
    fuzz(&forger.samples.clone(), move |input| {
        let Some(forged) = forger.forge(input) else { return false };
        let (disk, path) = (PowerDisk::default(), Path::new("forged"));
        let file = disk.create(path).unwrap();
        file.write_all_at(&forged, 0).unwrap();
        let Ok(trailer) = Trailer::read(&*file) else { return false };
        let reader = SegmentReader::new(file);
        if let (Ok(footer), Ok(table)) = (reader.footer(&trailer), reader.batch_table(&trailer)) {
            let _ = reader.rule_out(&footer, matcher.need(), &mut vec![true; footer.blocks.len()]);
            footer.blocks.iter().for_each(|block| _ = table.arrival_time_of(block.ids.first));
        }
        is_whole(disk.open(path).unwrap()).unwrap()
    });
}

/// Parts that are each well-formed may still contradict each other.
#[test]
fn fuzz_stores_with_a_forged_segment() {
    let forger = Forger::new();
    fuzz(&forger.samples.clone(), move |input| {
        forger.forge(input).is_some_and(|forged| {
            let outcome = use_with_file("store/01MACYH9JXWGEG234FN29RJSRD.seg", &forged);
            assert!(outcome.has_new_records);
            outcome.is_complete
        })
    });
}
