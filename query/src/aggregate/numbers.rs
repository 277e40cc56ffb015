//! The sum, the extremes and the distribution of a field's numbers.

use foldhash::HashMap;
use oklog_common::codec::{Malformed, Put, Reader};

use super::decode_count;
use crate::calc::WHOLE;
use crate::number::{Number, from_billionths};

/// A number's bucket is its sign, its exponent and seven bits of its fraction. So a percentile is
/// within 0.8% of the true value, and exact if that is a whole number below 256.
const DROPPED_BITS: u32 = 52 - 7;
/// What a bucket takes in a map that has just grown.
const BUCKET_BYTES: usize = 40;

/// A distribution with this many buckets gets a window.
const BUCKETS_FOR_WINDOW: usize = 128;
/// A window spans a factor of 2^16.
const WINDOW_BUCKETS: usize = 2048;

/// Further counts for some neighbouring buckets, which are quicker to add to than those in a map.
#[derive(Clone, Debug, Default)]
struct Window {
    first: u32,
    counts: Box<[u32]>,
}

fn bucket_of(value: f64) -> u32 {
    (value.to_bits() >> DROPPED_BITS) as u32
}

#[derive(Clone, Debug)]
pub(super) struct Numbers {
    pub count: u64,
    /// The sum of the numbers that are exact in billionths, which does not depend on their order.
    exact_sum: i128,
    other_sum: f64,
    pub min: f64,
    pub max: f64,
    buckets: HashMap<u32, u64>,
    window: Window,
}

impl Default for Numbers {
    fn default() -> Self {
        let (count, exact_sum, other_sum, buckets, window) = Default::default();
        Self {
            count,
            exact_sum,
            other_sum,
            min: f64::INFINITY,
            max: f64::NEG_INFINITY,
            buckets,
            window,
        }
    }
}

impl Numbers {
    /// Adds a number, and returns by how many bytes the state has grown.
    #[inline]
    pub(super) fn add(&mut self, number: Number, keeps_distribution: bool) -> usize {
        let Number { value, billionths, .. } = number;
        self.count += 1;
        match billionths.and_then(|exact| exact.checked_add(self.exact_sum)) {
            Some(sum) => self.exact_sum = sum,
            None => self.other_sum += value,
        }
        (self.min, self.max) = (self.min.min(value), self.max.max(value));
        if !keeps_distribution {
            return 0;
        }
        let offset = bucket_of(value).wrapping_sub(self.window.first) as usize;
        match self.window.counts.get_mut(offset) {
            Some(count) if *count < u32::MAX => *count += 1,
            _ => return self.add_to_map(value),
        }
        0
    }

    fn add_to_map(&mut self, value: f64) -> usize {
        let before = self.memory_bytes();
        *self.buckets.entry(bucket_of(value)).or_default() += 1;
        if self.buckets.len() == BUCKETS_FOR_WINDOW && self.window.counts.is_empty() {
            let first = bucket_of(4.0 * self.max).saturating_sub(WINDOW_BUCKETS as u32);
            self.window = Window { first, counts: vec![0; WINDOW_BUCKETS].into() };
        }
        self.memory_bytes() - before
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.count += other.count;
        match self.exact_sum.checked_add(other.exact_sum) {
            Some(sum) => self.exact_sum = sum,
            None => self.other_sum += from_billionths(other.exact_sum),
        }
        self.other_sum += other.other_sum;
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
        for (bucket, count) in other.counts() {
            *self.buckets.entry(bucket).or_default() += count;
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.buckets.len() * BUCKET_BYTES + size_of_val(&*self.window.counts)
    }

    /// Returns the buckets with their counts. A bucket may come twice.
    fn counts(&self) -> impl Iterator<Item = (u32, u64)> {
        let in_window =
            (self.window.first..).zip(&self.window.counts).filter(|(_, count)| **count > 0);
        let in_map = self.buckets.iter().map(|(&bucket, &count)| (bucket, count));
        in_window.map(|(bucket, &count)| (bucket, count.into())).chain(in_map)
    }

    pub(super) fn sum(&self) -> f64 {
        from_billionths(self.exact_sum) + self.other_sum
    }

    /// Returns the sum if it is a whole number, which may be too long for a float.
    pub(super) fn whole_sum(&self) -> Option<i64> {
        let is_whole = self.other_sum == 0.0 && self.exact_sum % crate::number::SCALE == 0;
        i64::try_from(self.exact_sum / crate::number::SCALE).ok().filter(|_| is_whole)
    }

    /// Returns the least value that `share` parts of [`WHOLE`] do not exceed.
    pub(super) fn percentile(&self, share: u32) -> f64 {
        let rank = (u128::from(self.count) * u128::from(share)).div_ceil(WHOLE.into()) as u64;
        let value_of = |bucket: u32| f64::from_bits(u64::from(bucket) << DROPPED_BITS);
        let mut buckets =
            Vec::from_iter(self.counts().map(|(bucket, count)| (value_of(bucket), count)));
        buckets.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut passed = 0;
        let found = buckets.into_iter().find(|(_, count)| {
            passed += count;
            passed >= rank
        });
        match found {
            Some((value, _)) if rank < self.count => {
                with_four_digits(value).max(self.min).min(self.max)
            }
            _ => self.max,
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.count);
        out.put_varint((self.exact_sum << 1 ^ self.exact_sum >> 127).cast_unsigned());
        [self.other_sum, self.min, self.max].iter().for_each(|value| out.put_u64(value.to_bits()));
        out.put_len(self.counts().count());
        for (bucket, count) in self.counts() {
            out.put_varint(bucket);
            out.put_varint(count);
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (count, zigzag): (_, u128) = (decode_count(reader)?, reader.varint()?);
        let exact_sum = (zigzag >> 1 ^ (zigzag & 1).wrapping_neg()).cast_signed();
        let mut float = || reader.u64().map(f64::from_bits);
        let (other_sum, min, max) = (float()?, float()?, float()?);
        let mut numbers = Self { count, exact_sum, other_sum, min, max, ..Self::default() };
        for _ in 0..reader.count()? {
            let (bucket, count) = (reader.varint()?, decode_count(reader)?);
            *numbers.buckets.entry(bucket).or_default() += count;
        }
        Ok(numbers)
    }
}

/// Rounds away the digits that only tell of the bucket's bounds.
fn with_four_digits(value: f64) -> f64 {
    format!("{value:.3e}").parse().unwrap_or(value)
}
