//! For fuzzing: replaces parts of a real segment with arbitrary bytes that have valid checksums.

use std::sync::Arc;

use oklog_common::disk::Disk;
use oklog_common::frame::BatchBuilder;
use oklog_common::id::Counter;
use oklog_common::source::{Source, StreamName};
use oklog_common::time::UnixMillis;
use oklog_testkit::PowerDisk;

use super::section::{Effort, Packed, Section};
use super::{Arrival, DecodedBatch, FORMAT, Footer, Layout, Maturity, SegmentWriter, Trailer};

/// Forges segments from fuzz inputs. An input's first byte selects a part of the segment, and the
/// remaining bytes replace that part.
pub struct Forger {
    whole: Vec<u8>,
    trailer: Trailer,
    /// Inputs that leave each part as it is.
    pub samples: Vec<Vec<u8>>,
}

const TRAILER: u8 = 0;
const FOOTER: u8 = 1;
const BATCH_TABLE: u8 = 2;
const DESCRIPTION: u8 = 3;

impl Forger {
    /// Starts from a segment of several blocks, whose records arrived at this time.
    pub fn new(arrived: UnixMillis) -> Self {
        let (disk, path) = (PowerDisk::default(), "sample".as_ref());
        let layout = Layout { block_bytes: 300, ..Layout::STANDARD };
        let mut writer =
            SegmentWriter::new(disk.create(path).unwrap(), layout, Maturity::default());
        writer.add_stripe(&[0, 1].map(|number| sample_batch(number, arrived))).unwrap();
        writer.finish().unwrap();
        let file = disk.open(path).unwrap();
        let trailer = Trailer::read(&*file).unwrap();
        let read = |section: Section| section.read(&*file, Vec::new()).unwrap();
        let first_block = &Footer::decode(&read(trailer.footer)).unwrap().blocks[0];
        let parts = [
            (TRAILER, FORMAT.open(&trailer.encode()).unwrap().rest().to_vec()),
            (FOOTER, read(trailer.footer)),
            (BATCH_TABLE, read(trailer.batch_table)),
            (DESCRIPTION, read(first_block.description)),
        ];
        let samples = parts.map(|(part, bytes)| [vec![part], bytes].concat()).into();
        Self {
            whole: file.read_vec_at(0, file.size().unwrap() as usize).unwrap(),
            trailer,
            samples,
        }
    }

    /// Returns the segment with one part replaced, or `None` if `input` names no part.
    pub fn forge(&self, input: &[u8]) -> Option<Vec<u8>> {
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

fn sample_batch(number: u32, arrived: UnixMillis) -> DecodedBatch {
    const RECORDS: u32 = 12;
    let mut builder = BatchBuilder::default();
    for record in number * RECORDS..(number + 1) * RECORDS {
        let stream = if record.is_multiple_of(3) { "brief" } else { "usual" };
        let source = Arc::new(Source::default().in_stream(StreamName::made_from(stream)));
        let noise = u64::from(record).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let text = format!("{stream} trace={noise:016x}");
        builder.push(UnixMillis::new(noise % 1000), &source, text.as_bytes(), false);
    }
    let frame = builder.seal(Counter::new((number * RECORDS).into()), arrived).unwrap();
    let arrival = Arrival { sequence: number.into(), ..Arrival::first_at(arrived) };
    DecodedBatch { arrival, sealed_at: arrived, batch: frame.decode().unwrap() }
}

#[cfg(test)]
mod tests {
    use std::path::Path;

    use oklog_common::pattern::{Matcher, Patterns};
    use oklog_testkit::fuzz;

    use super::*;
    use crate::{SegmentReader, is_whole};

    #[test]
    fn fuzz_segments() {
        let (forger, mut patterns) = (Forger::new(UnixMillis::new(1 << 40)), Patterns::default());
        patterns.main = "usual trace".into();
        let matcher = Matcher::new(&patterns).unwrap();
        fuzz(&forger.samples.clone(), move |input| {
            let Some(forged) = forger.forge(input) else { return false };
            let (disk, path) = (PowerDisk::default(), Path::new("forged"));
            let file = disk.create(path).unwrap();
            file.write_all_at(&forged, 0).unwrap();
            let Ok(trailer) = Trailer::read(&*file) else { return false };
            let reader = SegmentReader::new(file);
            if let (Ok(footer), Ok(table)) = (reader.footer(&trailer), reader.batch_table(&trailer))
            {
                let _ =
                    reader.rule_out(&footer, matcher.need(), &mut vec![true; footer.blocks.len()]);
                footer.blocks.iter().for_each(|block| _ = table.arrival_time_of(block.ids.first));
            }
            is_whole(disk.open(path).unwrap()).unwrap()
        });
    }
}
