//! Counts distinct values: exactly while they are few, and then with a HyperLogLog.

use foldhash::HashSet;
use oklog_common::codec::{Malformed, Put, Reader};
use xxhash_rust::xxh3::xxh3_64;

/// What a hash takes in a set that has just grown.
const HASH_BYTES: usize = 16;

/// A count with 2^`BITS` registers. Its standard error is 1.04 over the root of their number.
#[derive(Clone, Debug)]
pub(super) enum Distinct<const BITS: u32> {
    Hashes(HashSet<u64>),
    Registers(Box<[u8]>),
}

impl<const BITS: u32> Default for Distinct<BITS> {
    fn default() -> Self {
        Self::Hashes(HashSet::default())
    }
}

impl<const BITS: u32> Distinct<BITS> {
    const REGISTERS: usize = 1 << BITS;
    const MAX_RANK: u8 = 65 - BITS as u8;

    #[inline]
    pub(super) fn add(&mut self, value: &[u8]) {
        self.add_hash(xxh3_64(value));
    }

    #[inline]
    fn add_hash(&mut self, hash: u64) {
        match self {
            Self::Hashes(hashes) => {
                if hashes.insert(hash) && hashes.len() > Self::REGISTERS / HASH_BYTES {
                    self.merge(&Self::Registers(vec![0; Self::REGISTERS].into()));
                }
            }
            Self::Registers(registers) => {
                let rank = ((hash << BITS).leading_zeros() as u8 + 1).min(Self::MAX_RANK);
                let register = &mut registers[(hash >> (64 - BITS)) as usize];
                *register = rank.max(*register);
            }
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        match (&mut *self, other) {
            (_, Self::Hashes(hashes)) => hashes.iter().for_each(|&hash| self.add_hash(hash)),
            (Self::Registers(own), Self::Registers(other)) => {
                own.iter_mut().zip(other).for_each(|(own, &other)| *own = other.max(*own));
            }
            (Self::Hashes(_), Self::Registers(_)) => {
                let own = std::mem::replace(self, other.clone());
                self.merge(&own);
            }
        }
    }

    #[inline]
    pub(super) fn memory_bytes(&self) -> usize {
        match self {
            Self::Hashes(hashes) => hashes.len() * HASH_BYTES,
            Self::Registers(registers) => registers.len(),
        }
    }

    /// Returns the count. The estimator is that of Otmar Ertl's "New cardinality estimation
    /// algorithms for HyperLogLog sketches" (2017), which has no bias at any count.
    pub(super) fn count(&self) -> u64 {
        let registers = match self {
            Self::Hashes(hashes) => return hashes.len() as u64,
            Self::Registers(registers) => registers,
        };
        let size = Self::REGISTERS as f64;
        let mut empty_share = registers.iter().filter(|&&rank| rank == 0).count() as f64 / size;
        let mut sigma = empty_share;
        for doublings in 0..32 {
            empty_share *= empty_share;
            sigma += empty_share * f64::from(doublings).exp2();
        }
        let filled = registers.iter().filter(|&&rank| rank > 0);
        let sum: f64 = filled.map(|&rank| (-f64::from(rank)).exp2()).sum();
        (size * size / (2.0 * std::f64::consts::LN_2) / (sum + size * sigma)).round() as u64
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        match self {
            Self::Hashes(hashes) => {
                out.put_u8(0);
                out.put_len(hashes.len());
                hashes.iter().for_each(|&hash| out.put_u64(hash));
            }
            Self::Registers(registers) => {
                out.put_u8(1);
                out.put_bytes(registers);
            }
        }
    }

    pub(super) fn decode(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        Ok(match reader.u8()? {
            0 => Self::Hashes(reader.list(Reader::u64)?.into_iter().collect()),
            _ => Self::Registers(reader.bytes(Self::REGISTERS)?.into()),
        })
    }
}
