//! Gathers the facts that this node gossips about itself.

use std::sync::Arc;

use super::Cluster;
use super::addresses::Advertised;
use crate::base::access::{Access, Tls};
use crate::base::environment::Environment;
use crate::base::facts::{Facts, Fork, Lineage};
use crate::state::folders::{Folders, Leftover};

/// The sources of this node's facts. Reading them never waits for a disk.
#[derive(Clone, Debug)]
pub(crate) struct OwnFacts {
    pub environment: Environment,
    pub folders: Arc<Folders>,
    pub cluster: Arc<Cluster>,
    pub access: Arc<Access>,
    pub advertised: Advertised,
    pub has_archive: bool,
}

impl OwnFacts {
    /// Returns the current facts. Gossip fills in the ingest rate and whether the node sheds load.
    pub(crate) fn current(&self) -> Facts {
        let now = self.environment.clock.now();
        Facts {
            node: self.cluster.id(),
            version: now.get(),
            clock: now,
            gossip: self.advertised.gossip,
            api: self.advertised.api,
            tls_name: self.access.tls.as_ref().and_then(Tls::name),
            ingest: self.folders.ingester.as_ref().map(|ingester| ingester.facts()),
            store: self.folders.store.as_ref().map(|store| store.facts(self.has_archive)),
            lineage: Some(self.lineage()),
        }
    }

    fn lineage(&self) -> Lineage {
        let Self { folders, cluster, .. } = self;
        Lineage {
            incarnation: cluster.incarnation,
            ingest: folders.ingester.as_ref().map(|ingester| ingester.marks()),
            store: folders.store.as_ref().map(|store| store.marks()),
            emptied: match folders.leftover {
                Leftover::Emptied(marks) => Some(marks),
                _ => None,
            },
            former_id: *cluster.former_id.lock(),
            is_starting: !cluster.has_started() || cluster.is_out_of_touch(),
        }
    }

    /// Gives the forked folders new IDs. Peers then treat the old ID as a missing node, and repair
    /// replaces its copies. This blocks on the disk.
    pub(super) fn take_new_identity(&self, fork: Fork) {
        self.folders.take_new_ids(fork);
        *self.cluster.former_id.lock() = Some(self.cluster.id());
        self.cluster.id.set(self.folders.node_id());
    }
}
