use fastrand::Rng;

use super::*;
use crate::codec::append_checksum;
use crate::id::{Counter, RecordId};
use crate::lines::MAX_RECORD_BYTES;
use crate::record::{Attribute, Record};
use crate::time::UnixMillis;

fn source(number: u8) -> Arc<Source> {
    let label = format!("host=h{number}").parse().unwrap();
    Arc::new(Source::new("prod/web".parse().unwrap(), [label]).unwrap())
}

fn random_records(rng: &mut Rng) -> Vec<Record> {
    let imported = rng.bool();
    (0..rng.u32(1..60))
        .map(|number| {
            let counter = if imported { rng.u128(..) } else { (1 << 70) + u128::from(number) };
            let id = RecordId::new(UnixMillis::new(rng.u64(1000..1003)), Counter::new(counter));
            let text = (0..rng.usize(..12)).map(|_| b"ab\n\0\xff=\r"[rng.usize(..7)]).collect();
            let mut record = Record::new(id, source(rng.u8(..3)), text);
            record.continues = rng.u8(..8) == 0;
            if rng.u8(..8) == 0 {
                record.attributes = vec![Attribute { key: "k=".into(), value: "v\nw".into() }];
            }
            record
        })
        .collect()
}

fn seal(records: &[Record]) -> Frame {
    let mut builder = BatchBuilder::default();
    for r in records {
        builder.push_with_id(r.id, &r.source, &r.text, r.continues, &r.attributes);
    }
    builder.seal(Counter::MIN, UnixMillis::new(5)).unwrap()
}

fn read(bytes: Vec<u8>) -> Result<Vec<Record>, FrameError> {
    Ok(Frame::parse(bytes.into())?.decode()?.records().collect())
}

fn with_fresh_checksum(mut bytes: Vec<u8>) -> Vec<u8> {
    bytes.truncate(bytes.len() - 4);
    append_checksum(&mut bytes, 0);
    bytes
}

#[test]
fn any_records_come_back_as_they_went_in() {
    for seed in 0..300 {
        let records = random_records(&mut Rng::with_seed(seed));
        assert_eq!(read(seal(&records).bytes().to_vec()), Ok(records), "seed {seed}");
    }
}

#[test]
fn sealing_numbers_the_records_as_one_run() {
    let mut builder = BatchBuilder::default();
    for time in [9, 9, 3] {
        builder.push(UnixMillis::new(time), &source(0), b"x", false);
    }
    let frame = builder.seal(Counter::new(500), UnixMillis::MIN).unwrap();
    assert!(frame.header().is_counter_run);
    let records = read(frame.bytes().to_vec()).unwrap();
    let counters: Vec<_> = records.iter().map(|record| record.id.counter().get()).collect();
    assert_eq!(counters, [500, 501, 502]);
    assert!(builder.seal(Counter::MIN, UnixMillis::MIN).is_none());
}

#[test]
fn every_flipped_byte_and_every_cut_is_malformed() {
    let bytes = seal(&random_records(&mut Rng::with_seed(1))).bytes().to_vec();
    for at in 0..bytes.len() {
        let mut flipped = bytes.clone();
        flipped[at] ^= 0x10;
        assert!(matches!(read(flipped), Err(FrameError::Malformed(_))), "flip at {at}");
        assert!(matches!(read(bytes[..at].to_vec()), Err(FrameError::Malformed(_))), "cut at {at}");
    }
}

#[test]
fn a_frame_that_lies_under_a_good_checksum_is_refused_or_consistent() {
    for seed in 0..4000 {
        let mut rng = Rng::with_seed(seed);
        let mut bytes = seal(&random_records(&mut rng)).bytes().to_vec();
        let at = rng.usize(..bytes.len());
        bytes[at] = rng.u8(..);
        let bytes = with_fresh_checksum(bytes);
        if let Ok(records) = read(bytes.clone()) {
            let claimed = Frame::parse(bytes.into()).unwrap().header().records;
            assert_eq!(records.len(), claimed as usize, "seed {seed}");
        }
    }
}

#[test]
fn a_later_version_is_told_apart_from_damage() {
    let mut bytes = seal(&random_records(&mut Rng::with_seed(1))).bytes().to_vec();
    bytes[4] = 2;
    assert_eq!(read(with_fresh_checksum(bytes)), Err(FrameError::Version(2)));
}

#[test]
fn a_record_over_the_limit_is_refused() {
    let record = |len| Record::new(RecordId::MIN, source(0), vec![b'x'; len]);
    assert!(read(seal(&[record(MAX_RECORD_BYTES)]).bytes().to_vec()).is_ok());
    assert!(read(seal(&[record(MAX_RECORD_BYTES + 1)]).bytes().to_vec()).is_err());
}
