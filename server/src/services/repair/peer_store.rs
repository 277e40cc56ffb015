//! What a pass knows of another store's copies.

use std::collections::HashSet;

use oklog_common::time::UnixMillis;
use oklog_segment::{BatchKey, BatchRow};

use super::inventory::InventoryReply;
use crate::state::membership::Member;

/// What another store holds of one window.
pub(super) struct PeerStore<'a> {
    pub member: &'a Member,
    inventory: InventoryReply,
    /// The batches that the store has proved it holds, or that this pass has sent to it.
    pub confirmed: HashSet<BatchKey>,
    /// If this is set, only confirmed batches count as held, and the inventory is not trusted.
    pub needs_proof: bool,
}

impl<'a> PeerStore<'a> {
    pub(super) fn new(member: &'a Member, inventory: InventoryReply) -> Self {
        Self { member, inventory, confirmed: HashSet::new(), needs_proof: false }
    }

    pub(super) fn holds(&self, row: &BatchRow) -> bool {
        self.confirmed.contains(&row.batch)
            || (!self.needs_proof && self.inventory.counters.contains(&row.batch.counters()))
    }

    /// Whether the store has evicted, offloaded or expired the records with this arrival time.
    pub(super) fn has_dropped(&self, arrival: UnixMillis) -> bool {
        arrival < self.inventory.retained_from
    }
}
