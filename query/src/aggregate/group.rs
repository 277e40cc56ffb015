//! One group: its totals in each interval of time, and its earliest record.

use super::totals::Totals;
use crate::api::Example;

/// What a group takes in a map that has just grown, beside its key and its totals.
const GROUP_BYTES: usize = 2 * size_of::<(Box<[u8]>, usize, Group)>() + 32;

#[derive(Clone, Debug)]
pub(super) struct Interval {
    pub number: u64,
    pub totals: Totals,
}

#[derive(Clone, Debug, Default)]
pub struct Group {
    /// In order of time. Without a series there is just one.
    pub(super) intervals: Vec<Interval>,
    /// How many of the group's records may have been dropped.
    pub(crate) missed: u64,
    pub(crate) example: Option<Box<Example>>,
}

impl Group {
    pub fn count(&self) -> u64 {
        self.intervals.iter().map(|interval| interval.totals.count).sum()
    }

    pub(super) fn memory_bytes(&self, key: &[u8]) -> usize {
        let intervals = self.intervals.iter().map(|interval| interval.totals.memory_bytes());
        let example = self.example.as_ref().map_or(0, |example| 64 + example.text.len());
        GROUP_BYTES + key.len() + example + intervals.sum::<usize>()
    }

    #[inline]
    pub(super) fn position_of(&self, number: u64) -> Result<usize, usize> {
        match self.intervals.last() {
            Some(last) if last.number == number => Ok(self.intervals.len() - 1),
            _ => self.intervals.binary_search_by_key(&number, |interval| interval.number),
        }
    }

    pub(crate) fn merge(&mut self, other: Self) {
        self.missed += other.missed;
        let examples = self.example.take().into_iter().chain(other.example);
        self.example = examples.min_by_key(|example| example.id);
        for interval in other.intervals {
            match self.position_of(interval.number) {
                Ok(position) => self.intervals[position].totals.merge(&interval.totals),
                Err(position) => self.intervals.insert(position, interval),
            }
        }
    }
}
