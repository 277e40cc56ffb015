//! The other nodes in one search, and what the search has learned about them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use oklog_common::cost::SearchId;
use oklog_common::id::NodeId;
use oklog_common::time::{TimeSpan, UnixMillis};
use parking_lot::Mutex;
use tokio::runtime::Handle;

use super::local::LocalData;
use crate::engine::rpc::{PeerError, Peers};
use crate::replication::archive::StoreHorizon;
use crate::replication::tombstones::TombstoneExchange;
use crate::services::repair::QueueRepair;
use crate::state::membership::{Absence, Member, Roster};

/// The cluster as one search sees it.
#[derive(Debug)]
pub(super) struct Fanout {
    pub id: SearchId,
    pub local: Arc<LocalData>,
    pub peers: Arc<Peers>,
    pub tombstones: Arc<TombstoneExchange>,
    pub roster: Arc<Roster>,
    pub runtime: Handle,
    findings: Mutex<FanoutFindings>,
}

#[derive(Debug, Default)]
struct FanoutFindings {
    failed: BTreeSet<NodeId>,
    sent_to_repair: BTreeSet<NodeId>,
    /// The nodes that hold records, according to those that answered.
    holders: BTreeSet<NodeId>,
    stored: Option<TimeSpan>,
    evicted_before: BTreeMap<NodeId, UnixMillis>,
}

impl Fanout {
    /// Call this within the runtime.
    pub(super) fn new(
        id: SearchId,
        local: Arc<LocalData>,
        peers: Arc<Peers>,
        tombstones: Arc<TombstoneExchange>,
    ) -> Self {
        Self {
            id,
            roster: local.cluster.roster(),
            local,
            peers,
            tombstones,
            runtime: Handle::current(),
            findings: Mutex::default(),
        }
    }

    pub(super) fn failed(&self) -> BTreeSet<NodeId> {
        self.findings.lock().failed.clone()
    }

    pub(super) fn note_failure(&self, member: &Member, error: &PeerError) {
        tracing::debug!("a search goes on without {}: {error}", member.name());
        self.findings.lock().failed.insert(member.node());
    }

    pub(super) fn note_holders(&self, holders: BTreeSet<NodeId>) {
        self.findings.lock().holders.extend(holders);
    }

    pub(super) fn note_horizons(&self, horizons: &[StoreHorizon]) {
        let evicted = horizons.iter().map(|held| (held.store, held.horizon.evicted_before));
        self.findings.lock().evicted_before.extend(evicted);
    }

    /// Returns the arrival time before which records may be gone from the cluster. A record is gone
    /// only once as many stores as held it have evicted its arrival time.
    pub(super) fn evicted_before(&self) -> UnixMillis {
        let findings = self.findings.lock();
        let (mut horizons, mut copies) = (Vec::new(), self.roster.copies());
        for (node, facts) in
            self.roster.stores().filter_map(|member| Some((member.node(), member.store()?)))
        {
            horizons.push(
                findings.evicted_before.get(&node).copied().unwrap_or(facts.horizon.evicted_before),
            );
            copies = copies.min(facts.coverage.fewest_copies.into());
        }
        horizons.sort_unstable();
        horizons.get(horizons.len().saturating_sub(copies.max(1))).copied().unwrap_or_default()
    }

    pub(super) fn note_stored(&self, span: Option<TimeSpan>) {
        let mut findings = self.findings.lock();
        findings.stored = findings.stored.into_iter().chain(span).reduce(TimeSpan::union);
    }

    pub(super) fn stored(&self) -> Option<TimeSpan> {
        self.findings.lock().stored
    }

    pub(super) fn absence(&self) -> Absence {
        let findings = self.findings.lock();
        let mut absence = self.roster.absence(&findings.failed);
        absence.problems.extend(self.roster.unheard_of(&findings.holders));
        absence
    }

    /// Asks `holder` to run a repair pass, because it has a record with too few copies (read
    /// repair). Each holder is asked at most once in a search.
    pub(super) fn queue_repair(&self, holder: &Member) {
        let mut findings = self.findings.lock();
        // The missing copies may be on a store that did not answer.
        if findings.failed.is_empty() && findings.sent_to_repair.insert(holder.node()) {
            let (peers, holder) = (Arc::clone(&self.peers), holder.clone());
            self.runtime.spawn(async move { peers.call(&holder, QueueRepair).await });
        }
    }
}
