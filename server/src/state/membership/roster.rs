//! The members of the cluster at one moment, and what their absence means.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use oklog_common::id::NodeId;

use super::knowledge::PossibleLoss;
use crate::base::facts::{Facts, Incarnation, MemberName, StoreFacts};
use crate::base::problem::Problem;

/// The default replication factor, given enough stores.
const USUAL_COPIES: usize = 2;

#[derive(Clone, Debug)]
pub(crate) struct Member {
    pub facts: Facts,
    pub down_for: Option<Duration>,
    /// How long another node has had this member's address. The member's folders may have been
    /// wiped, or may return at another address.
    pub replaced_for: Option<Duration>,
}

/// One run of one node. A node of the first release reports no incarnation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Process {
    pub node: NodeId,
    pub incarnation: Option<Incarnation>,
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

    pub(crate) fn process(&self) -> Process {
        Process { node: self.node(), incarnation: self.incarnation() }
    }

    /// Returns the member's store facts, or `None` if it has no store or its store is drained.
    pub(crate) fn store(&self) -> Option<&StoreFacts> {
        self.facts.store.as_ref().filter(|store| !store.is_drained)
    }

    /// Whether the member has an ingester that is not drained, and so may hold records that no
    /// store has.
    pub(crate) fn is_ingester(&self) -> bool {
        self.facts.ingest.is_some_and(|ingest| !ingest.is_drained)
    }

    pub(crate) fn has_records(&self) -> bool {
        self.facts.ingest.is_some_and(|ingest| ingest.backlog_bytes > 0)
            || self.store().is_some_and(|store| store.stored_bytes > 0)
    }

    /// Returns the command that started the member: `ingest`, `store` or `ingeststore`.
    pub(crate) fn role(&self) -> String {
        let parts =
            [self.facts.ingest.map(|_| "ingest"), self.facts.store.as_ref().map(|_| "store")];
        parts.into_iter().flatten().collect()
    }

    pub(crate) fn name(&self) -> MemberName {
        MemberName { api: self.facts.api, node: self.node() }
    }
}

#[derive(Debug)]
pub(crate) struct Roster {
    /// All known members, alive or not. This node is the first.
    pub members: Vec<Member>,
    /// The addresses of nodes that answer gossip, but whose facts have not arrived yet.
    strangers: Vec<SocketAddr>,
    replication_factor: Option<u8>,
    /// This node was given `--peer`, but has never heard of another node.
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
    /// Empty if the nodes that answered are known to hold all records of the missing nodes.
    pub problems: Vec<Problem>,
}

impl Roster {
    pub(crate) fn new(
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

    /// Returns the other nodes that are alive.
    pub(crate) fn peers(&self) -> impl Iterator<Item = &Member> {
        self.members[1..].iter().filter(|member| member.is_alive())
    }

    /// Whether the dead store `member` no longer counts, because every other store still in use has
    /// completed a repair without it.
    pub(crate) fn is_written_off(&self, member: &Member) -> bool {
        let counts_on_it = |other: &Member| {
            let is_in_use = other.node() != member.node() && !self.is_repaired_without(other);
            is_in_use
                && other
                    .store()
                    .is_some_and(|store| !store.coverage.without.contains(&member.node()))
        };
        self.is_repaired_without(member) && !self.members.iter().any(counts_on_it)
    }

    fn is_repaired_without(&self, member: &Member) -> bool {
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

    /// Returns the stores that are neither drained nor written off, alive or not.
    pub(crate) fn stores(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| {
            member.store().is_some() && (member.is_alive() || !self.is_written_off(member))
        })
    }

    /// Returns the nodes that an answer must account for, alive or not.
    pub(crate) fn holders(&self) -> BTreeSet<NodeId> {
        let ingesters = self.members.iter().filter(|member| member.is_ingester());
        ingesters.chain(self.stores()).map(Member::node).collect()
    }

    /// Returns a problem for each node in `holders` that this node has not heard of yet. `holders`
    /// comes from other nodes' [`Self::holders`].
    pub(crate) fn unheard_of(&self, holders: &BTreeSet<NodeId>) -> Vec<Problem> {
        let members = self.members.iter().map(Member::node);
        let known: BTreeSet<_> = members.chain(self.forgotten.iter().copied()).collect();
        holders.difference(&known).copied().map(Problem::UnheardOf).collect()
    }

    /// Whether any live ingester is known to hold records for the stores.
    pub(crate) fn has_backlog(&self) -> bool {
        self.members.iter().any(|member| {
            member.is_alive() && member.facts.ingest.is_some_and(|ingest| ingest.backlog_bytes > 0)
        })
    }

    /// Returns the live stores that take new segments.
    pub(crate) fn open_stores(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| {
            member.is_alive() && member.store().is_some_and(|store| !store.is_draining)
        })
    }

    /// Returns the stores that are configured with the archive, alive or not.
    pub(crate) fn archivists(&self) -> impl Iterator<Item = &Member> {
        self.stores().filter(|member| member.store().is_some_and(|store| store.has_archive))
    }

    /// Whether every store is up, no node is still joining, and no store's coverage leaves out a
    /// live store.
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

    /// Returns how many stores must hold each record.
    pub(crate) fn copies(&self) -> usize {
        let lasting = self.stores().filter(|member| {
            !member.is_replaced() && member.store().is_some_and(|s| !s.is_draining)
        });
        // Until it has joined, a node cannot know that it is the only store.
        let known = lasting.count() + self.strangers.len() + usize::from(self.is_unjoined);
        self.replication_factor.map_or(known.clamp(1, USUAL_COPIES), usize::from)
    }

    /// Returns a message if too few stores are alive for new segments to be stored.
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

    /// Whether every segment of the `missing` stores has a copy on a store that is not missing.
    pub(crate) fn can_spare(&self, missing: &[&Member]) -> bool {
        // A repair lists a dead store in `without` only if that store's segments had copies
        // elsewhere. From then on, the stores with those copies account for them.
        let living =
            || self.members.iter().filter(|other| other.is_alive()).filter_map(Member::store);
        let is_covered = |member: &Member| {
            !member.is_alive()
                && living().any(|store| store.coverage.without.contains(&member.node()))
        };
        let has_copies_elsewhere = |member: &Member, store: &StoreFacts| {
            let counted =
                missing.iter().filter(|other| !store.coverage.without.contains(&other.node()));
            // The store's last facts may predate its first segment, so `fewest_copies` is capped at
            // the replication factor.
            counted.count() < usize::from(store.coverage.fewest_copies).min(self.copies())
                && !self.holds_what_others_evicted(member)
                && !(self.is_unconfirmed && self.own().store().is_some())
        };
        let mut in_doubt = missing.iter().filter(|member| !is_covered(member));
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

    /// Returns what an answer lacks without the dead nodes and the nodes that `failed` during the
    /// search.
    pub(crate) fn absence(&self, failed: &BTreeSet<NodeId>) -> Absence {
        let is_missing = |member: &&Member| !member.is_alive() || failed.contains(&member.node());
        let ingesters: Vec<_> =
            self.members.iter().filter(|member| member.is_ingester()).filter(is_missing).collect();
        let stores: Vec<_> = self.stores().filter(is_missing).collect();

        let mut absence = Absence::default();
        absence.nodes.extend(
            ingesters
                .iter()
                .chain(&stores)
                .map(|member| member.name().to_string())
                .collect::<BTreeSet<_>>(),
        );
        absence
            .problems
            .extend(ingesters.iter().map(|member| Problem::IngesterMissing(member.name())));
        if !self.can_spare(&stores)
            || stores.iter().any(|store| self.holds_what_others_evicted(store))
        {
            let names: Vec<_> = stores.iter().map(|member| member.name()).collect();
            absence.problems.push(Problem::StoresMissing(names));
        }
        absence.problems.extend(self.strangers.iter().copied().map(Problem::StillJoining));
        absence.problems.extend(self.is_unjoined.then_some(Problem::NotJoined));
        absence
    }
}

#[cfg(test)]
mod tests {

    use oklog_common::time::UnixMillis;

    use super::*;
    use crate::base::facts::Coverage;

    /// Whether an answer is complete. Each store is given as: is it alive, its `fewest_copies`, and
    /// its `without` list.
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
        // A new store does not list a loss that was repaired before it joined.
        assert!(is_complete(&[(true, 2, &[2]), (false, 2, &[2]), (false, 2, &[]), (true, 2, &[])]));
        // The dead stores were last heard of while they were empty.
        assert!(!is_complete(&[(true, 2, &[]), (false, u8::MAX, &[]), (false, u8::MAX, &[])]));
        // The dead store has segments from before the cluster grew, with one copy each.
        assert!(!is_complete(&[(true, 2, &[]), (true, 2, &[]), (false, 1, &[])]));
        // The second store dies after the first loss is repaired, and then before it is.
        assert!(is_complete(&[(true, 2, &[2]), (false, 2, &[2]), (false, 2, &[])]));
        assert!(!is_complete(&[(true, 2, &[2]), (false, 2, &[]), (false, 2, &[])]));
    }
}
