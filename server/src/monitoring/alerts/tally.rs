//! The matches within a rule's window, in bounded memory.

use std::collections::VecDeque;

use oklog_common::time::UnixMillis;

use super::notice::Sample;
use crate::base::settings::AlertCondition;
use crate::base::visibility::Tombstones;

/// The number of buckets in a window. A match stays counted for up to one bucket longer than the
/// window.
pub(super) const BUCKETS: u32 = 600;
pub(super) const MAX_SAMPLES: usize = 5;

#[derive(Debug)]
struct TimeBucket {
    opened: UnixMillis,
    last_added: UnixMillis,
    matches: u64,
    /// The earliest timestamp among the bucket's records.
    earliest: UnixMillis,
}

#[derive(Debug)]
struct Shown {
    counted_at: UnixMillis,
    sample: Sample,
}

#[derive(Debug)]
pub(super) struct Tally {
    condition: AlertCondition,
    buckets: VecDeque<TimeBucket>,
    matches: u64,
    last_hit: Option<UnixMillis>,
    shown: VecDeque<Shown>,
}

impl Tally {
    pub(super) fn new(condition: AlertCondition) -> Self {
        let (buckets, shown) = Default::default();
        Self { condition, buckets, matches: 0, last_hit: None, shown }
    }

    /// Counts `matches` as of `at`. The oldest of them is dated `earliest`.
    pub(super) fn add(&mut self, at: UnixMillis, matches: u64, earliest: UnixMillis) {
        self.expire(at);
        if matches == 0 {
            return;
        }
        match self.buckets.back_mut() {
            Some(bucket) if at.since(bucket.opened) <= self.condition.window() / BUCKETS => {
                bucket.last_added = bucket.last_added.max(at);
                bucket.matches = bucket.matches.saturating_add(matches);
                bucket.earliest = bucket.earliest.min(earliest);
            }
            _ => {
                self.buckets.push_back(TimeBucket { opened: at, last_added: at, matches, earliest })
            }
        }
        self.matches = self.matches.saturating_add(matches);
        if self.matches >= self.condition.matches_for_a_hit() {
            self.last_hit = self.last_hit.max(Some(at));
        }
    }

    pub(super) fn add_sample(&mut self, counted_at: UnixMillis, sample: Sample) {
        if self.shown.len() == MAX_SAMPLES {
            self.shown.pop_front();
        }
        self.shown.push_back(Shown { counted_at, sample });
    }

    /// Drops the samples of truncated records. The count stays, because a consumer that truncates
    /// what it has read must not silence a rule.
    pub(super) fn drop_deleted_samples(&mut self, tombstones: &Tombstones) {
        self.shown.retain(|Shown { counted_at, sample }| {
            !tombstones
                .of_stream(&sample.stream)
                .iter()
                .any(|tombstone| tombstone.covers(sample.id, *counted_at))
        });
    }

    pub(super) fn expire(&mut self, now: UnixMillis) {
        let window = self.condition.window();
        while let Some(old) = self.buckets.pop_front_if(|old| now.since(old.last_added) >= window) {
            self.matches = self.matches.saturating_sub(old.matches);
        }
    }

    pub(super) fn matches(&self) -> u64 {
        self.matches
    }

    pub(super) fn last_hit(&self) -> Option<UnixMillis> {
        self.last_hit
    }

    /// Returns the time at which a search must start to find every counted match.
    pub(super) fn earliest(&self) -> Option<UnixMillis> {
        self.buckets.iter().map(|bucket| bucket.earliest).min()
    }

    /// Returns the newest matches that were counted at `from` or later, oldest first.
    pub(super) fn samples(&self, from: UnixMillis) -> Vec<Sample> {
        let recent = self.shown.iter().filter(|shown| shown.counted_at >= from);
        recent.map(|shown| shown.sample.clone()).collect()
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn it_stays_small_and_agrees_with_a_plain_list_to_within_a_bucket() {
        for seed in 0..20 {
            let mut rng = fastrand::Rng::with_seed(seed);
            let window = Duration::from_millis(rng.u64(1000..20_000));
            let mut tally = Tally::new(AlertCondition::Silence(window));
            let (mut now, mut times) = (UnixMillis::new(1 << 40), Vec::new());
            for _ in 0..5000 {
                now = now.saturating_add(Duration::from_millis(rng.u64(..=seed * 3)));
                let matches = rng.usize(..3);
                tally.add(now, matches as u64, now);
                times.extend(std::iter::repeat_n(now, matches));
                let within = |age| times.len() - times.partition_point(|&at| now.since(at) >= age);
                let bounds = within(window)..=within(window + window / BUCKETS);
                assert!(bounds.contains(&(tally.matches() as usize)), "seed {seed}");
                assert!(tally.buckets.len() <= BUCKETS as usize + 2, "seed {seed}");
            }
        }
    }
}
