//! Folds a search's matches into one state, and scans each record once however many copies it has.
//!
//! 1. Every part of the cluster pins its snapshot, and lists the counters in its segments.
//! 2. The asked node gives each record to one segment ([`ownership`]).
//! 3. Each holder folds its shares, and sends one state ([`holder`]).
//! 4. The times whose records no listing proves are merged by ID, and folded on the asked node.
//!
//! If a holder fails or meets damage, all states are discarded, and the fold starts again. The
//! failed node is then not asked, and the damaged segment proves nothing, so other copies get their
//! records. The merge by ID is the last resort, and the way for a cluster with an older release.

mod holder;
mod messages;
mod ownership;
mod read_repair;
#[cfg(test)]
mod tests;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use oklog_common::id::{IdRange, NodeId};
use oklog_common::time::TimeSpan;

pub(crate) use self::holder::Leases;
pub(crate) use self::messages::Assignment;
pub(super) use self::messages::WireFold;
use self::messages::{FoldItem, Listing};
use self::ownership::{Ownership, divide};
use super::Search;
use super::fanout::Fanout;
use super::gather::{Gathered, GatheredPart, PeerPart, Polled};
use super::matches::Matches;
use super::subquery::{MatchQuestion, Question};
use super::wire_hit::Projection;
use crate::base::problem::Problem;
use crate::engine::rpc::Ability;
use crate::engine::scan::{Criteria, Direction, Fold, Folding, Medium, ScanReport, Step};
use crate::state::membership::Member;

const MAX_ATTEMPTS: usize = 4;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// The state of a search's matches, and what was read for it.
pub(super) struct Folded<F> {
    pub state: F,
    pub report: ScanReport,
}

/// How far a fold has come. `state` has only some of the matches so far.
pub(super) struct Progress<'a, F> {
    pub share: f64,
    pub state: &'a F,
    pub report: &'a ScanReport,
}

/// Passes on a fold's progress at intervals.
pub(super) struct Reporter<'a, F> {
    report: &'a mut dyn FnMut(Progress<'_, F>),
    reported_at: Instant,
    share: f64,
}

impl<'a, F> Reporter<'a, F> {
    pub(super) fn new(report: &'a mut dyn FnMut(Progress<'_, F>)) -> Self {
        Self { report, reported_at: Instant::now(), share: 0.0 }
    }

    fn is_due(&self) -> bool {
        self.reported_at.elapsed() >= PROGRESS_INTERVAL
    }

    fn report(&mut self, share: f64, state: &F, report: &ScanReport) {
        self.share = self.share.max(share);
        (self.report)(Progress { share: self.share, state, report });
        self.reported_at = Instant::now();
    }
}

/// A peer that has been given shares.
struct Holder<'a> {
    peer: PeerPart<'a>,
    assignment: Assignment,
}

impl Search {
    /// Folds the matches into the state that `empty` returns. It is called once every node has said
    /// what times it holds.
    pub(super) fn fold<F: WireFold>(
        &self,
        criteria: &Arc<Criteria>,
        empty: &dyn Fn() -> F,
        reporter: &mut Reporter<'_, F>,
    ) -> Folded<F> {
        let fanout = self.fanout.as_ref().filter(|fanout| fanout.roster.peers().next().is_some());
        let can_fold = |fanout: &Fanout| {
            fanout.roster.peers().all(|peer| fanout.peers.releases.is_able(peer, Ability::Fields))
        };
        let mut suspects = BTreeSet::new();
        for _ in 0..MAX_ATTEMPTS {
            let folded = match fanout {
                _ if self.is_cancelled() || criteria.range.is_empty() => break,
                None => self.fold_alone(criteria, empty, reporter),
                Some(fanout) if can_fold(fanout) => {
                    self.fold_all(fanout, criteria, empty, &mut suspects, reporter)
                }
                Some(_) => break,
            };
            if let Some(folded) = folded {
                return folded;
            }
        }
        self.fold_by_id(criteria, criteria.range, empty, reporter)
    }

    /// Folds the matches in `range` on this thread, as the merge by ID gives them.
    pub(super) fn fold_by_id<F: WireFold>(
        &self,
        criteria: &Arc<Criteria>,
        range: IdRange,
        empty: &dyn Fn() -> F,
        reporter: &mut Reporter<'_, F>,
    ) -> Folded<F> {
        let mut matches = Matches::<F::Hit>::new(self, criteria, range, Direction::OldestFirst);
        let (mut state, max_bytes) = (empty(), self.scan.max_held_bytes);
        let mut worker = state.empty().into_worker(criteria);
        while let Some(step) = matches.next() {
            let part = match step {
                Step::Hit(hit) => {
                    F::add_hit(&mut worker, hit);
                    continue;
                }
                Step::Waiting if reporter.is_due() => Some(F::take_from(&mut worker)),
                Step::Waiting => F::take_if_large(&mut worker, max_bytes),
            };
            part.into_iter().for_each(|part| state.merge(part, max_bytes));
            if reporter.is_due() {
                let share = self.snapshot.fraction_before(range, matches.reached().time());
                reporter.report(share, &state, &matches.report());
            }
        }
        state.merge(F::take_from(&mut worker), max_bytes);
        Folded { state, report: matches.report() }
    }

    fn fold_alone<F: WireFold>(
        &self,
        criteria: &Arc<Criteria>,
        empty: &dyn Fn() -> F,
        reporter: &mut Reporter<'_, F>,
    ) -> Option<Folded<F>> {
        let listings = [self.scan.list_segments(&self.snapshot, criteria)?];
        let Ownership { mut shares, merged_times } = divide(&listings);
        let mut folding = Folding::new(&self.scan, criteria, empty());
        folding.add(&self.snapshot, shares.pop()?);
        run(&mut folding, reporter)?;
        Some(self.add_merged(criteria, folding, &merged_times, reporter))
    }

    /// Makes one attempt at a fold of the whole cluster. A node that spoils it joins the `suspects`,
    /// which get only the records that no other node has.
    fn fold_all<F: WireFold>(
        &self,
        fanout: &Fanout,
        criteria: &Arc<Criteria>,
        empty: &dyn Fn() -> F,
        suspects: &mut BTreeSet<NodeId>,
        reporter: &mut Reporter<'_, F>,
    ) -> Option<Folded<F>> {
        let question =
            MatchQuestion::new(criteria, criteria.range, Projection::Fold, Direction::OldestFirst);
        let Gathered { mut parts, horizons, mut report, .. } =
            fanout.gather(Question::Matches(Box::new(question)));
        let (mut listings, mut leases) = (Vec::new(), Vec::new());
        for part in &mut parts {
            let Listing { mut segments, lease } = self.listing_of(part, criteria, &mut report)?;
            if suspects.contains(&part.member(fanout).node()) {
                segments.iter_mut().for_each(|segment| segment.medium = Medium::Suspect);
            }
            listings.push(segments);
            leases.push(lease);
        }
        read_repair::compare(fanout, &parts, &listings, &horizons);

        let Ownership { shares, merged_times } = divide(&listings);
        drop(listings);
        let empty = empty();
        let (mut folding, mut holders) =
            (Folding::new(&self.scan, criteria, empty.empty()), Vec::new());
        for ((part, shares), lease) in parts.into_iter().zip(shares).zip(leases) {
            match part {
                GatheredPart::Own { snapshot, .. } => folding.add(&snapshot, shares),
                // Dropping a peer's answer ends its lease.
                GatheredPart::Peer(_) if shares.iter().all(Option::is_none) => {}
                GatheredPart::Peer(peer) => {
                    let assignment = Assignment { lease, spec: empty.spec(), shares };
                    holders.push(Holder { peer, assignment });
                }
            }
        }
        let assign = async |holder: &Holder<'_>| {
            let reply = fanout.peers.call(holder.peer.member, holder.assignment.clone()).await;
            reply.inspect_err(|error| fanout.note_failure(holder.peer.member, error))
        };
        fanout.runtime.block_on(try_join_all(holders.iter().map(assign))).ok()?;

        let mut check = |member: &Member, outcome: Option<()>| {
            suspects.extend(outcome.is_none().then(|| member.node()));
            outcome
        };
        check(fanout.roster.own(), run(&mut folding, reporter))?;
        for Holder { peer, .. } in holders {
            check(peer.member, self.add_state_of(peer, criteria, &mut folding, reporter))?;
        }
        folding.report.add(report);
        Some(self.add_merged(criteria, folding, &merged_times, reporter))
    }

    /// Returns what a part holds, and adds the problems of its snapshot to `report`.
    fn listing_of(
        &self,
        part: &mut GatheredPart<'_>,
        criteria: &Criteria,
        report: &mut ScanReport,
    ) -> Option<Listing> {
        let peer = match part {
            GatheredPart::Own { snapshot, .. } => {
                snapshot.problems().for_each(|problem| report.add_problem(problem));
                let segments = self.scan.list_segments(snapshot, criteria)?;
                return Some(Listing { segments, lease: Default::default() });
            }
            GatheredPart::Peer(peer) => peer,
        };
        while !self.is_cancelled() {
            match peer.poll(report, FoldItem::decode) {
                Polled::Item(FoldItem::Listing(listing)) => return Some(listing),
                Polled::Item(FoldItem::Problem(text)) => {
                    report.add_problem(Problem::AtPeer { api: peer.member.facts.api, text });
                }
                Polled::Item(FoldItem::Abandoned) | Polled::Failed => break,
                Polled::Item(_) | Polled::Pending => {}
            }
        }
        None
    }

    /// Waits for a peer's state, and adds it. Returns `None` if the peer has none to give.
    fn add_state_of<F: WireFold>(
        &self,
        mut peer: PeerPart<'_>,
        criteria: &Criteria,
        folding: &mut Folding<'_, F>,
        reporter: &mut Reporter<'_, F>,
    ) -> Option<()> {
        let mut bytes = Vec::new();
        while !self.is_cancelled() {
            match peer.poll(&mut folding.report, FoldItem::decode) {
                Polled::Item(FoldItem::Progress(share)) if reporter.is_due() => {
                    let report = folding.report.clone();
                    reporter.report(share, folding.so_far(), &report);
                }
                Polled::Item(FoldItem::StatePart(part)) => bytes.extend_from_slice(&part),
                Polled::Item(FoldItem::End(work)) => {
                    let state = folding.so_far().decode_like(criteria, &bytes).ok()?;
                    folding.merge(state);
                    folding.report.add(ScanReport { work, problems: Vec::new() });
                    return Some(());
                }
                Polled::Item(FoldItem::Abandoned) | Polled::Failed => return None,
                Polled::Item(_) | Polled::Pending => self.scan.account.checkpoint(),
            }
        }
        // A cancelled search keeps what it has, and says that it is partial.
        Some(())
    }

    /// Ends a fold with the matches of the times that belong to no share.
    fn add_merged<F: WireFold>(
        &self,
        criteria: &Arc<Criteria>,
        folding: Folding<'_, F>,
        merged_times: &[TimeSpan],
        reporter: &mut Reporter<'_, F>,
    ) -> Folded<F> {
        let (mut report, mut state) = (folding.report.clone(), folding.finish());
        for &span in merged_times {
            let range = IdRange::during(span).intersection(criteria.range);
            let part = self.fold_by_id(criteria, range, &|| state.empty(), reporter);
            state.merge(part.state, self.scan.max_held_bytes);
            report.add(part.report);
        }
        Folded { state, report }
    }
}

/// Scans this node's shares. Returns `None` if some of them could not be read.
fn run<F: Fold>(folding: &mut Folding<'_, F>, reporter: &mut Reporter<'_, F>) -> Option<()> {
    // The scan goes on past damage, so that the next attempt knows of every damaged segment.
    while folding.step() {
        if reporter.is_due() {
            let (share, report) = (folding.progress(), folding.report.clone());
            reporter.report(share, folding.so_far(), &report);
        }
    }
    folding.report.problems.is_empty().then_some(())
}
