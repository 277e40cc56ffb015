//! Decides whether a count differs from its baseline by more than chance and volume explain.

/// A count must be this many times larger or smaller than expected. Real logs come in bursts, so a
/// smaller difference means little even where it is beyond chance.
const MIN_RATIO: f64 = 1.7;
/// Chance gives a G statistic above this less than once in a million comparisons.
const MIN_SCORE: f64 = 24.0;

/// One quantity in the range and in the baseline.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Pair {
    pub range: f64,
    pub baseline: f64,
}

impl Pair {
    pub(super) fn of(range: u64, baseline: u64) -> Self {
        Self { range: range as f64, baseline: baseline as f64 }
    }

    pub(super) fn without(self, part: Self) -> Self {
        Self { range: self.range - part.range, baseline: self.baseline - part.baseline }
    }

    pub(super) fn total(self) -> f64 {
        self.range + self.baseline
    }
}

/// Measures how far `counts` are from the proportion of `exposures`.
fn g_statistic(counts: Pair, exposures: Pair) -> f64 {
    let term = |count: f64, exposure: f64| {
        let expected = counts.total() * exposure / exposures.total();
        if count > 0.0 { 2.0 * count * (count / expected).ln() } else { 0.0 }
    };
    term(counts.range, exposures.range) + term(counts.baseline, exposures.baseline)
}

/// How a count compares with what is expected of it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Surprise {
    pub expected: f64,
    /// The G statistic, or 0 if the difference is too small to matter.
    pub score: f64,
    pub is_increase: bool,
}

impl Surprise {
    /// Compares `counts` with counts in the proportion of `exposures`.
    pub(super) fn given(counts: Pair, exposures: Pair) -> Self {
        let expected = counts.baseline * exposures.range / exposures.baseline;
        let matters = counts.range >= MIN_RATIO * expected || MIN_RATIO * counts.range <= expected;
        let score = g_statistic(counts, exposures);
        let score = if matters && score.is_finite() { score } else { 0.0 };
        Self { expected, score, is_increase: counts.range > expected }
    }

    /// A count is surprising only if it is so both for the time and for the volume of the `others`.
    /// Then busier traffic reports no pattern, nor does one loud pattern make all others look rare.
    pub(super) fn of(counts: Pair, times: Pair, others: Pair) -> Self {
        let by_time = Self::given(counts, times);
        if others.range < 1.0 || others.baseline < 1.0 {
            return by_time;
        }
        // The test is of the whole table of two by two counts, since few others prove little.
        let totals = Pair {
            range: counts.range + others.range,
            baseline: counts.baseline + others.baseline,
        };
        let mut by_volume = Self::given(counts, others);
        by_volume.score =
            by_volume.score.min(g_statistic(counts, totals) + g_statistic(others, totals));
        match by_time.score <= by_volume.score {
            _ if by_time.is_increase != by_volume.is_increase => Self { score: 0.0, ..by_time },
            true => by_time,
            false => by_volume,
        }
    }

    /// Whether the difference is beyond chance, given that `comparisons` were made.
    pub(super) fn is_significant(self, comparisons: usize) -> bool {
        self.score >= MIN_SCORE.min(12.0 + 2.0 * (comparisons.max(1) as f64).ln())
    }
}
