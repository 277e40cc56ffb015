//! A search's matches from the whole cluster: in order, and each ID once.

use std::sync::Arc;

use oklog_common::id::{IdRange, RecordId};
use oklog_common::time::UnixMillis;

use super::criteria::Criteria;
use super::merge::{Direction, Merge, Step};
use super::peers::{Holder, SearchPeers};
use super::remote::{Portable, Received, ShareReader};
use super::shares::{Shares, Wave};
use super::{Report, Search};
use crate::cluster::Member;
use crate::cluster::wire::Messages;

pub(super) enum Matches<'a, H> {
    Alone(Box<Merge<'a, H>>),
    Gathered(Box<Gathering<'a, H>>),
}

impl<'a, H: Portable> Matches<'a, H> {
    pub(super) fn new(
        search: &'a Search,
        criteria: &Arc<Criteria>,
        range: IdRange,
        direction: Direction,
    ) -> Self {
        match search
            .peers
            .as_ref()
            .filter(|peers| peers.roster.peers().next().is_some() && !range.is_empty())
        {
            Some(peers) => {
                Self::Gathered(Box::new(Gathering::new(search, peers, criteria, range, direction)))
            }
            None => Self::Alone(Box::new(Merge::new(
                search,
                &search.snapshot,
                criteria,
                range,
                direction,
            ))),
        }
    }

    /// The next hit, for a caller with nothing to do while it waits.
    pub(super) fn next_hit(&mut self) -> Option<H> {
        self.find_map(|step| match step {
            Step::Hit(hit) => Some(hit),
            Step::Waiting => None,
        })
    }

    /// About the earliest ID that is still to be looked at, going oldest first.
    pub(super) fn reached(&self) -> RecordId {
        match self {
            Self::Alone(merge) => merge.reached(),
            Self::Gathered(gathering) => gathering.ahead.first,
        }
    }

    /// Ends the search. The report has every problem that bears on the matches given so far.
    pub(super) fn finish(self) -> Report {
        let mut report = self.report();
        if let Self::Gathered(gathering) = self {
            gathering.withheld_problems().into_iter().for_each(|text| report.add_problem(text));
        }
        report
    }

    /// What was read so far. Another node's part counts once it has ended.
    pub(super) fn report(&self) -> Report {
        match self {
            Self::Alone(merge) => merge.report.clone(),
            Self::Gathered(gathering) => {
                gathering.shares.iter().fold(gathering.report.clone(), |mut report, share| {
                    if let Feed::Own(merge) = &share.feed {
                        report.add(merge.report.clone());
                    }
                    report
                })
            }
        }
    }
}

impl<H: Portable> Iterator for Matches<'_, H> {
    type Item = Step<H>;

    #[inline]
    fn next(&mut self) -> Option<Step<H>> {
        match self {
            Self::Alone(merge) => merge.next(),
            Self::Gathered(gathering) => gathering.next(),
        }
    }
}

enum Feed<'a, H> {
    Own(Box<Merge<'a, H>>),
    Peer(Box<Messages>, ShareReader),
}

/// The matches of one ingester or store, or of a part of the archive.
struct Share<'a, H> {
    member: &'a Member,
    holder: Holder,
    feed: Feed<'a, H>,
    head: Option<H>,
    has_ended: bool,
    /// A node of the first release tells its problems only after its last match.
    withholds_problems: bool,
}

pub(super) struct Gathering<'a, H> {
    search: &'a Search,
    peers: &'a SearchPeers,
    criteria: Arc<Criteria>,
    direction: Direction,
    shares: Vec<Share<'a, H>>,
    range: IdRange,
    /// From the first to the last hit that was given.
    given: IdRange,
    /// The IDs not yet passed. A hit outside them is a copy.
    ahead: IdRange,
    /// How many stores should give each stored record; 0 if that cannot be told.
    copies: usize,
    /// Earlier records may have been let go by some stores.
    copied_from: UnixMillis,

    report: Report,
}

impl<'a, H: Portable> Gathering<'a, H> {
    fn new(
        search: &'a Search,
        peers: &'a SearchPeers,
        criteria: &Arc<Criteria>,
        range: IdRange,
        direction: Direction,
    ) -> Self {
        let request = criteria.request(range, H::WANTED, direction == Direction::NewestFirst);
        let Shares { waves, holdings, report } = peers.start_shares(request);
        let mut shares = Vec::new();
        for Wave { holder, own, others } in waves {
            let share = |member, feed, withholds_problems| Share {
                member,
                holder: holder.clone(),
                feed,
                head: None,
                has_ended: false,
                withholds_problems,
            };
            let merge = Merge::new(search, &own, criteria, range, direction);
            shares.push(share(peers.roster.own(), Feed::Own(Box::new(merge)), false));
            let feed = |messages| Feed::Peer(Box::new(messages), ShareReader::default());
            shares.extend(others.into_iter().map(|started| {
                share(started.member, feed(started.messages), !started.has_early_problems)
            }));
        }
        let copies =
            if peers.roster.stores().all(Member::is_alive) { peers.roster.copies() } else { 0 };
        Self {
            search,
            peers,
            criteria: Arc::clone(criteria),
            direction,
            shares,
            range,
            given: IdRange::EMPTY,
            ahead: range,
            copies,
            copied_from: holdings
                .iter()
                .map(|holding| holding.horizon.held_from)
                .max()
                .unwrap_or_default(),
            report,
        }
    }

    fn next(&mut self) -> Option<Step<H>> {
        for index in 0..self.shares.len() {
            if !self.fill(index) {
                self.search.account.give_way();
                return (!self.search.is_cancelled()).then_some(Step::Waiting);
            }
        }
        let direction = self.direction;
        let rank = |share: &Share<'_, H>| share.head.as_ref().map(|hit| direction.rank(hit.ids()));
        let soonest = self.shares.iter().filter_map(rank).min();
        let mut holders =
            self.shares.iter_mut().filter(|share| soonest.is_some() && rank(share) == soonest);
        let first = holders.next()?;
        let weight = |share: &Share<'_, H>| {
            if matches!(share.holder, Holder::Store) { 1 } else { self.copies }
        };
        // What an ingester still holds is on its way to more stores.
        let copies = weight(first) + holders.map(|share| weight(share)).sum::<usize>();
        let hit = first.head.take()?;
        if copies < self.copies && hit.ids().first.time() >= self.copied_from {
            self.peers.queue_repair(first.member);
        }
        (self.ahead, self.given) = (direction.beyond(hit.ids()), self.given.union(hit.ids()));
        Some(Step::Hit(hit))
    }

    /// After an early stop, searches the part that was passed again, to its end, if that is the only way to hear a node's problems.
    fn withheld_problems(self) -> Vec<String> {
        let Self { search, peers, criteria, direction, shares, range, given, .. } = self;
        let is_unheard = |share: &Share<'_, H>| share.withholds_problems && !share.has_ended;
        if given.is_empty() || !shares.iter().any(is_unheard) {
            return Vec::new();
        }
        drop(shares);
        let passed = match direction {
            Direction::OldestFirst => IdRange { last: given.last, ..range },
            Direction::NewestFirst => IdRange { first: given.first, ..range },
        };
        let mut again = Self::new(search, peers, &criteria, passed, direction);
        while again.next().is_some() {}
        again.report.problems
    }

    /// Gives the share a head that is not passed yet, or ends it. False if that took a wait, and needs another call.
    fn fill(&mut self, index: usize) -> bool {
        let share = &mut self.shares[index];
        loop {
            share.head = share.head.take().and_then(|hit| hit.within(self.ahead));
            if share.head.is_some() || share.has_ended {
                return true;
            }
            let received = match &mut share.feed {
                Feed::Own(merge) => {
                    match merge.next() {
                        Some(Step::Hit(hit)) => share.head = Some(hit),
                        Some(Step::Waiting) => return false,
                        None if self.search.is_cancelled() => return false,
                        None => share.has_ended = true,
                    }
                    continue;
                }
                Feed::Peer(messages, reader) => match messages.take() {
                    Some(message) => reader.read(&message, &self.criteria),
                    None => match self.peers.runtime.block_on(messages.read_more()) {
                        Ok(()) => return false,
                        Err(error) => Err(error),
                    },
                },
            };
            match received {
                Ok(Received::Hit(hit)) => share.head = Some(hit),
                Ok(Received::Nothing) => {}
                Ok(Received::Problem(problem)) => {
                    self.report.add_problem(format!("{}: {problem}", share.member.facts.api));
                }
                Ok(Received::Summary(summary)) => {
                    let problems = summary
                        .problems
                        .iter()
                        .map(|problem| format!("{}: {problem}", share.member.facts.api));
                    self.report.add(Report { work: summary.work, problems: problems.collect() });
                    share.has_ended = true;
                }
                Err(error) => {
                    let problem = self.peers.note_break(&share.holder, share.member, &error);
                    problem.into_iter().for_each(|problem| self.report.add_problem(problem));
                    share.has_ended = true;
                }
            }
        }
    }
}
