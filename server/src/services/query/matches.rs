//! A search's matches from the whole cluster: in order, and each ID once.

use std::sync::Arc;

use oklog_common::id::{IdRange, RecordId};
use oklog_common::time::UnixMillis;

use super::Search;
use super::fanout::Fanout;
use super::gather::{Gathered, GatheredPart, PeerPart, Polled};
use super::hit_stream::{HitReader, Received};
use super::local::Tier;
use super::subquery::{MatchQuestion, Question};
use super::wire_hit::WireHit;
use crate::base::problem::Problem;
use crate::engine::scan::{Criteria, Direction, Merge, ScanReport, Step};
use crate::state::membership::Member;

pub(super) enum Matches<'a, H> {
    Alone(Box<Merge<'a, H>>),
    Cluster(Box<ClusterMerge<'a, H>>),
}

impl<'a, H: WireHit> Matches<'a, H> {
    pub(super) fn new(
        search: &'a Search,
        criteria: &Arc<Criteria>,
        range: IdRange,
        direction: Direction,
    ) -> Self {
        match search
            .fanout
            .as_ref()
            .filter(|fanout| fanout.roster.peers().next().is_some() && !range.is_empty())
        {
            Some(fanout) => Self::Cluster(Box::new(ClusterMerge::new(
                search, fanout, criteria, range, direction,
            ))),
            None => Self::Alone(Box::new(Merge::new(
                &search.scan,
                &search.snapshot,
                criteria,
                range,
                direction,
            ))),
        }
    }

    /// Returns the next hit, for a caller that has nothing to do while it waits.
    pub(super) fn next_hit(&mut self) -> Option<H> {
        self.find_map(|step| match step {
            Step::Hit(hit) => Some(hit),
            Step::Waiting => None,
        })
    }

    /// Returns roughly the earliest ID that is still to be scanned. The search must run oldest
    /// first.
    pub(super) fn reached(&self) -> RecordId {
        match self {
            Self::Alone(merge) => merge.reached(),
            Self::Cluster(cluster) => cluster.ahead.first,
        }
    }

    /// Ends the search. The report has every problem that affects the matches returned so far.
    pub(super) fn finish(self) -> ScanReport {
        let mut report = self.report();
        if let Self::Cluster(cluster) = self {
            cluster.withheld_problems().into_iter().for_each(|text| report.add_problem(text));
        }
        report
    }

    /// Returns what has been read so far. Another node's work is included only once its answer has
    /// ended.
    pub(super) fn report(&self) -> ScanReport {
        match self {
            Self::Alone(merge) => merge.report.clone(),
            Self::Cluster(cluster) => {
                cluster.parts.iter().fold(cluster.report.clone(), |mut report, part| {
                    if let PartFeed::Own(merge) = &part.feed {
                        report.add(merge.report.clone());
                    }
                    report
                })
            }
        }
    }
}

impl<H: WireHit> Iterator for Matches<'_, H> {
    type Item = Step<H>;

    #[inline]
    fn next(&mut self) -> Option<Step<H>> {
        match self {
            Self::Alone(merge) => merge.next(),
            Self::Cluster(cluster) => cluster.next(),
        }
    }
}

enum PartFeed<'a, H> {
    Own(Box<Merge<'a, H>>),
    Peer(Box<PeerPart<'a>>, HitReader),
}

/// The matches of one ingester or store, or of a part of the archive.
struct PartCursor<'a, H> {
    member: &'a Member,
    is_store: bool,
    feed: PartFeed<'a, H>,
    head: Option<H>,
    has_ended: bool,
}

pub(super) struct ClusterMerge<'a, H> {
    search: &'a Search,
    fanout: &'a Fanout,
    criteria: Arc<Criteria>,
    direction: Direction,
    parts: Vec<PartCursor<'a, H>>,
    range: IdRange,
    /// The range from the first to the last hit that was returned.
    given: IdRange,
    /// The IDs that the merge has not passed yet. A hit outside this range is a duplicate.
    ahead: IdRange,
    /// How many stores should return each stored record, or 0 if that is unknown because a store is
    /// down.
    copies: usize,
    /// The time from which copies are counted. Some stores may have evicted or offloaded earlier
    /// records.
    copied_from: UnixMillis,

    report: ScanReport,
}

impl<'a, H: WireHit> ClusterMerge<'a, H> {
    fn new(
        search: &'a Search,
        fanout: &'a Fanout,
        criteria: &Arc<Criteria>,
        range: IdRange,
        direction: Direction,
    ) -> Self {
        let question = MatchQuestion::new(criteria, range, H::PROJECTION, direction);
        let Gathered { parts, horizons, report, .. } =
            fanout.gather(Question::Matches(Box::new(question)));
        let cursor_of = |part| {
            let (member, is_store, feed) = match part {
                GatheredPart::Own { tier, snapshot } => {
                    let merge = Merge::new(&search.scan, &snapshot, criteria, range, direction);
                    (
                        fanout.roster.own(),
                        matches!(tier, Tier::Store),
                        PartFeed::Own(Box::new(merge)),
                    )
                }
                GatheredPart::Peer(peer) => {
                    let reader = HitReader::new(peer.is_unfiltered);
                    (
                        peer.member,
                        matches!(peer.tier, Tier::Store),
                        PartFeed::Peer(Box::new(peer), reader),
                    )
                }
            };
            PartCursor { member, is_store, feed, head: None, has_ended: false }
        };
        let parts = parts.into_iter().map(cursor_of).collect();
        let copies =
            if fanout.roster.stores().all(Member::is_alive) { fanout.roster.copies() } else { 0 };
        Self {
            search,
            fanout,
            criteria: Arc::clone(criteria),
            direction,
            parts,
            range,
            given: IdRange::EMPTY,
            ahead: range,
            copies,
            copied_from: horizons
                .iter()
                .map(|held| held.horizon.held_from)
                .max()
                .unwrap_or_default(),
            report,
        }
    }

    fn next(&mut self) -> Option<Step<H>> {
        for index in 0..self.parts.len() {
            if !self.fill(index) {
                self.search.scan.account.checkpoint();
                return (!self.search.is_cancelled()).then_some(Step::Waiting);
            }
        }
        let direction = self.direction;
        let rank =
            |part: &PartCursor<'_, H>| part.head.as_ref().map(|hit| direction.rank(hit.ids()));
        let soonest = self.parts.iter().filter_map(rank).min();
        let mut holders =
            self.parts.iter_mut().filter(|part| soonest.is_some() && rank(part) == soonest);
        let first = holders.next()?;
        let weight = |part: &PartCursor<'_, H>| {
            if part.is_store { 1 } else { self.copies }
        };
        // A record that an ingester still holds is on its way to more stores, so it counts as
        // having all its copies.
        let copies = weight(first) + holders.map(|part| weight(part)).sum::<usize>();
        let hit = first.head.take()?;
        if copies < self.copies && hit.ids().first.time() >= self.copied_from {
            self.fanout.queue_repair(first.member);
        }
        (self.ahead, self.given) = (direction.beyond(hit.ids()), self.given.union(hit.ids()));
        Some(Step::Hit(hit))
    }

    /// Returns the problems that peers had not reported when the search stopped early. A peer
    /// without early problems reports them only at the end of its answer, so if such a peer was cut
    /// off, the range that was passed is searched again in full.
    fn withheld_problems(self) -> Vec<Problem> {
        let Self { search, fanout, criteria, direction, parts, range, given, .. } = self;
        let is_unheard = |part: &PartCursor<'_, H>| {
            !part.has_ended
                && matches!(&part.feed, PartFeed::Peer(peer, _) if !peer.has_early_problems)
        };
        if given.is_empty() || !parts.iter().any(is_unheard) {
            return Vec::new();
        }
        drop(parts);
        let passed = match direction {
            Direction::OldestFirst => IdRange { last: given.last, ..range },
            Direction::NewestFirst => IdRange { first: given.first, ..range },
        };
        let mut again = Self::new(search, fanout, &criteria, passed, direction);
        while again.next().is_some() {}
        again.report.problems
    }

    /// Advances the part to a hit that the merge has not passed, or to its end. Returns false if it
    /// had to wait, in which case it must be called again.
    fn fill(&mut self, index: usize) -> bool {
        let part = &mut self.parts[index];
        loop {
            part.head = part.head.take().and_then(|hit| hit.within(self.ahead));
            if part.head.is_some() || part.has_ended {
                return true;
            }
            let received = match &mut part.feed {
                PartFeed::Own(merge) => {
                    match merge.next() {
                        Some(Step::Hit(hit)) => part.head = Some(hit),
                        Some(Step::Waiting) => return false,
                        None if self.search.is_cancelled() => return false,
                        None => part.has_ended = true,
                    }
                    continue;
                }
                PartFeed::Peer(peer, reader) => {
                    peer.poll(&mut self.report, |item| reader.read(item, &self.criteria))
                }
            };
            let at_peer = |text| Problem::AtPeer { api: part.member.facts.api, text };
            match received {
                Polled::Item(Received::Hit(hit)) => part.head = Some(hit),
                Polled::Item(Received::Nothing) => {}
                Polled::Item(Received::Problem(text)) => self.report.add_problem(at_peer(text)),
                Polled::Item(Received::Summary(summary)) => {
                    let problems = summary.problems.into_iter().map(at_peer).collect();
                    self.report.add(ScanReport { work: summary.work, problems });
                    part.has_ended = true;
                }
                Polled::Pending => return false,
                Polled::Failed => part.has_ended = true,
            }
        }
    }
}
