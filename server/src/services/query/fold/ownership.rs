//! Gives each record to one segment that holds it.
//!
//! A segment gets all its whole runs that no other has been given, and the part with the least work
//! so far chooses next. Copies then cost little, since most segments get all their records or none.
//!
//! Two runs with a counter in common hold the same records if their times overlap. Otherwise the
//! counter does not identify a record, and their times are left to the merge by ID. So are those of
//! a run that is not whole, unless whole runs elsewhere have all of its counters.

use std::collections::{BTreeMap, VecDeque};
use std::ops::Range;
use std::sync::Arc;

use oklog_common::time::TimeSpan;

use crate::engine::scan::{CounterRun, Medium, SegmentListing, Share};

/// Each span is a search of its own, so the closest spans are joined until there are this few.
const MAX_MERGED_SPANS: usize = 4;

#[derive(Debug)]
pub(super) struct Ownership {
    /// The share of each segment of each part.
    pub shares: Vec<Vec<Option<Share>>>,
    /// The times whose records are in no share, in rising order.
    pub merged_times: Arc<[TimeSpan]>,
}

/// The counters that have been given out.
#[derive(Default)]
struct Given {
    /// Each stretch by its first counter, with the times of the run that it is from.
    stretches: BTreeMap<u128, CounterRun>,
    merged_times: Vec<TimeSpan>,
}

impl Given {
    /// Returns the counters of `run` that have not been given out.
    fn remainder(&mut self, run: &CounterRun) -> Vec<Range<u128>> {
        let (Range { start, end }, mut gaps) = (run.counters.clone(), Vec::new());
        let before = self.stretches.range(..start).next_back();
        let overlapping = before.into_iter().chain(self.stretches.range(start..end));
        let mut reached = start;
        for (_, given) in overlapping.filter(|(_, given)| given.counters.end > start) {
            if !given.times.overlaps(run.times) {
                self.merged_times.extend([given.times, run.times]);
            }
            gaps.push(reached..given.counters.start);
            reached = given.counters.end;
        }
        gaps.push(reached..end);
        gaps.retain(|gap| !gap.is_empty());
        gaps
    }

    /// Gives out what is left of the segment's whole runs, and returns that.
    fn take(&mut self, segment: &SegmentListing) -> Vec<Range<u128>> {
        let mut taken = Vec::new();
        for run in segment.runs.iter().filter(|run| run.is_whole) {
            for counters in self.remainder(run) {
                taken.push(counters.clone());
                self.stretches.insert(counters.start, CounterRun { counters, ..*run });
            }
        }
        taken
    }
}

/// Divides the records among the segments of all `parts`.
pub(super) fn divide(parts: &[Vec<SegmentListing>]) -> Ownership {
    let mut given = Given::default();
    let mut taken = Vec::from_iter(parts.iter().map(|segments| vec![Vec::new(); segments.len()]));
    let mut loads = vec![0_u128; parts.len()];
    for medium in [Medium::Store, Medium::IngestLog, Medium::Archive, Medium::Suspect] {
        let mut queues = Vec::from_iter(parts.iter().map(|segments| {
            let mut indexes =
                Vec::from_iter((0..segments.len()).filter(|&i| segments[i].medium == medium));
            indexes.sort_by_cached_key(|&index| {
                segments[index].runs.iter().map(|r| r.times.from).min()
            });
            VecDeque::from(indexes)
        }));
        while let Some(part) = (0..parts.len())
            .filter(|&part| !queues[part].is_empty())
            .min_by_key(|&part| loads[part])
            && let Some(index) = queues[part].pop_front()
        {
            taken[part][index] = given.take(&parts[part][index]);
            let records = taken[part][index].iter().map(|range| range.end - range.start);
            loads[part] = records.fold(loads[part], u128::saturating_add);
        }
    }
    for segment in parts.iter().flatten() {
        given.merged_times.extend(segment.unlisted);
        for run in segment.runs.iter().filter(|run| !run.is_whole) {
            if !given.remainder(run).is_empty() {
                given.merged_times.push(run.times);
            }
        }
    }

    let merged_times: Arc<[_]> = join_spans(given.merged_times).into();
    let share_of = |(segment, counters): (&SegmentListing, Vec<Range<u128>>)| {
        let is_merged = |run: &CounterRun| {
            merged_times
                .iter()
                .any(|span| span.contains(run.times.from) && span.contains(run.times.to))
        };
        let is_needed = !counters.is_empty() && !segment.runs.iter().all(is_merged);
        let has_all = segment.runs.iter().map(|run| &run.counters).eq(&counters);
        let counters = (!has_all).then_some(counters);
        is_needed.then(|| Share { counters, merged_times: Arc::clone(&merged_times) })
    };
    let shares =
        parts.iter().zip(taken).map(|(all, taken)| all.iter().zip(taken).map(share_of).collect());
    Ownership { shares: shares.collect(), merged_times }
}

/// Returns a few disjoint spans, in rising order, that cover all of `spans`.
fn join_spans(mut spans: Vec<TimeSpan>) -> Vec<TimeSpan> {
    let join_within = |spans: &mut Vec<TimeSpan>, gap_ms: u64| {
        spans.dedup_by(|later, earlier| {
            let is_close = later.from.get() <= earlier.to.get().saturating_add(gap_ms);
            if is_close {
                *earlier = earlier.union(*later);
            }
            is_close
        });
    };
    spans.sort_unstable_by_key(|span| span.from);
    join_within(&mut spans, 0);
    let mut gaps = Vec::from_iter(spans.array_windows().map(|[a, b]| b.from.get() - a.to.get()));
    gaps.sort_unstable_by(|a, b| b.cmp(a));
    if let Some(&widest_joined) = gaps.get(MAX_MERGED_SPANS - 1) {
        join_within(&mut spans, widest_joined);
    }
    spans
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use oklog_common::time::UnixMillis;

    use super::*;

    /// In this model each record's time is its counter, plus 1,000 for those of a second writer that
    /// uses the same counters.
    fn random_segment(rng: &mut Rng, is_tidy: bool) -> SegmentListing {
        let (mut runs, mut end) = (Vec::new(), 0);
        for _ in 0..rng.u8(..5) {
            let start = end + rng.u64(..12);
            end = start + rng.u64(1..12);
            let offset = if !is_tidy && rng.u8(..30) == 0 { 1000 } else { 0 };
            let [from, to] = [start, end - 1].map(|counter| UnixMillis::new(counter + offset));
            let (counters, is_whole) = (start.into()..end.into(), is_tidy || rng.u8(..8) > 0);
            runs.push(CounterRun { counters, times: TimeSpan { from, to }, is_whole });
        }
        let medium = rng.choice([Medium::Store, Medium::IngestLog, Medium::Archive]).unwrap();
        SegmentListing { medium, runs, unlisted: None }
    }

    #[test]
    fn each_record_is_in_exactly_one_whole_share_or_else_is_merged() {
        for seed in 0..2000 {
            let (rng, is_tidy) = (&mut Rng::with_seed(seed), seed % 2 == 0);
            let mut part =
                || Vec::from_iter((0..rng.u8(..4)).map(|_| random_segment(rng, is_tidy)));
            let parts = [part(), part(), part()];
            let Ownership { shares, merged_times } = divide(&parts);
            assert!(merged_times.len() <= if is_tidy { 0 } else { MAX_MERGED_SPANS });
            let mut scans: BTreeMap<UnixMillis, usize> = BTreeMap::new();
            for (segment, share) in parts.iter().flatten().zip(shares.iter().flatten()) {
                for (run, counter) in
                    segment.runs.iter().flat_map(|run| run.counters.clone().map(move |c| (run, c)))
                {
                    let time = UnixMillis::new(
                        run.times.from.get() + (counter - run.counters.start) as u64,
                    );
                    if merged_times.iter().any(|span| span.contains(time)) {
                        continue;
                    }
                    let has = |all: &Vec<Range<u128>>| all.iter().any(|own| own.contains(&counter));
                    let is_own =
                        share.as_ref().is_some_and(|own| own.counters.as_ref().is_none_or(has));
                    assert!(run.is_whole || !is_own, "seed {seed}");
                    *scans.entry(time).or_default() += usize::from(is_own);
                }
            }
            assert!(scans.values().all(|&scans| scans == 1), "seed {seed}: {scans:?}");
        }
    }
}
