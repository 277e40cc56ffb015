//! Random batches, whose text names each record.

use std::ops::Range;
use std::sync::Arc;

use fastrand::Rng;
use oklog_common::frame::{BatchBuilder, Frame};
use oklog_common::id::Counter;
use oklog_common::record::Record;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;

pub(crate) struct Sender {
    pub rng: Rng,
    next_counter: Counter,
}

impl Sender {
    pub(crate) fn new(seed: u64) -> Self {
        Self { rng: Rng::with_seed(seed), next_counter: Counter::new(u128::from(seed) << 40) }
    }

    /// Records of the streams `brief` and `usual`, at any of `times`.
    pub(crate) fn batch(&mut self, records: u32, times: Range<u64>, now: UnixMillis) -> Frame {
        let mut builder = BatchBuilder::default();
        for _ in 0..records {
            let stream = self.rng.choice(["brief", "usual", "usual"]).unwrap();
            let source = Arc::new(Source::new(stream.parse().unwrap(), []).unwrap());
            let text = format!("{stream} trace={:016x}", self.rng.u64(..));
            builder.push(
                UnixMillis::new(self.rng.u64(times.clone())),
                &source,
                text.as_bytes(),
                false,
            );
        }
        let first = self.next_counter;
        self.next_counter = first.wrapping_add(records);
        builder.seal(first, now).unwrap()
    }
}

pub(crate) fn records_in(frame: &Frame) -> Vec<Record> {
    frame.decode().unwrap().records().collect()
}
