//! Takes the items that foca receives into this node's knowledge, and tells foca which to pass on.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use foca::{BroadcastHandler, Invalidates};
use oklog_common::id::NodeId;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::facts::Facts;
use super::knowledge::{Item, Knowledge, Learnt};

/// A process at an address. One that was declared down returns with a higher `bump`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Identity {
    pub address: SocketAddr,
    pub bump: u64,
}

impl foca::Identity for Identity {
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

/// News of a node replaces older news of it that is still being spread.
pub(super) struct About(NodeId);

impl Invalidates for About {
    fn invalidates(&self, other: &Self) -> bool {
        self.0 == other.0
    }
}

pub(super) struct Learner {
    pub knowledge: Arc<Mutex<Knowledge>>,
    pub disputes: Arc<Mutex<Disputes>>,
}

/// Facts that contradict what is known.
#[derive(Default)]
pub(super) struct Disputes {
    /// This outranks what a node has just said of itself, so that node must hear of it.
    pub outranking: Option<Item>,
    /// The facts last refused for each ID. Those for this node's own ID reveal a fork.
    pub refused: BTreeMap<NodeId, Facts>,
}

impl BroadcastHandler<Identity> for Learner {
    type Key = About;
    type Error = std::convert::Infallible;

    fn receive_item(
        &mut self,
        data: &[u8],
        sender: Option<&Identity>,
    ) -> Result<Option<About>, Self::Error> {
        let Some(item) = Item::decode(data) else { return Ok(None) };
        let (node, mut knowledge) = (item.subject(), self.knowledge.lock());
        let mut disputes = self.disputes.lock();
        let is_first_hand =
            |facts: &Facts| sender.is_some_and(|sender| sender.address == facts.gossip);
        if let Item::Facts(facts) = &item
            && is_first_hand(facts)
            && let Some(outranking) = knowledge.outranking(facts)
        {
            disputes.outranking = Some(outranking);
        }
        let is_news = match knowledge.learn(item) {
            Learnt::Conflict(facts) => {
                if is_first_hand(&facts) {
                    let known = knowledge.facts.get(&node).cloned();
                    disputes.outranking = known.map(|known| Item::Facts(known.into()));
                }
                disputes.refused.insert(node, *facts);
                false
            }
            learnt => learnt == Learnt::News,
        };
        Ok((is_news || sender.is_none()).then_some(About(node)))
    }
}
