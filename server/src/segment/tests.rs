//! Forges the tables of a real segment, with checksums that hold.

use std::path::Path;

use oklog_common::disk::Disk;
use oklog_common::pattern::{Matcher, Patterns};
use oklog_common::time::UnixMillis;
use oklog_testkit::{PowerDisk, fuzz};

use super::section::{Effort, Packed, Section};
use super::{SegmentReader, Trailer};
use crate::inspect::is_whole;
use crate::testing::{SMALL, Sender, TestNode};

#[test]
fn fuzz_segments() {
    let node = TestNode::new();
    node.append(&Sender::new(1).batch(24, 0..1000, UnixMillis::MIN));
    node.store_all(SMALL);
    let segment = node.catalog().segments[0].clone();
    let (file, trailer) = (segment.open_file().unwrap(), segment.trailer);
    let whole = file.read_vec_at(0, segment.size as usize).unwrap();
    let mut patterns = Patterns::default();
    patterns.main = "usual trace".into();
    let matcher = Matcher::new(&patterns).unwrap();
    let samples = [trailer.footer, trailer.batch_table]
        .map(|section| section.read(&*file, Vec::new()).unwrap());
    fuzz(&samples, |input| {
        let packed = Packed::new(input, Effort::Quick).unwrap();
        let forged = Section {
            offset: segment.size,
            stored_len: packed.stored.len() as u32,
            raw_len: packed.raw_len,
        };
        let is_readable =
            [Trailer { footer: forged, ..trailer }, Trailer { batch_table: forged, ..trailer }]
                .map(|trailer| {
                    let (disk, path) = (PowerDisk::default(), Path::new("forged"));
                    disk.create(path)
                        .unwrap()
                        .write_all_at(&[&whole[..], &packed.stored, &trailer.encode()].concat(), 0)
                        .unwrap();
                    let reader = SegmentReader::new(disk.open(path).unwrap());
                    if let (Ok(footer), Ok(table)) =
                        (reader.footer(&trailer), reader.batch_table(&trailer))
                    {
                        let _ = reader.rule_out(
                            &footer,
                            matcher.need(),
                            &mut vec![true; footer.blocks.len()],
                        );
                        footer
                            .blocks
                            .iter()
                            .for_each(|block| _ = table.arrival_time_of(block.ids.first));
                    }
                    is_whole(disk.open(path).unwrap()).unwrap()
                });
        is_readable.contains(&true)
    });
}
