//! Removes this store's copy of batches that enough other stores hold.
//!
//! A copy goes only once as many stores as there must be copies have proved one that ranks before
//! it. The first copies in that order therefore stay, whatever the stores do at the same time, and
//! whichever of them can reach each other. Nothing is removed while any store is missing, or runs a
//! release that knows nothing of this rule.

use std::sync::Arc;

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use oklog_common::time::TimeSpan;
use tokio::task::{block_in_place, spawn_blocking};

use super::copies::PeerStore;
use super::pass::{Checked, Pass};
use super::proof::{Challenge, Proof, Purpose, RowOfSegment, held_batches};
use crate::cluster::{Ability, Member, Roster};
use crate::compaction::{Rewrite, Sieve};
use crate::segment::BatchRow;
use crate::store::StoredSegment;

impl Pass<'_> {
    pub(super) async fn remove_spares(
        &mut self,
        group: &[Checked],
        arrivals: TimeSpan,
        peers: &[PeerStore<'_>],
    ) {
        let wanted = self.roster.copies();
        let is_spare =
            |row: &BatchRow| peers.iter().filter(|peer| peer.holds(row)).count() >= wanted;
        let with_spares = group.iter().filter(|checked| checked.table.rows().iter().any(is_spare));
        let segments: Vec<_> = with_spares.map(|checked| Arc::clone(&checked.segment)).collect();
        // Another store may be the one to remove them, so only a later pass shows that they are gone.
        self.has_unfinished_work |= !segments.is_empty();
        if segments.is_empty() || !self.may_remove_spares() {
            return;
        }
        let _removing = self.node.repairer.removing_spares.lock().await;
        let mut challenge = Challenge {
            asker: self.roster.own().node(),
            purpose: Purpose::Spares,
            arrivals,
            segments: Vec::new(),
        };
        for segment in &segments {
            let (read, unerasable) = (Arc::clone(segment), self.store.unerasable());
            let held =
                spawn_blocking(move || held_batches(&read, &unerasable).ok().flatten()).await;
            let mut held = held.ok().flatten().unwrap_or_default();
            held.retain(|batch| is_spare(&batch.row));
            challenge.segments.push(held);
            self.throttle(segment.size).await;
        }
        let answers = join_all(peers.iter().map(|peer| challenge.put_to(self.node, peer.member)));
        let proofs: Vec<_> = answers.await.into_iter().filter_map(Result::ok).collect();
        for (index, segment) in segments.iter().enumerate() {
            if self.may_remove_spares()
                && let Err(error) = block_in_place(|| self.drop_proven(segment, index, &proofs))
            {
                tracing::warn!("cannot remove spares from {}: {error:#}", segment.path.display());
            }
        }
    }

    /// Ranks go by the stores' IDs, so these must be as they were when the pass began.
    fn may_remove_spares(&self) -> bool {
        let (now, releases) = (self.node.cluster.roster(), &self.node.cluster.releases);
        let runs = |roster: &Roster| Vec::from_iter(roster.stores().map(Member::addressee));
        let mut others = now.stores().filter(|store| store.node() != now.own().node());
        runs(&now) == runs(&self.roster)
            && now.are_stores_whole()
            && others.all(|store| releases.is_able(store, Ability::CopyProofs))
    }

    /// `index` is the segment's place in the challenge. This blocks on the disk.
    fn drop_proven(
        &self,
        segment: &Arc<StoredSegment>,
        index: usize,
        proofs: &[Proof],
    ) -> anyhow::Result<()> {
        // Stores that were given different replication factors go by the highest.
        let needed = proofs.iter().map(|proof| proof.copies).fold(self.roster.copies(), usize::max);
        let inputs = std::slice::from_ref(segment);
        let mut sieve = Sieve::of(inputs)?;
        sieve.drop_where(|row| {
            let row = RowOfSegment { segment: index, batch: row.batch };
            proofs.iter().filter(|proof| proof.rows.contains(&row)).count() >= needed
        });
        if !sieve.drops_any() {
            return Ok(());
        }
        let has_room =
            self.store.space().is_none_or(|free| free.available_bytes / 2 >= segment.size);
        ensure!(has_room || sieve.drops_all(), "the disk has no room to write it again");
        let compactor = self.node.compactor.as_ref().context("this node is no store")?;
        let settles = segment.trailer.maturity.is_settled;
        let remove = || compactor.replace(Rewrite { inputs, sieve, settles, is_dense: settles });
        let records_left = match &self.node.archive {
            Some(archive) => archive.unless_uploaded(segment.trailer.arrivals, remove)?.flatten(),
            None => remove()?,
        };
        let removed = records_left.map_or(0, |left| segment.trailer.records.saturating_sub(left));
        self.node.environment.metrics.spare_records_removed.inc_by(removed);
        Ok(())
    }
}
