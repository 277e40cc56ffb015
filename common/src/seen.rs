//! Remembers which records have been passed on, so that a resent one is not shown twice.

use std::collections::BTreeMap;

use crate::id::Counter;

/// Past this many runs, the half that was touched longest ago is forgotten.
const MAX_RUNS: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
struct RunEnd {
    /// One past the run's last counter.
    end: u128,
    touched: u64,
}

/// A bounded set of counters. One writer's counters are consecutive, so the set stores runs.
#[derive(Debug, Default)]
pub struct SeenCounters {
    runs: BTreeMap<u128, RunEnd>,
    insertions: u64,
}

impl SeenCounters {
    /// Returns how many counters are missing between `counter` and the nearest seen counter below
    /// it. Returns `None` if no lower counter has been seen, or if `counter` itself has.
    pub fn gap_before(&self, counter: Counter) -> Option<u128> {
        let (_, run) = self.runs.range(..=counter.get()).next_back()?;
        counter.get().checked_sub(run.end)
    }

    pub fn contains(&self, counter: Counter) -> bool {
        self.runs
            .range(..=counter.get())
            .next_back()
            .is_some_and(|(_, run)| counter.get() < run.end)
    }

    /// Adds `count` counters from `first` on. Returns false if `first` was already in the set.
    pub fn insert(&mut self, first: Counter, count: u32) -> bool {
        let is_new = !self.contains(first);
        let (mut start, mut end) = (first.get(), first.get() + u128::from(count));
        while let Some((&other_start, other)) = self.runs.range(..=end).next_back()
            && other.end >= start
        {
            (start, end) = (start.min(other_start), end.max(other.end));
            self.runs.remove(&other_start);
        }
        self.insertions += 1;
        self.runs.insert(start, RunEnd { end, touched: self.insertions });
        if self.runs.len() > MAX_RUNS {
            let mut touched: Vec<u64> = self.runs.values().map(|run| run.touched).collect();
            let (_, &mut median, _) = touched.select_nth_unstable(MAX_RUNS / 2);
            self.runs.retain(|_, run| run.touched > median);
        }
        is_new
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_agrees_with_a_plain_set() {
        for seed in 0..50 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let (mut seen, mut model) =
                (SeenCounters::default(), std::collections::BTreeSet::new());
            for _ in 0..60 {
                let (first, count) = (rng.u128(..300), rng.u32(1..9));
                let gap = model
                    .range(..=first)
                    .next_back()
                    .and_then(|below| first.checked_sub(below + 1));
                assert_eq!(seen.gap_before(Counter::new(first)), gap);
                assert_eq!(seen.insert(Counter::new(first), count), !model.contains(&first));
                model.extend(first..first + u128::from(count));
            }
        }
    }

    #[test]
    fn it_stays_bounded_and_keeps_the_recent() {
        let mut seen = SeenCounters::default();
        (0..200_000).for_each(|number| _ = seen.insert(Counter::new(2 * number), 1));
        assert!(seen.runs.len() <= MAX_RUNS && seen.contains(Counter::new(2 * 170_000)));
    }
}
