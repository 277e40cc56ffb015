//! What the cluster does about a node whose clock is wrong.
//!
//! Records expire by their arrival, so an arrival that is too early loses them. An ingester that
//! is behind most nodes therefore stamps their time. One that is too late only keeps them longer.

use std::sync::Arc;
use std::time::Duration;

use oklog_common::time::{Clock, UnixMillis};
use oklog_common::time_text::format_duration;
use parking_lot::Mutex;

use super::Roster;
use crate::ingest::MAX_LEAD;
use crate::node::Node;

/// Clocks that differ by less than this agree.
pub(crate) const CLOCK_TOLERANCE: Duration = Duration::from_secs(300);
const TICK: Duration = Duration::from_millis(500);

/// A node whose peers are all forgotten keeps to their time for this long.
const MEMORY_OF_FORGOTTEN: Duration = Duration::from_secs(24 * 3600);

/// The time by the other nodes' clocks. It runs on while they are down, so that a clock
/// that is ahead does not hide or erase records as soon as nobody contradicts it.
#[derive(Debug, Default)]
pub(crate) struct PeersClock(Mutex<Option<Reading>>);

#[derive(Clone, Copy, Debug)]
struct Reading {
    time: UnixMillis,
    uptime: Duration,
}

impl PeersClock {
    pub(crate) fn set(&self, time: UnixMillis, clock: &dyn Clock) {
        *self.0.lock() = Some(Reading { time, uptime: clock.uptime() });
    }

    pub(super) fn follow(&self, roster: &Roster, clock: &dyn Clock) {
        if let Some(time) = roster.peers_time() {
            self.set(time, clock);
        } else if roster.members.len() == 1 {
            self.0.lock().take_if(|last| clock.uptime() >= last.uptime + MEMORY_OF_FORGOTTEN);
        }
    }

    pub(crate) fn now(&self, clock: &dyn Clock) -> Option<UnixMillis> {
        let last = (*self.0.lock())?;
        Some(last.time.saturating_add(clock.uptime().saturating_sub(last.uptime)))
    }

    /// How far `clock` is ahead, if that is beyond the tolerance.
    pub(super) fn lead(&self, clock: &dyn Clock) -> Option<Duration> {
        Some(clock.now().since(self.now(clock)?)).filter(|&lead| lead > CLOCK_TOLERANCE)
    }

    /// The time by `clock`, held back to the tolerance if it is ahead of the peers.
    pub(crate) fn bound(&self, clock: &dyn Clock) -> UnixMillis {
        let latest = self.now(clock).map(|time| time.saturating_add(CLOCK_TOLERANCE));
        clock.now().min(latest.unwrap_or(UnixMillis::MAX))
    }
}

impl Roster {
    /// The middle of what the other nodes' clocks showed lately; the later one, of two.
    fn peers_time(&self) -> Option<UnixMillis> {
        let times = self.peers_times();
        times.get(times.len() / 2).copied()
    }

    /// The time that over half of the nodes have reached, if this one, at `now`, is far behind it.
    fn time_to_follow(&self, now: UnixMillis) -> Option<UnixMillis> {
        let times = self.peers_times();
        let reached = *times.get((times.len() / 2).checked_sub(1)?)?;
        (reached.since(now) > CLOCK_TOLERANCE).then_some(reached)
    }

    fn peers_times(&self) -> Vec<UnixMillis> {
        let mut times: Vec<_> = self.peers().map(|member| member.facts.clock).collect();
        times.sort_unstable();
        times
    }
}

/// The least arrival time that the other nodes' clocks call for.
pub(super) fn floor_by_clocks(node: &Node) -> UnixMillis {
    node.cluster.roster().time_to_follow(node.environment.clock.now()).unwrap_or_default()
}

/// Runs for ever, on a node that has an ingester.
pub(crate) async fn follow_clocks(node: Arc<Node>) {
    while let Some(ingester) = node.ingester.clone() {
        let floor = floor_by_clocks(&node);
        if floor > UnixMillis::MIN {
            tokio::task::block_in_place(|| ingester.raise_floor(floor));
        }
        tokio::time::sleep(TICK).await;
    }
}

/// A store says itself that it is ahead, because that changes what it erases.
pub(crate) fn clock_note(node: &Node) -> Option<String> {
    let (now, times) = (node.environment.clock.now(), node.cluster.roster().peers_times());
    let about =
        |lead: Duration| format_duration(Duration::from_secs((lead.as_secs() + 30) / 60 * 60));
    let lag = times.get(times.len().saturating_sub(1) / 2).map(|time| time.since(now));
    if let Some(lag) = lag.filter(|&lag| lag > CLOCK_TOLERANCE) {
        return Some(format!("its clock is {} behind the other nodes'; set it right", about(lag)));
    }
    let lead = node.environment.peers_clock.lead(&*node.environment.clock);
    if let Some(lead) = lead.filter(|_| node.store.is_none()) {
        return Some(format!(
            "its clock is {} ahead of the other nodes'; set it right",
            about(lead)
        ));
    }
    let ingester = node.ingester.as_ref()?;
    let lead = ingester.next_arrival_time().since(now);
    (lead > MAX_LEAD + CLOCK_TOLERANCE).then(|| {
        format!(
            "it dates arrivals {} ahead of its clock, so they expire and are archived that much later; if the clock is right, and was ahead, stop the node once it has no backlog, remove {}, and start it",
            about(lead),
            ingester.state_path().display()
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::{Facts, Member};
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
