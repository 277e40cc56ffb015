//! Runs a rule's condition over the past.

use oklog_common::time::UnixMillis;
use serde::Serialize;

use super::settings::AlertCondition;
use super::tally::Tally;

/// A time during which a rule would have fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct AlertEpisode {
    pub fired: UnixMillis,
    /// None if it still fired at the end of the trial.
    pub recovered: Option<UnixMillis>,
    /// The most matches that its window held meanwhile.
    pub peak_matches: u64,
}

/// Takes counts of matches in the order of their times, and judges them as a server would.
#[derive(Debug)]
pub struct AlertTrial {
    condition: AlertCondition,
    tally: Tally,
    start: UnixMillis,
    current: Option<AlertEpisode>,
}

impl AlertTrial {
    /// A silence is measured from `start` at the earliest.
    pub fn new(condition: AlertCondition, start: UnixMillis) -> Self {
        Self { condition, tally: Tally::new(condition), start, current: None }
    }

    /// Returns the episode that has ended by then, if one has.
    pub fn add(&mut self, at: UnixMillis, matches: u64) -> Option<AlertEpisode> {
        if matches == 0 {
            return None;
        }
        let ended = self.pass_time(at);
        self.tally.add(at, matches, at);
        if !self.condition.holds(self.tally.last_hit(), at) {
            return ended.or_else(|| self.end(at));
        }
        let episode = self.current.get_or_insert(AlertEpisode {
            fired: at,
            recovered: None,
            peak_matches: 0,
        });
        episode.peak_matches = episode.peak_matches.max(self.tally.matches());
        ended
    }

    /// Returns the last episode, if [`Self::add`] has not.
    pub fn finish(mut self, end: UnixMillis) -> Option<AlertEpisode> {
        self.pass_time(end).or(self.current)
    }

    /// Without a match, all that can happen is that the last hit leaves the window.
    fn pass_time(&mut self, now: UnixMillis) -> Option<AlertEpisode> {
        let lapse =
            self.tally.last_hit().unwrap_or(self.start).saturating_add(self.condition.window());
        if lapse > now {
            return None;
        }
        if self.condition.is_silence() {
            self.current = Some(AlertEpisode { fired: lapse, recovered: None, peak_matches: 0 });
            return None;
        }
        self.end(lapse)
    }

    fn end(&mut self, at: UnixMillis) -> Option<AlertEpisode> {
        self.current.take().map(|episode| AlertEpisode { recovered: Some(at), ..episode })
    }
}
