//! The members of the cluster at one moment, and what their absence means.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use oklog_common::id::NodeId;

use super::facts::{Facts, StoreFacts};
use super::knowledge::PossibleLoss;
use super::lineage::Incarnation;

/// The copies that are kept when the operator does not say, given enough stores.
const USUAL_COPIES: usize = 2;

#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub facts: Facts,
    pub down_for: Option<Duration>,
    /// How long another node has had its address. Its folders may be wiped, or may return elsewhere.
    pub replaced_for: Option<Duration>,
}

impl Member {
    pub(super) fn alive(facts: Facts) -> Self {
        Self { facts, down_for: None, replaced_for: None }
    }

    pub(crate) fn node(&self) -> NodeId {
        self.facts.node
    }

    pub(crate) fn is_alive(&self) -> bool {
        self.down_for.is_none()
    }

    pub(crate) fn is_replaced(&self) -> bool {
        self.replaced_for.is_some()
    }

    pub(crate) fn incarnation(&self) -> Option<Incarnation> {
        self.facts.lineage.map(|lineage| lineage.incarnation)
    }

    /// The parameters that make any other process at its address refuse a request.
    pub(crate) fn addressee(&self) -> String {
        let incarnation = self.incarnation().map(|run| format!("&incarnation={run}"));
        format!("to={}{}", self.node(), incarnation.unwrap_or_default())
    }

    /// Its facts as a store, unless it is none or is drained.
    pub(crate) fn store(&self) -> Option<&StoreFacts> {
        self.facts.store.as_ref().filter(|store| !store.is_drained)
    }

    /// Whether it may hold records that no store has.
    pub(crate) fn is_ingester(&self) -> bool {
        self.facts.ingest.is_some_and(|ingest| !ingest.is_drained)
    }

    pub(crate) fn has_records(&self) -> bool {
        self.facts.ingest.is_some_and(|ingest| ingest.backlog_bytes > 0)
            || self.store().is_some_and(|store| store.stored_bytes > 0)
    }

    /// The command that started it.
    pub(crate) fn role(&self) -> String {
        let parts =
            [self.facts.ingest.map(|_| "ingest"), self.facts.store.as_ref().map(|_| "store")];
        parts.into_iter().flatten().collect()
    }

    pub(crate) fn name(&self) -> String {
        format!("{} ({})", self.facts.api, self.node())
    }
}

#[derive(Debug)]
pub(crate) struct Roster {
    /// This node first.
    pub members: Vec<Member>,
    /// Addresses that answer gossip, and whose facts have not arrived.
    strangers: Vec<SocketAddr>,
    replication_factor: Option<u8>,
    /// It was given peers, and has never heard of any.
    is_unjoined: bool,
    /// No peer has seen this node since it started, so its folders may be an old snapshot.
    pub(super) is_unconfirmed: bool,
    pub forgotten: BTreeSet<NodeId>,
    pub losses: BTreeMap<NodeId, PossibleLoss>,
}

/// What an answer lacks.
#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct Absence {
    pub nodes: Vec<String>,
    /// Empty if the others are shown to cover them.
    pub problems: Vec<String>,
}

impl Roster {
    pub(super) fn new(
        members: Vec<Member>,
        strangers: Vec<SocketAddr>,
        replication_factor: Option<u8>,
        is_unjoined: bool,
    ) -> Self {
        Self {
            members,
            strangers,
            replication_factor,
            is_unjoined,
            is_unconfirmed: false,
            forgotten: BTreeSet::new(),
            losses: BTreeMap::new(),
        }
    }

    pub(super) fn alone(own: Facts, replication_factor: Option<u8>, has_seeds: bool) -> Self {
        Self::new(vec![Member::alive(own)], Vec::new(), replication_factor, has_seeds)
    }

    pub(crate) fn own(&self) -> &Member {
        &self.members[0]
    }

    /// The other nodes that are alive.
    pub(crate) fn peers(&self) -> impl Iterator<Item = &Member> {
        self.members[1..].iter().filter(|member| member.is_alive())
    }

    /// A dead store is written off once every other has made its copies without it.
    pub(crate) fn is_written_off(&self, member: &Member) -> bool {
        let counts_on_it = |other: &Member| {
            let is_in_use = other.node() != member.node() && !self.is_covered_by_the_living(other);
            is_in_use
                && other
                    .store()
                    .is_some_and(|store| !store.coverage.without.contains(&member.node()))
        };
        self.is_covered_by_the_living(member) && !self.members.iter().any(counts_on_it)
    }

    fn is_covered_by_the_living(&self, member: &Member) -> bool {
        let mut living = self
            .members
            .iter()
            .filter(|other| other.is_alive())
            .filter_map(Member::store)
            .peekable();
        !member.is_alive()
            && living.peek().is_some()
            && living.all(|store| store.coverage.without.contains(&member.node()))
    }

    /// The stores whose segments count, alive or not.
    pub(crate) fn stores(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| {
            member.store().is_some() && (member.is_alive() || !self.is_written_off(member))
        })
    }

    /// The nodes that an answer must account for, alive or not.
    pub(crate) fn holders(&self) -> BTreeSet<NodeId> {
        let ingesters = self.members.iter().filter(|member| member.is_ingester());
        ingesters.chain(self.stores()).map(Member::node).collect()
    }

    /// Problems for those of other nodes' [`Self::holders`] that gossip has yet to tell this one of.
    pub(crate) fn unheard_of(&self, holders: &BTreeSet<NodeId>) -> Vec<String> {
        let members = self.members.iter().map(Member::node);
        let known: BTreeSet<_> = members.chain(self.forgotten.iter().copied()).collect();
        let explain = |node| {
            format!(
                "other nodes know of node {node}, which this one has not heard of yet, and did not ask"
            )
        };
        holders.difference(&known).map(explain).collect()
    }

    /// The stores that take new segments.
    pub(crate) fn open_stores(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| {
            member.is_alive() && member.store().is_some_and(|store| !store.is_draining)
        })
    }

    /// The stores that have the archive, alive or not.
    pub(crate) fn archivists(&self) -> impl Iterator<Item = &Member> {
        self.stores().filter(|member| member.store().is_some_and(|store| store.has_archive))
    }

    /// Whether every store is up, and knows that the others are.
    pub(crate) fn are_stores_whole(&self) -> bool {
        let is_alive = |id: &NodeId| self.members.iter().any(|m| m.node() == *id && m.is_alive());
        let counts_on_all = |store: &StoreFacts| !store.coverage.without.iter().any(is_alive);
        self.strangers.is_empty()
            && self
                .stores()
                .all(|member| member.is_alive() && member.store().is_some_and(counts_on_all))
    }

    /// Whether another store has evicted records that `member` may still hold.
    fn holds_what_others_evicted(&self, member: &Member) -> bool {
        let oldest = member.store().and_then(|store| store.oldest_arrival);
        let mut others =
            self.stores().filter(|other| other.node() != member.node()).filter_map(Member::store);
        oldest.is_some_and(|oldest| others.any(|other| other.horizon.evicted_before > oldest))
    }

    /// How many stores must hold each record.
    pub(crate) fn copies(&self) -> usize {
        let lasting = self.stores().filter(|member| {
            !member.is_replaced() && member.store().is_some_and(|s| !s.is_draining)
        });
        // Until it has joined, a node cannot know that it is the only store.
        let known = lasting.count() + self.strangers.len() + usize::from(self.is_unjoined);
        self.replication_factor.map_or(known.clamp(1, USUAL_COPIES), usize::from)
    }

    /// Why nothing can be stored now, if so.
    pub(crate) fn stall(&self) -> Option<String> {
        let (alive, needed) = (self.open_stores().count(), self.copies());
        let stores = if alive == 1 { "store is" } else { "stores are" };
        (alive < needed).then(|| {
            format!(
                "{alive} {stores} alive, {needed} {} needed; records wait at the ingesters, and stay searchable there",
                if needed == 1 { "is" } else { "are" }
            )
        })
    }

    /// Whether each segment of the `missing` stores has a copy on a store that is not.
    pub(crate) fn can_spare(&self, missing: &[&Member]) -> bool {
        // A repair lists a store only if its segments had copies elsewhere, and those stores answer for them since.
        let living =
            || self.members.iter().filter(|other| other.is_alive()).filter_map(Member::store);
        let is_vouched_for = |member: &Member| {
            !member.is_alive()
                && living().any(|store| store.coverage.without.contains(&member.node()))
        };
        let has_copies_elsewhere = |member: &Member, store: &StoreFacts| {
            let counted =
                missing.iter().filter(|other| !store.coverage.without.contains(&other.node()));
            // Its last facts may date from before its first segment.
            counted.count() < usize::from(store.coverage.fewest_copies).min(self.copies())
                && !self.holds_what_others_evicted(member)
                && !(self.is_unconfirmed && self.own().store().is_some())
        };
        let mut in_doubt = missing.iter().filter(|member| !is_vouched_for(member));
        in_doubt
            .all(|member| member.store().is_none_or(|store| has_copies_elsewhere(member, store)))
    }

    /// Whether forgetting the dead `member` could hide records that only it holds.
    pub(super) fn may_be_sole_holder(&self, member: &Member) -> bool {
        let dead: Vec<_> = self.stores().filter(|store| !store.is_alive()).collect();
        member.is_ingester()
            || (dead.iter().any(|store| store.node() == member.node()) && !self.can_spare(&dead))
    }

    /// Whether the dead `member` is not expected back, because another node has taken its place.
    pub(crate) fn has_successor(&self, member: &Member) -> bool {
        let mut former_ids = self.members.iter().filter_map(|other| other.facts.lineage?.former_id);
        member.is_replaced() || former_ids.any(|id| id == member.node())
    }

    /// For an answer that lacks the dead nodes, and those that `failed` while it was made.
    pub(crate) fn absence(&self, failed: &BTreeSet<NodeId>) -> Absence {
        let is_missing = |member: &&Member| !member.is_alive() || failed.contains(&member.node());
        let ingesters: Vec<_> =
            self.members.iter().filter(|member| member.is_ingester()).filter(is_missing).collect();
        let stores: Vec<_> = self.stores().filter(is_missing).collect();

        let mut absence = Absence::default();
        absence.nodes.extend(
            ingesters.iter().chain(&stores).map(|member| member.name()).collect::<BTreeSet<_>>(),
        );
        for ingester in ingesters {
            let name = ingester.name();
            absence.problems.push(format!("ingester {name} is missing, so records that it took in and no store has yet are absent"));
        }
        if !self.can_spare(&stores)
            || stores.iter().any(|store| self.holds_what_others_evicted(store))
        {
            let names: Vec<_> = stores.iter().map(|member| member.name()).collect();
            absence.problems.push(format!(
                "some stored records may have had their only copies on the missing {}",
                names.join(" and ")
            ));
        }
        absence.problems.extend(
            self.strangers.iter().map(|address| {
                format!("the node at {address} is still joining, and was not asked")
            }),
        );
        absence.problems.extend(
            self.is_unjoined.then(|| "this node has not reached any --peer yet".to_owned()),
        );
        absence
    }
}

#[cfg(test)]
mod tests {
    use oklog_common::time::UnixMillis;

    use super::*;
    use crate::cluster::Coverage;

    /// Each store is: whether it is alive, its fewest copies, and the stores that those do not count.
    fn is_complete(stores: &[(bool, u8, &[u64])]) -> bool {
        let member = |(&(is_alive, fewest_copies, without), number): (&(bool, u8, &[u64]), u64)| {
            let coverage = Coverage {
                fewest_copies,
                without: without.iter().copied().map(NodeId::from_bits).collect(),
            };
            let address = SocketAddr::from(([127, 0, 0, 1], number as u16));
            let store = Some(StoreFacts { coverage, ..StoreFacts::default() });
            let facts = Facts {
                tls_name: None,
                node: NodeId::from_bits(number),
                version: 0,
                clock: UnixMillis::MIN,
                gossip: address,
                api: address,
                ingest: None,
                store,
                lineage: None,
            };
            Member { facts, down_for: (!is_alive).then_some(Duration::ZERO), replaced_for: None }
        };
        let roster =
            Roster::new(stores.iter().zip(0..).map(member).collect(), Vec::new(), None, false);
        roster.absence(&BTreeSet::new()).problems.is_empty()
    }

    #[test]
    fn an_answer_is_complete_only_when_that_can_be_shown() {
        assert!(is_complete(&[(true, 2, &[]), (true, 2, &[]), (false, 2, &[])]));
        assert!(!is_complete(&[(true, 2, &[]), (false, 2, &[]), (false, 2, &[])]));
        // A new store knows nothing of a loss that was repaired before its time.
        assert!(is_complete(&[(true, 2, &[2]), (false, 2, &[2]), (false, 2, &[]), (true, 2, &[])]));
        // Last heard of while they were empty.
        assert!(!is_complete(&[(true, 2, &[]), (false, u8::MAX, &[]), (false, u8::MAX, &[])]));
        // Written before the cluster grew.
        assert!(!is_complete(&[(true, 2, &[]), (true, 2, &[]), (false, 1, &[])]));
        // The second loss comes after the first is repaired, or before.
        assert!(is_complete(&[(true, 2, &[2]), (false, 2, &[2]), (false, 2, &[])]));
        assert!(!is_complete(&[(true, 2, &[2]), (false, 2, &[]), (false, 2, &[])]));
    }
}
