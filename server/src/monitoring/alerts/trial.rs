//! Replays a rule's condition over past matches, to show when the rule would have fired.

use oklog_common::time::UnixMillis;
use serde::Serialize;

use super::tally::Tally;
use crate::base::settings::AlertCondition;

/// A time during which a rule would have fired.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct AlertEpisode {
    pub fired: UnixMillis,
    /// `None` if the rule was still firing at the end of the trial.
    pub recovered: Option<UnixMillis>,
    /// The most matches that the rule's window held during the episode.
    pub peak_matches: u64,
}

impl AlertEpisode {
    /// Returns an episode that has not ended. This is for oklog's own crates, and may change in any
    /// release.
    #[doc(hidden)]
    pub fn starting(fired: UnixMillis) -> Self {
        Self { fired, recovered: None, peak_matches: 0 }
    }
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
    /// Starts a trial. A silence is measured from `start` at the earliest.
    pub fn new(condition: AlertCondition, start: UnixMillis) -> Self {
        Self { condition, tally: Tally::new(condition), start, current: None }
    }

    /// Adds `matches` at the time `at`. Returns the episode that has ended by then, if one has.
    pub fn add(&mut self, at: UnixMillis, matches: u64) -> Option<AlertEpisode> {
        if matches == 0 {
            return None;
        }
        let ended = self.pass_time(at);
        self.tally.add(at, matches, at);
        if !self.condition.holds(self.tally.last_hit(), at) {
            return ended.or_else(|| self.end(at));
        }
        let episode = self.current.get_or_insert(AlertEpisode::starting(at));
        episode.peak_matches = episode.peak_matches.max(self.tally.matches());
        ended
    }

    /// Ends the trial. Returns the last episode, unless [`Self::add`] has already returned it.
    pub fn finish(mut self, end: UnixMillis) -> Option<AlertEpisode> {
        self.pass_time(end).or(self.current)
    }

    /// Advances to `now` with no new matches. The only possible change is that the last hit leaves
    /// the window.
    fn pass_time(&mut self, now: UnixMillis) -> Option<AlertEpisode> {
        let lapse =
            self.tally.last_hit().unwrap_or(self.start).saturating_add(self.condition.window());
        if lapse > now {
            return None;
        }
        if self.condition.is_silence() {
            self.current = Some(AlertEpisode::starting(lapse));
            return None;
        }
        self.end(lapse)
    }

    fn end(&mut self, at: UnixMillis) -> Option<AlertEpisode> {
        self.current.take().map(|episode| AlertEpisode { recovered: Some(at), ..episode })
    }
}
