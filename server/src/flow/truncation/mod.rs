//! Truncation: issues a tombstone, and makes sure that enough stores have it.

mod reach;

use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use oklog_common::id::RecordId;
use oklog_common::streams::{Target, Truncated};

use crate::base::visibility::{Tombstone, Tombstones};
use crate::flow::watermark::Watermarks;
use crate::replication::tombstones::TombstoneExchange;
use crate::services::query::QueryService;
use crate::state::membership::Cluster;

/// Tombstones are limited, because each node holds them all and sends them all in an exchange.
const MAX_TOMBSTONES: usize = 5000;

/// Truncates and deletes streams across the cluster.
#[derive(Debug)]
pub(crate) struct Truncator {
    pub query: Arc<QueryService>,
    pub watermarks: Arc<Watermarks>,
    pub tombstones: Arc<TombstoneExchange>,
    pub cluster: Arc<Cluster>,
}

impl Truncator {
    /// Removes the target's records before this ID, or with [`RecordId::MAX`] all of them.
    ///
    /// This succeeds once the tombstone is synced on as many stores as keep each record, so that
    /// every complete answer involves a store that has the tombstone.
    pub(crate) async fn truncate(
        &self,
        target: Target,
        before: RecordId,
    ) -> anyhow::Result<Truncated> {
        let what = if before == RecordId::MAX {
            format!("deleting {target}")
        } else {
            format!("truncating {target} before {before}")
        };
        tracing::info!("{what}");
        self.issue(target, before).await.context(what)
    }

    async fn issue(&self, target: Target, before: RecordId) -> anyhow::Result<Truncated> {
        let reach = self.find_reach(&target, before).await?;
        let news =
            Tombstones::one(target, Tombstone { before, arrived_before: reach.arrived_before });
        ensure!(
            self.tombstones.file.current().union(&news).iter().count() <= MAX_TOMBSTONES,
            "{MAX_TOMBSTONES} streams and namespaces have been truncated, which is the limit; use --store.retain-stream"
        );
        self.tombstones.learn(Arc::new(news)).await.context(
            "it applies on this node, which cannot save it; free its disk, and truncate again",
        )?;
        let roster = self.cluster.roster();
        let tell = async |peer| self.tombstones.exchange_with(peer).await.ok().map(|()| peer);
        let told = join_all(roster.peers().map(tell)).await;
        let synced: Vec<_> = told.into_iter().flatten().chain([roster.own()]).collect();
        let stores = synced.iter().filter(|member| member.store().is_some()).count();
        ensure!(
            stores >= roster.copies(),
            "{stores} of the {} stores that it needs have it; it applies there and will spread, but truncate again once more are up",
            roster.copies()
        );
        ensure!(
            !reach.falls_short,
            "it applies, except to records that an ingester has dated over an hour ahead; `oklog status` shows which, and they can be removed once that time has come"
        );
        let mut truncated = Truncated::default();
        (truncated.arrived_before, truncated.nodes) = (reach.arrived_before, synced.len() as u32);
        Ok(truncated)
    }
}
