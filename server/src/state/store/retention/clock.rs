//! The clock by which records are hidden and erased. It follows the wall clock, but accepts a jump
//! forwards only once the new time has held for a day.

use std::time::Duration;

use oklog_common::time::{Clock, UnixMillis};
use oklog_common::time_text::format_duration;

use crate::base::peers_clock::CLOCK_TOLERANCE;

/// Downtime up to this long is accepted at once. A longer gap could be a clock jump, which the node
/// cannot check.
const USUAL_DOWNTIME: Duration = Duration::from_secs(3600);
/// A jump is accepted as a correction once it has held for this much running time.
const PROBATION: Duration = Duration::from_secs(24 * 3600);

/// The time that is trusted, and how long the wall clock has been ahead of it. This is saved across
/// restarts.
#[derive(Clone, Copy, Debug)]
pub(super) struct TrustedTime {
    pub time: UnixMillis,
    pub doubted_for: Duration,
}

#[derive(Debug)]
pub(super) struct GuardedClock {
    belief: TrustedTime,
    /// The uptime at which `belief` was last updated.
    read_at: Duration,
    /// How far the wall clock was ahead of the saved time at the start. The lead may be real
    /// downtime, so it counts for hiding records, but not for erasing them.
    lead_at_start: Duration,
    wall: UnixMillis,
    /// What the time would be if the clock had never stepped back. A return to this time does not
    /// count as a jump.
    unstepped: UnixMillis,
    /// What the other nodes' clocks showed lately.
    pub peers_time: Option<UnixMillis>,
}

impl GuardedClock {
    pub(super) fn new(saved: Option<TrustedTime>, clock: &dyn Clock) -> Self {
        let wall = clock.now();
        let unstepped = saved.map_or(wall, |saved| saved.time);
        let belief = saved.filter(|saved| wall.since(saved.time) > USUAL_DOWNTIME);
        let belief = belief.unwrap_or(TrustedTime { time: wall, doubted_for: Duration::ZERO });
        Self {
            belief,
            read_at: clock.uptime(),
            lead_at_start: wall.since(belief.time),
            wall,
            unstepped,
            peers_time: None,
        }
    }

    pub(super) fn advance(&mut self, clock: &dyn Clock) {
        // Advance in whole milliseconds, so that frequent readings lose no time to rounding.
        let passed =
            Duration::from_millis(clock.uptime().saturating_sub(self.read_at).as_millis() as u64);
        (self.read_at, self.wall) = (self.read_at + passed, clock.now());
        let expected = self.belief.time.saturating_add(passed);
        let doubted_for = self.belief.doubted_for + passed;
        // A new jump's probation starts about now, however long ago the last reading was.
        let doubted_for = if self.belief.doubted_for.is_zero() {
            doubted_for.min(CLOCK_TOLERANCE)
        } else {
            doubted_for
        };
        self.unstepped = self.unstepped.saturating_add(passed).max(expected);
        let has_returned =
            self.wall.since(self.unstepped).max(self.unstepped.since(self.wall)) <= CLOCK_TOLERANCE;
        if self.wall.since(expected) > CLOCK_TOLERANCE && !has_returned && doubted_for < PROBATION {
            self.belief = TrustedTime { time: expected, doubted_for };
        } else {
            self.belief = TrustedTime { time: self.wall, doubted_for: Duration::ZERO };
            self.lead_at_start = Duration::ZERO;
        }
    }

    pub(super) fn belief(&self) -> TrustedTime {
        self.belief
    }

    fn within_peers(&self, time: UnixMillis) -> UnixMillis {
        self.peers_time.map_or(time, |peers| time.min(peers.saturating_add(CLOCK_TOLERANCE)))
    }

    pub(super) fn hiding_time(&self) -> UnixMillis {
        self.within_peers(self.belief.time.saturating_add(self.lead_at_start).min(self.wall))
    }

    pub(super) fn erasing_time(&self) -> UnixMillis {
        self.within_peers(self.belief.time)
    }

    /// Returns the apparent downtime before this start, if it is still in doubt and no peer's clock
    /// is known.
    pub(super) fn unconfirmed_downtime(&self) -> Option<Duration> {
        Some(self.lead_at_start).filter(|lead| !lead.is_zero() && self.peers_time.is_none())
    }

    /// Returns a message that explains why erasing lags behind the wall clock, if it does.
    pub(super) fn doubt(&self) -> Option<String> {
        let in_seconds = |lead: Duration| format_duration(Duration::from_secs(lead.as_secs()));
        if let Some(lead) = self
            .peers_time
            .map(|peers| self.wall.since(peers))
            .filter(|lead| *lead > CLOCK_TOLERANCE)
        {
            return Some(format!(
                "its clock is {} ahead of the other nodes', so it erases by theirs; set it right",
                in_seconds(lead)
            ));
        }
        let jump = self.wall.since(self.belief.time).saturating_sub(self.lead_at_start);
        (jump > CLOCK_TOLERANCE).then(|| format!(
            "its clock has jumped {} ahead; it erases by the old time until the new one has held for a day",
            in_seconds(jump)
        ))
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::testing::TestClock;

    const HOUR: Duration = Duration::from_secs(3600);

    #[test]
    fn a_jump_is_believed_only_after_it_has_held_for_a_day() {
        let wall = TestClock::new();
        let (start, mut clock) = (wall.now(), GuardedClock::new(None, &*wall));
        wall.jump(9000 * HOUR);
        for hours in 1..=24 {
            wall.pass(HOUR);
            clock.advance(&*wall);
            assert_eq!(
                [clock.erasing_time(), clock.hiding_time()],
                [start.saturating_add(hours * HOUR); 2]
            );
            assert!(clock.doubt().unwrap().contains("jumped"));
        }
        wall.pass(HOUR);
        clock.advance(&*wall);
        assert_eq!((clock.erasing_time(), clock.doubt()), (wall.now(), None));
    }

    #[test]
    fn a_clock_that_returns_from_a_step_back_is_believed_at_once() {
        let wall = TestClock::new();
        let mut clock = GuardedClock::new(None, &*wall);
        wall.set(wall.now().saturating_sub(3 * HOUR));
        clock.advance(&*wall);
        wall.pass(HOUR);
        wall.jump(3 * HOUR);
        clock.advance(&*wall);
        assert_eq!((clock.erasing_time(), clock.doubt()), (wall.now(), None));
    }

    #[test]
    fn after_a_long_downtime_old_records_are_hidden_and_not_yet_erased() {
        let wall = TestClock::new();
        let saved = GuardedClock::new(None, &*wall).belief();
        wall.jump(500 * HOUR);
        let mut clock = GuardedClock::new(Some(saved), &*wall);
        clock.advance(&*wall);
        assert_eq!(
            (clock.hiding_time(), clock.erasing_time(), clock.doubt()),
            (wall.now(), saved.time, None)
        );
    }

    #[test]
    fn a_clock_that_is_ahead_of_its_peers_erases_by_theirs() {
        let wall = TestClock::new();
        let (mut clock, peers) =
            (GuardedClock::new(None, &*wall), wall.now().saturating_sub(200 * HOUR));
        clock.peers_time = Some(peers);
        assert_eq!(clock.erasing_time(), peers.saturating_add(CLOCK_TOLERANCE));
        assert!(clock.doubt().unwrap().contains("ahead of the other nodes"));
    }
}
