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

#[derive(Clone, Debug)]
pub(super) struct Numbers {
    pub count: u64,
    /// The sum of the numbers that are exact in billionths, which does not depend on their order.
    exact_sum: i128,
    other_sum: f64,
    pub min: f64,
    pub max: f64,
    buckets: HashMap<u32, u64>,
}

impl Default for Numbers {
    fn default() -> Self {
        let (count, exact_sum, other_sum, buckets) = Default::default();
        Self { count, exact_sum, other_sum, min: f64::INFINITY, max: f64::NEG_INFINITY, buckets }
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
        let count = self.buckets.entry((value.to_bits() >> DROPPED_BITS) as u32).or_default();
        *count += 1;
        if *count == 1 { BUCKET_BYTES } else { 0 }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        self.count += other.count;
        match self.exact_sum.checked_add(other.exact_sum) {
            Some(sum) => self.exact_sum = sum,
            None => self.other_sum += from_billionths(other.exact_sum),
        }
        self.other_sum += other.other_sum;
        (self.min, self.max) = (self.min.min(other.min), self.max.max(other.max));
        for (&bucket, count) in &other.buckets {
            *self.buckets.entry(bucket).or_default() += count;
        }
    }

    pub(super) fn memory_bytes(&self) -> usize {
        self.buckets.len() * BUCKET_BYTES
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
        let mut buckets = Vec::from_iter(self.buckets.keys().copied());
        buckets.sort_unstable_by(|&a, &b| value_of(a).total_cmp(&value_of(b)));
        let mut passed = 0;
        let found = buckets.into_iter().find(|bucket| {
            passed += self.buckets[bucket];
            passed >= rank
        });
        match found.map(value_of) {
            Some(value) if rank < self.count => with_four_digits(value).max(self.min).min(self.max),
            _ => self.max,
        }
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        out.put_varint(self.count);
        out.put_varint((self.exact_sum << 1 ^ self.exact_sum >> 127).cast_unsigned());
        [self.other_sum, self.min, self.max].iter().for_each(|value| out.put_u64(value.to_bits()));
        out.put_len(self.buckets.len());
        for (&bucket, &count) in &self.buckets {
            out.put_varint(bucket);
            out.put_varint(count);
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let (count, zigzag): (_, u128) = (decode_count(reader)?, reader.varint()?);
        let exact_sum = (zigzag >> 1 ^ (zigzag & 1).wrapping_neg()).cast_signed();
        let mut float = || reader.u64().map(f64::from_bits);
        let (other_sum, min, max) = (float()?, float()?, float()?);
        let buckets = reader.list(|reader| Ok((reader.varint()?, decode_count(reader)?)))?;
        Ok(Self { count, exact_sum, other_sum, min, max, buckets: buckets.into_iter().collect() })
    }
}

/// Rounds away the digits that only tell of the bucket's bounds.
fn with_four_digits(value: f64) -> f64 {
    format!("{value:.3e}").parse().unwrap_or(value)
}
