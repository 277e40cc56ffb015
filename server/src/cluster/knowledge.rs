//! What a node has heard of the others, and the items that spread it.

use std::collections::BTreeMap;

use oklog_common::id::NodeId;
use serde::{Deserialize, Serialize};

use super::facts::Facts;

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Item {
    Facts(Box<Facts>),
    /// Facts up to this version no longer count. Should the node return, its later ones do.
    Forget(NodeId, u64),
}

impl Item {
    /// Whom it is about, and as of which version.
    pub(super) fn subject(&self) -> (NodeId, u64) {
        match self {
            Self::Facts(facts) => (facts.node, facts.version),
            Self::Forget(node, version) => (*node, *version),
        }
    }
}

/// All that a node has heard, which it also keeps on disk.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Knowledge {
    pub facts: BTreeMap<NodeId, Facts>,
    pub forgotten: BTreeMap<NodeId, u64>,
}

impl Knowledge {
    /// The latest facts of the same node, or of the same address.
    pub(super) fn latest_rival(&self, facts: &Facts) -> Option<&Facts> {
        let rivals = self
            .facts
            .values()
            .filter(|known| known.node == facts.node || known.gossip == facts.gossip);
        rivals.max_by_key(|rival| rival.version)
    }

    /// False if it was known already.
    pub(super) fn learn(&mut self, item: Item) -> bool {
        let (node, version) = item.subject();
        let known = self.facts.get(&node).map(|facts| facts.version);
        if self.forgotten.get(&node) >= Some(&version) || known > Some(version) {
            return false;
        }
        match item {
            Item::Facts(_) if known == Some(version) => return false,
            Item::Facts(facts) => {
                _ = (self.forgotten.remove(&node), self.facts.insert(node, *facts))
            }
            Item::Forget(..) => {
                _ = (self.facts.remove(&node), self.forgotten.insert(node, version))
            }
        }
        true
    }
}
