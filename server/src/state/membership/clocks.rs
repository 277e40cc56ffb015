//! What the cluster does about a node whose clock is wrong.
//!
//! Records expire by their arrival time, so an arrival that is too early loses them. An ingester
//! whose clock is behind most nodes therefore stamps arrivals with those nodes' time. An arrival
//! that is too late only keeps the records longer.

use std::time::Duration;

use oklog_common::time::UnixMillis;

use super::roster::Roster;
use crate::base::peers_clock::CLOCK_TOLERANCE;

impl Roster {
    /// Returns the median of the peers' last reported clocks: the later one, if two are in the
    /// middle.
    pub(super) fn peers_time(&self) -> Option<UnixMillis> {
        let times = self.peers_times();
        times.get(times.len() / 2).copied()
    }

    /// Returns the time that over half of the nodes have reached, if `now` is behind it by more
    /// than the tolerance.
    pub(crate) fn time_to_follow(&self, now: UnixMillis) -> Option<UnixMillis> {
        let times = self.peers_times();
        let reached = *times.get((times.len() / 2).checked_sub(1)?)?;
        (reached.since(now) > CLOCK_TOLERANCE).then_some(reached)
    }

    /// Returns how far `now` is behind the peers' median clock, if that exceeds the tolerance.
    pub(crate) fn clock_lag(&self, now: UnixMillis) -> Option<Duration> {
        let times = self.peers_times();
        let lag = times.get(times.len().saturating_sub(1) / 2)?.since(now);
        (lag > CLOCK_TOLERANCE).then_some(lag)
    }

    fn peers_times(&self) -> Vec<UnixMillis> {
        let mut times: Vec<_> = self.peers().map(|member| member.facts.clock).collect();
        times.sort_unstable();
        times
    }
}

#[cfg(test)]
mod tests {

    use super::*;
    use crate::base::facts::Facts;
    use crate::state::membership::roster::Member;
    use crate::testing::TestNode;

    #[test]
    fn a_clock_follows_the_others_only_when_most_nodes_are_far_ahead() {
        let (facts, hour) =
            (TestNode::new().facts(), |hours: u64| UnixMillis::new(hours * 3_600_000));
        let cases: [(&[u64], _); 7] = [
            (&[], None),
            (&[900], None),
            (&[5, 900], None),
            (&[7, 900], Some(7)),
            (&[5, 7, 7], None),
            (&[1, 7, 8, 900], Some(7)),
            (&[1, 2], None),
        ];
        for (others, expected) in cases {
            let member =
                |&hours: &u64| Member::alive(Facts { clock: hour(hours), ..facts.clone() });
            let members = [5].iter().chain(others).map(member).collect();
            let roster = Roster::new(members, Vec::new(), None, false);
            assert_eq!(roster.time_to_follow(hour(5)), expected.map(hour), "{others:?}");
        }
    }
}
