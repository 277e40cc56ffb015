//! Chooses a histogram's buckets: a round length, starting on a round time.

use oklog_common::api::Histogram;
use oklog_common::time::{TimeSpan, UnixMillis};

const SECOND: u64 = 1000;
const MINUTE: u64 = 60 * SECOND;
const HOUR: u64 = 60 * MINUTE;
const DAY: u64 = 24 * HOUR;

fn round_steps() -> impl Iterator<Item = u64> {
    let times = |unit: u64, counts: &'static [u64]| counts.iter().map(move |count| count * unit);
    times(1, &[1, 2, 5, 10, 20, 50, 100, 200, 500])
        .chain(times(SECOND, &[1, 2, 3, 5, 10, 15, 20, 30]))
        .chain(times(MINUTE, &[1, 2, 3, 5, 10, 15, 20, 30]))
        .chain(times(HOUR, &[1, 2, 3, 4, 6, 12]))
        .chain((0..24).map(|doublings| DAY << doublings))
}

/// Returns an empty histogram over `span`, with at most `buckets` buckets and at least one.
pub(super) fn empty_histogram(span: TimeSpan, buckets: u32) -> Histogram {
    let (from, to) = (span.from.get(), span.to.max(span.from).get());
    let count = |step: u64| to / step - from / step + 1;
    let step = round_steps().find(|&step| count(step) <= buckets.into());
    let step_ms = step.unwrap_or(UnixMillis::MAX.get() + 1);
    Histogram {
        start: UnixMillis::new(from / step_ms * step_ms),
        step_ms,
        counts: vec![0; count(step_ms) as usize],
    }
}

#[cfg(test)]
mod tests {

    use super::*;

    #[test]
    fn buckets_cover_the_span_and_are_never_too_many() {
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let from = UnixMillis::new(rng.u64(..1 << 48));
            let to = UnixMillis::new(from.get() + (rng.u64(..1 << 48) >> rng.u8(..48)));
            let buckets = rng.u32(..200);
            let histogram = empty_histogram(TimeSpan { from, to }, buckets);
            assert!(histogram.counts.len() <= buckets.max(1) as usize);
            assert!(histogram.start <= from);
            assert!(histogram.span_of(histogram.counts.len() - 1).to >= to);
        }
    }
}
