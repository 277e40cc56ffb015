//! Merges the items that foca receives into this node's knowledge, and tells foca which to pass on.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use foca::{BroadcastHandler, Invalidates};
use oklog_common::id::NodeId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::knowledge::{GossipItem, Knowledge, Learnt};
use crate::base::facts::{Facts, Incarnation};

/// A process's identity in SWIM. A process that was declared down rejoins with a higher `bump`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct SwimIdentity {
    pub address: SocketAddr,
    pub bump: u64,
}

impl foca::Identity for SwimIdentity {
    type Addr = SocketAddr;

    fn renew(&self) -> Option<Self> {
        Some(Self { bump: self.bump.wrapping_add(1), ..*self })
    }

    fn addr(&self) -> SocketAddr {
        self.address
    }

    fn win_addr_conflict(&self, adversary: &Self) -> bool {
        self.bump > adversary.bump
    }
}

/// The key of a broadcast: the node that it is about. A new broadcast replaces an older one about
/// the same node that is still being spread.
pub(super) struct About(NodeId);

impl Invalidates for About {
    fn invalidates(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

pub(super) struct Learner {
    pub knowledge: Arc<Mutex<Knowledge>>,
    pub inbox: Arc<Mutex<Inbox>>,
}

/// The results of incoming items on which the membership must act.
#[derive(Default)]
pub(super) struct Inbox {
    /// An item that supersedes what a node has just said of itself. It is spread so that the node
    /// hears of it.
    pub outranking: Option<GossipItem>,
    /// The facts last refused for each ID. Refused facts with this node's own ID reveal a fork.
    pub refused: BTreeMap<NodeId, Facts>,
    /// A node has started, left or been refused, which changes what answers lack.
    pub is_roster_stale: bool,
}

/// The facts that decide whether an answer must account for a node.
#[derive(PartialEq)]
struct Standing {
    incarnation: Option<Incarnation>,
    is_ingest_drained: bool,
    is_store_drained: bool,
}

impl Standing {
    fn of(facts: &Facts) -> Self {
        Self {
            incarnation: facts.lineage.map(|lineage| lineage.incarnation),
            is_ingest_drained: facts.ingest.is_some_and(|ingest| ingest.is_drained),
            is_store_drained: facts.store.as_ref().is_some_and(|store| store.is_drained),
        }
    }
}

impl BroadcastHandler<SwimIdentity> for Learner {
    type Key = About;
    type Error = std::convert::Infallible;

    fn receive_item(
        &mut self,
        data: &[u8],
        sender: Option<&SwimIdentity>,
    ) -> Result<Option<About>, Self::Error> {
        let Some(item) = GossipItem::decode(data) else { return Ok(None) };
        let (node, mut knowledge) = (item.subject(), self.knowledge.lock());
        let mut inbox = self.inbox.lock();
        let is_first_hand =
            |facts: &Facts| sender.is_some_and(|sender| sender.address == facts.gossip);
        if let GossipItem::Facts(facts) = &item
            && is_first_hand(facts)
            && let Some(outranking) = knowledge.outranking(facts)
        {
            inbox.outranking = Some(outranking);
        }
        let standing = |knowledge: &Knowledge| knowledge.facts.get(&node).map(Standing::of);
        let before = standing(&knowledge);
        let is_news = match knowledge.learn(item) {
            Learnt::Conflict(facts) => {
                if is_first_hand(&facts) {
                    let known = knowledge.facts.get(&node).cloned();
                    inbox.outranking = known.map(|known| GossipItem::Facts(known.into()));
                }
                inbox.is_roster_stale |= inbox.refused.insert(node, *facts).is_none();
                false
            }
            learnt => learnt == Learnt::News,
        };
        inbox.is_roster_stale |= sender.is_some() && standing(&knowledge) != before;
        Ok((is_news || sender.is_none()).then_some(About(node)))
    }
}
