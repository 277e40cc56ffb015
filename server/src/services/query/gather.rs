//! Sends one question to every tier of every node, in an order in which no record is missed as it
//! moves between tiers.

use std::sync::Arc;

use futures_util::future::join_all;

use super::fanout::Fanout;
use super::local::Tier;
use super::subquery::{Question, StartedSubquery, Subquery, SubqueryReply};
use crate::base::problem::Problem;
use crate::engine::rpc::{Ability, ItemStream, PeerError, StreamItem};
use crate::engine::scan::{ScanReport, Snapshot};
use crate::replication::archive::{ArchiveAssignment, StoreHorizon};
use crate::state::membership::Member;

/// How many times a search exchanges tombstones to bring the nodes into agreement. If they still
/// differ, each node applies its own tombstones.
const MAX_EXCHANGES: usize = 3;

/// The parts that make up one answer. Each part has already taken its snapshot.
#[derive(Default)]
pub(super) struct Gathered<'a> {
    pub parts: Vec<GatheredPart<'a>>,
    pub horizons: Vec<StoreHorizon>,
    /// The problems that are known before anything is read.
    pub report: ScanReport,
    /// The peers that did not start their subquery, because their tombstones differ from this
    /// node's.
    disagreeing: Vec<&'a Member>,
}

/// One tier of one node.
pub(super) enum GatheredPart<'a> {
    Own { tier: Tier, snapshot: Snapshot },
    Peer(PeerPart<'a>),
}

/// The answer of one tier of another node, as it arrives.
pub(super) struct PeerPart<'a> {
    fanout: &'a Fanout,
    pub member: &'a Member,
    pub tier: Tier,
    /// Whether the peer reports each problem before the matches that follow it. The first release
    /// reports its problems only after its last match.
    pub has_early_problems: bool,
    /// The peer was asked for whole records, without the search's condition on fields.
    pub is_unfiltered: bool,
    items: ItemStream,
}

impl<'a> GatheredPart<'a> {
    pub(super) fn tier(&self) -> &Tier {
        match self {
            Self::Own { tier, .. } | Self::Peer(PeerPart { tier, .. }) => tier,
        }
    }

    pub(super) fn member(&self, fanout: &'a Fanout) -> &'a Member {
        match self {
            Self::Own { .. } => fanout.roster.own(),
            Self::Peer(peer) => peer.member,
        }
    }
}

/// The result of polling a peer for its next item.
pub(super) enum Polled<T> {
    Item(T),
    /// More bytes have come, which may not make a whole item yet.
    Pending,
    /// The answer broke off, and the failure has been recorded.
    Failed,
}

impl PeerPart<'_> {
    /// Decodes the next item if it is there, and otherwise blocks until more has arrived.
    #[inline]
    pub(super) fn poll<T>(
        &mut self,
        report: &mut ScanReport,
        decode: impl FnOnce(&StreamItem) -> Result<T, PeerError>,
    ) -> Polled<T> {
        let polled = match self.items.take() {
            Some(item) => decode(&item).map(Polled::Item),
            None => self.fanout.runtime.block_on(self.items.read_more()).map(|()| Polled::Pending),
        };
        polled.unwrap_or_else(|error| {
            self.note_break(&error, report);
            Polled::Failed
        })
    }

    /// Records that the peer's answer broke off. Normally the roster decides whether a failed node
    /// makes the answer partial. With an archive, a failed store always does, because the objects
    /// were divided on the assumption that every store would answer.
    fn note_break(&self, error: &PeerError, report: &mut ScanReport) {
        self.fanout.note_failure(self.member, error);
        if !matches!(self.tier, Tier::Ingester) && self.fanout.roster.archivists().next().is_some()
        {
            report.add_problem(Problem::FailedMidSearch(self.member.name()));
        }
    }
}

impl Fanout {
    /// Starts all subqueries under the same tombstones. If a peer's tombstones differ, the two
    /// nodes exchange theirs, and all subqueries start again. This blocks.
    pub(super) fn gather(&self, question: Question) -> Gathered<'_> {
        let mut subquery = Subquery {
            search: self.id,
            tier: Tier::Ingester,
            question: Arc::new(question),
            tombstones: None,
            needs_early_problems: false,
        };
        for _ in 0..MAX_EXCHANGES {
            let digest = self.tombstones.digest();
            subquery.tombstones = Some(digest);
            let gathered = self.gather_once(&subquery);
            if gathered.disagreeing.is_empty() && digest == self.tombstones.digest() {
                return gathered;
            }
            self.exchange_tombstones(gathered.disagreeing);
        }
        self.gather_once(&Subquery { tombstones: None, ..subquery })
    }

    /// Exchanges tombstones with the peers whose digest differed.
    fn exchange_tombstones(&self, mut peers: Vec<&Member>) {
        peers.sort_by_key(|peer| peer.node());
        peers.dedup_by_key(|peer| peer.node());
        // Errors are ignored: a peer that fails here fails the next subquery too, and that failure
        // is recorded.
        self.runtime
            .block_on(join_all(peers.into_iter().map(|peer| self.tombstones.exchange_with(peer))));
    }

    /// Starts the subqueries tier by tier. Every ingester takes its snapshot before any store does,
    /// because otherwise a commit in between would hide records. For the same reason the archive
    /// comes last.
    fn gather_once(&self, subquery: &Subquery) -> Gathered<'_> {
        let mut gathered = Gathered::default();
        for tier in [Tier::Ingester, Tier::Store] {
            self.add_own(tier.clone(), &mut gathered);
            self.ask_peers(&Subquery { tier, ..subquery.clone() }, &mut gathered);
        }
        self.note_horizons(&gathered.horizons);
        if self.roster.archivists().next().is_some() {
            let assignment = self.ask_archive_readers(subquery, &mut gathered);
            if assignment.readers.is_empty() {
                gathered.report.add_problem(Problem::NoArchiveReader);
            }
            self.add_own(Tier::Archive(assignment), &mut gathered);
        }
        gathered
    }

    fn add_own(&self, tier: Tier, gathered: &mut Gathered<'_>) {
        let snapshot = self.local.snapshot_of(&tier);
        self.note_stored(snapshot.stored());
        match tier {
            Tier::Ingester => {}
            Tier::Store => gathered.horizons.push(StoreHorizon {
                store: self.local.cluster.id(),
                horizon: snapshot.store.horizon,
            }),
            Tier::Archive(_) => {
                snapshot.problems().for_each(|problem| gathered.report.add_problem(problem))
            }
        }
        gathered.parts.push(GatheredPart::Own { tier, snapshot });
    }

    /// Asks the live peers that have the subquery's tier, and have not failed in this search.
    fn ask_peers<'a>(&'a self, subquery: &Subquery, gathered: &mut Gathered<'a>) {
        let (failed, tier) = (self.failed(), &subquery.tier);
        let asked = self
            .roster
            .peers()
            .filter(|peer| has_tier(peer, tier) && !failed.contains(&peer.node()));
        let ask = async |member: &'a Member| {
            let needs_early_problems = self.peers.releases.is_able(member, Ability::EarlyProblems);
            let mut own = Subquery { needs_early_problems, ..subquery.clone() };
            let is_unfiltered =
                !self.peers.releases.is_able(member, Ability::Fields) && own.drop_condition();
            (member, needs_early_problems, is_unfiltered, self.peers.call(member, own).await)
        };
        for (member, has_early_problems, is_unfiltered, reply) in
            self.runtime.block_on(join_all(asked.map(ask)))
        {
            match reply {
                Ok(SubqueryReply::Started(StartedSubquery { stored, horizon, holders, items })) => {
                    self.note_stored(stored);
                    self.note_holders(holders);
                    if matches!(tier, Tier::Store) {
                        gathered.horizons.push(StoreHorizon { store: member.node(), horizon });
                    }
                    gathered.parts.push(GatheredPart::Peer(PeerPart {
                        fanout: self,
                        member,
                        tier: tier.clone(),
                        has_early_problems,
                        is_unfiltered,
                        items,
                    }));
                }
                Ok(SubqueryReply::OtherTombstones) => gathered.disagreeing.push(member),
                Err(error) => self.note_failure(member, &error),
            }
        }
    }

    /// Divides the archive among the stores that have it, and divides it again whenever one of them
    /// does not answer.
    fn ask_archive_readers<'a>(
        &'a self,
        subquery: &Subquery,
        gathered: &mut Gathered<'a>,
    ) -> ArchiveAssignment {
        let earlier_parts = gathered.parts.len();
        loop {
            let failed = self.failed();
            let alive = self.roster.archivists().filter(|store| store.is_alive()).map(Member::node);
            let readers = alive.filter(|reader| !failed.contains(reader)).collect();
            let assignment = ArchiveAssignment { horizons: gathered.horizons.clone(), readers };
            self.ask_peers(
                &Subquery { tier: Tier::Archive(assignment.clone()), ..subquery.clone() },
                gathered,
            );
            if self.failed() == failed {
                return assignment;
            }
            gathered.parts.truncate(earlier_parts);
        }
    }
}

fn has_tier(member: &Member, tier: &Tier) -> bool {
    match tier {
        Tier::Ingester => member.facts.ingest.is_some(),
        Tier::Store => member.store().is_some(),
        Tier::Archive(assignment) => assignment.readers.contains(&member.node()),
    }
}
