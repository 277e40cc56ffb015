//! Receipts, by which an agent follows an acknowledged batch until the stores have it.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::codec::{Malformed, Put, Reader};
use crate::id::NodeId;
use crate::time::UnixMillis;

/// In a request without a batch, this header asks for the [`Custody`] of a receipt and of the later
/// receipts of the same ingester. With a resent batch, it holds the batch's first receipt.
pub const RECEIPT_HEADER: &str = "oklog-receipt";
/// In a request without a batch, this header asks whether the sender may write to a stream.
pub const STREAM_HEADER: &str = "oklog-stream";
/// The prefix of a resent batch's mode. It makes a server of the first release refuse the batch.
/// Such a server would otherwise ignore the receipt, and bring back records that were truncated.
pub const RESEND_PREFIX: &str = "resend:";

/// The highest sequence number that is accepted. No ingester counts this far. Without the limit, a
/// forged receipt could push an ingester's own sequence to where it overflows.
const MAX_SEQUENCE: u64 = 1 << 62;

/// When and where a batch arrived.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Receipt {
    pub time: UnixMillis,
    pub ingester: NodeId,
    pub sequence: u64,
}

impl Receipt {
    pub fn encode(self, out: &mut Vec<u8>) {
        out.put_time(self.time);
        out.put_u64(self.ingester.to_bits());
        out.put_u64(self.sequence);
    }

    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (time, ingester) = (reader.time()?, NodeId::from_bits(reader.u64()?));
        Ok(Self { time, ingester, sequence: reader.u64()? })
    }
}

impl fmt::Display for Receipt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}-{}", self.time.get(), self.ingester, self.sequence)
    }
}

impl FromStr for Receipt {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let parse = || {
            let (time, rest) = text.split_once('-')?;
            let (ingester, sequence) = rest.split_once('-')?;
            Some(Self {
                time: UnixMillis::new(time.parse().ok()?),
                ingester: ingester.parse().ok()?,
                sequence: sequence.parse().ok().filter(|&sequence| sequence <= MAX_SEQUENCE)?,
            })
        };
        parse().ok_or(Malformed("it is not a receipt that an ingester gave"))
    }
}

impl Serialize for Receipt {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Receipt {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

/// Consecutive receipts of one ingester. Both ends belong to the run.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct ReceiptRun {
    first: Receipt,
    last: Receipt,
}

impl ReceiptRun {
    /// Returns whether the receipt is in the run. Times are compared too, because a folder that is
    /// restored from a snapshot repeats its sequence numbers.
    fn contains(self, receipt: Receipt) -> bool {
        receipt.ingester == self.first.ingester
            && (self.first.sequence..=self.last.sequence).contains(&receipt.sequence)
            && (self.first.time..=self.last.time).contains(&receipt.time)
    }

    fn touches(self, other: Self) -> bool {
        self.first.ingester == other.first.ingester
            && self.first.sequence <= other.last.sequence.saturating_add(1)
            && other.first.sequence <= self.last.sequence.saturating_add(1)
    }
}

/// A set of receipts, kept as runs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Receipts(Vec<ReceiptRun>);

impl Receipts {
    pub fn contains(&self, receipt: Receipt) -> bool {
        self.0.iter().any(|run| run.contains(receipt))
    }

    pub fn insert(&mut self, receipt: Receipt) {
        self.insert_run(ReceiptRun { first: receipt, last: receipt });
    }

    pub fn extend(&mut self, other: &Self) {
        other.0.iter().for_each(|&run| self.insert_run(run));
    }

    /// Adds a run. The runs stay sorted by ingester and sequence, and runs that touch are merged.
    fn insert_run(&mut self, new: ReceiptRun) {
        let place = |run: &ReceiptRun| (run.first.ingester, run.first.sequence);
        let start = self.0.partition_point(|run| place(run) < place(&new) && !run.touches(new));
        let end = start + self.0[start..].iter().take_while(|run| run.touches(new)).count();
        let merged = self.0[start..end].iter().fold(new, |merged, run| ReceiptRun {
            first: std::cmp::min_by_key(merged.first, run.first, |end| end.sequence),
            last: std::cmp::max_by_key(merged.last, run.last, |end| end.sequence),
        });
        self.0.splice(start..end, [merged]);
    }

    /// Returns the runs that have the same ingester as `oldest`, and end at or after its time.
    pub fn since(&self, oldest: Receipt) -> Self {
        let is_wanted = |run: &&ReceiptRun| {
            run.last.ingester == oldest.ingester && run.last.time >= oldest.time
        };
        Self(self.0.iter().filter(is_wanted).copied().collect())
    }

    /// Forgets the oldest runs, so that at most `count` are left.
    pub fn keep_newest(&mut self, count: usize) {
        if self.0.len() > count {
            let mut ends: Vec<_> = self.0.iter().map(|run| run.last).collect();
            let (_, &mut newest_forgotten, _) = ends.select_nth_unstable(self.0.len() - count - 1);
            self.0.retain(|run| run.last > newest_forgotten);
        }
    }

    pub fn encode(&self, out: &mut Vec<u8>) {
        out.put_len(self.0.len());
        self.0.iter().flat_map(|run| [run.first, run.last]).for_each(|end| end.encode(out));
    }

    pub fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let run = |reader: &mut Reader<'_>| {
            Ok(ReceiptRun { first: Receipt::decode(reader)?, last: Receipt::decode(reader)? })
        };
        let mut receipts = Self::default();
        receipts.extend(&Self(reader.list(run)?));
        Ok(receipts)
    }
}

/// What an ingester knows of the batches for which it gave receipts.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Custody {
    /// The batches that are committed to the stores.
    pub stored: Receipts,
    /// The stored batches, and those that the ingester still holds. Any other batch may be lost.
    pub safe: Receipts,
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    fn receipt(ingester: u64, sequence: u64) -> Receipt {
        let (time, ingester) = (UnixMillis::new(sequence / 3), NodeId::from_bits(ingester));
        Receipt { time, ingester, sequence }
    }

    #[test]
    fn the_set_agrees_with_a_plain_one_and_never_gains_by_forgetting() {
        for seed in 0..100 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut set, mut model) = (Receipts::default(), BTreeSet::new());
            for _ in 0..12 {
                let mut part = Receipts::default();
                for _ in 0..rng.usize(..12) {
                    let new = receipt(rng.u64(..2), rng.u64(..60));
                    part.insert(new);
                    model.insert(new);
                }
                set.extend(&part);
            }
            let mut bytes = Vec::new();
            set.encode(&mut bytes);
            assert_eq!(Receipts::decode(&mut Reader::new(&bytes)).unwrap(), set);
            assert!(set.0.windows(2).all(|pair| !pair[0].touches(pair[1])), "seed {seed}");

            let (oldest, mut few) = (receipt(1, 30), set.clone());
            few.keep_newest(3);
            assert_eq!(few.0.len(), set.0.len().min(3));
            for asked in (0..120).map(|number| receipt(number % 2, number / 2)) {
                assert_eq!(asked.to_string().parse::<Receipt>().unwrap(), asked);
                assert_eq!(set.contains(asked), model.contains(&asked), "seed {seed}");
                assert!(!few.contains(asked) || model.contains(&asked), "seed {seed}");
                if asked.ingester == oldest.ingester && asked.time >= oldest.time {
                    assert_eq!(set.since(oldest).contains(asked), model.contains(&asked));
                }
            }
        }
    }

    #[test]
    fn a_repeated_sequence_number_of_another_time_is_another_receipt() {
        let mut set = Receipts::default();
        (0..9).for_each(|sequence| set.insert(receipt(1, sequence)));
        assert!(!set.contains(Receipt { time: UnixMillis::new(1000), ..receipt(1, 4) }));
    }
}
