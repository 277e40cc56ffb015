//! The data that this node contributes to a search.

use std::sync::Arc;

use oklog_common::time::UnixMillis;

use crate::base::problem::Problem;
use crate::base::visibility::Horizon;
use crate::engine::scan::{ArchivedSegments, Snapshot};
use crate::replication::archive::{Archive, ArchiveAssignment, StoreHorizon};
use crate::state::folders::{Folders, Leftover};
use crate::state::membership::{Cluster, Member};

/// Where a record can be. Records move through the tiers in this order.
#[derive(Clone, Debug)]
pub(crate) enum Tier {
    Ingester,
    Store,
    Archive(ArchiveAssignment),
}

/// Takes snapshots of this node's folders, and of its part of the archive.
#[derive(Debug)]
pub(crate) struct LocalData {
    pub folders: Arc<Folders>,
    pub archive: Option<Arc<Archive>>,
    pub cluster: Arc<Cluster>,
}

impl LocalData {
    /// Takes a snapshot of all that this node holds, and of the archived objects that it must read
    /// if it is the only node.
    pub(crate) fn snapshot(&self) -> Snapshot {
        // The ingester comes before the store. A commit in between then shows records twice, which
        // merging hides. In the other order they would be in neither snapshot.
        let (ingest, store) = (self.folders.ingest_views(), self.folders.catalog());
        let horizons = vec![StoreHorizon { store: self.cluster.id(), horizon: store.horizon }];
        let archive =
            self.archived(&ArchiveAssignment { horizons, readers: vec![self.cluster.id()] });
        Snapshot { ingest, store, archive, ..self.empty_snapshot() }
    }

    /// Takes a snapshot of one tier of this node.
    pub(super) fn snapshot_of(&self, tier: &Tier) -> Snapshot {
        let empty = self.empty_snapshot();
        match tier {
            Tier::Ingester => Snapshot { ingest: self.folders.ingest_views(), ..empty },
            Tier::Store => Snapshot { store: self.folders.catalog(), ..empty },
            Tier::Archive(assignment) => Snapshot { archive: self.archived(assignment), ..empty },
        }
    }

    fn empty_snapshot(&self) -> Snapshot {
        Snapshot { unread: self.unread_folder(), ..Snapshot::empty(self.folders.visibility()) }
    }

    fn archived(&self, assignment: &ArchiveAssignment) -> ArchivedSegments {
        self.archive
            .as_ref()
            .map(|archive| archive.assigned_segments(assignment))
            .unwrap_or_default()
    }

    /// Returns a problem if a folder that was left by this node's earlier role holds records that
    /// searches cannot read.
    pub(crate) fn unread_folder(&self) -> Option<Problem> {
        match &self.folders.leftover {
            Leftover::Stuck(problem) => Some(problem.clone()),
            // If the cluster has stores, the roster accounts for the folder, which may belong to
            // another process.
            Leftover::UnreadStore(problem) if self.cluster.roster().stores().next().is_none() => {
                Some(problem.clone())
            }
            _ => None,
        }
    }

    /// Returns a problem if unexpired records have moved to an archive that no store is configured
    /// with.
    pub(crate) fn missing_archive(&self) -> Option<Problem> {
        let roster = self.cluster.roster();
        if self.archive.is_some()
            || roster.archivists().any(|store| store.node() != self.cluster.id())
        {
            return None;
        }
        let others = roster.stores().filter_map(Member::store).map(|store| store.horizon);
        let horizon = others.fold(self.folders.catalog().horizon, Horizon::max);
        let is_needed = horizon.archived_by > UnixMillis::MIN
            && horizon.held_from > self.folders.visibility().earliest_arrival();
        is_needed.then_some(Problem::ArchiveNotConfigured { before: horizon.held_from })
    }

    /// Returns a notice if records that arrived at `from` or later are hidden as expired by a clock
    /// that may be wrong.
    pub(crate) fn clock_jump_notice(&self, from: UnixMillis) -> Option<String> {
        self.folders.store.as_ref()?.clock_jump_notice(from)
    }
}
