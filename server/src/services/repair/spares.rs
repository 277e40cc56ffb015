//! Removes this store's copy of batches that enough other stores hold.
//!
//! A copy is removed only once other copies that rank before it have been proved, as many as the
//! replication factor requires. The first copies in that order therefore stay, whatever the stores
//! do at the same time, and whichever of them can reach each other. Nothing is removed while any
//! store is missing, or runs a release that does not know this rule.
//!
//! A batch that was sent twice may have arrived in two windows. Its records are then removed from
//! the later window, and its row stays there, so that repair does not take the batch for missing.

use std::sync::Arc;
use std::time::Duration;

use anyhow::ensure;
use futures_util::future::join_all;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_segment::BatchRow;
use tokio::task::{block_in_place, spawn_blocking};

use super::inventory::{AskInventory, Inventory};
use super::pass::{LiveSegment, RepairPass};
use super::peer_store::PeerStore;
use super::proof::{Challenge, Proof, ProofReason, RowOfSegment, held_batches};
use crate::engine::compaction::{Deduplicator, Fate, Rewrite};
use crate::engine::rpc::Ability;
use crate::state::membership::{Member, Roster};
use crate::state::store::StoredSegment;

/// Picks the batches that look spare according to the stores' inventories. Only proofs can confirm
/// that a batch is spare.
struct Suspects<'a> {
    peers: &'a [PeerStore<'a>],
    /// The inventory of earlier windows from each store, including this store.
    earlier: Vec<Inventory>,
    wanted: usize,
}

impl Suspects<'_> {
    fn fate_of(&self, row: &BatchRow) -> Fate {
        let counters = row.batch.counters();
        if self.peers.iter().filter(|peer| peer.holds(row)).count() >= self.wanted {
            Fate::Dropped
        } else if self.earlier.iter().filter(|held| held.contains(&counters)).count() >= self.wanted
        {
            Fate::RowOnly
        } else {
            Fate::Kept
        }
    }
}

impl RepairPass<'_> {
    pub(super) async fn remove_spares(
        &mut self,
        group: &[LiveSegment],
        arrivals: TimeSpan,
        peers: &[PeerStore<'_>],
    ) {
        let mut suspects = Suspects { peers, earlier: Vec::new(), wanted: self.roster.copies() };
        let may_remove = self.may_remove_spares();
        if may_remove && !peers.is_empty() {
            suspects.earlier = self.ask_about_earlier(group, arrivals, peers).await;
        }
        let is_suspect = |row: &BatchRow| suspects.fate_of(row) != Fate::Kept;
        let suspect = group.iter().filter(|checked| checked.table.rows().iter().any(is_suspect));
        let segments: Vec<_> = suspect.map(|checked| Arc::clone(&checked.segment)).collect();
        if !may_remove {
            self.has_unfinished_work |= !segments.is_empty();
            return;
        }
        let mut challenge = Challenge {
            asker: self.roster.own().node(),
            reason: ProofReason::Spares,
            arrivals: TimeSpan { from: UnixMillis::MIN, ..arrivals },
            segments: Vec::new(),
        };
        for segment in &segments {
            let (read, erasure_visibility) = (Arc::clone(segment), self.store.erasure_visibility());
            let held =
                spawn_blocking(move || held_batches(&read, &erasure_visibility).ok().flatten())
                    .await;
            let mut held = held.ok().flatten().unwrap_or_default();
            held.retain(|batch| match suspects.fate_of(&batch.row) {
                Fate::Dropped => true,
                Fate::RowOnly => batch.has_records(),
                Fate::Kept => false,
            });
            challenge.segments.push(held);
            self.throttle(segment.size).await;
        }
        if challenge.segments.iter().all(Vec::is_empty) {
            return;
        }
        // Another store may be the one to remove these spares, so only a later pass can show that
        // they are gone.
        self.has_unfinished_work = true;
        let _removing = self.repairer.removing_spares.lock().await;
        let answers =
            join_all(peers.iter().map(|peer| challenge.put_to(&self.repairer.peers, peer.member)));
        let mut proofs: Vec<_> = answers.await.into_iter().filter_map(Result::ok).collect();
        proofs.push(block_in_place(|| challenge.prove_here(self.store, suspects.wanted)));
        // If the stores were given different replication factors, the highest applies.
        let needed = proofs.iter().map(|proof| proof.copies).fold(suspects.wanted, usize::max);
        for (index, segment) in segments.iter().enumerate() {
            let fate_of = |row: &BatchRow| {
                let asked = RowOfSegment { segment: index, batch: row.batch };
                let proves = |proof: &&Proof| proof.rows.contains(&asked);
                let is_proven = proofs.iter().filter(proves).count() >= needed;
                if is_proven { suspects.fate_of(row) } else { Fate::Kept }
            };
            if self.may_remove_spares()
                && let Err(error) = block_in_place(|| self.remove_batches(segment, fate_of))
            {
                tracing::warn!("cannot remove spares from {}: {error:#}", segment.path.display());
            }
        }
    }

    /// Returns an inventory from this store and from each peer that answers. It covers the segments
    /// that arrived before `arrivals` and may have batches sealed in the same span as the group's.
    async fn ask_about_earlier(
        &self,
        group: &[LiveSegment],
        arrivals: TimeSpan,
        peers: &[PeerStore<'_>],
    ) -> Vec<Inventory> {
        let sealed = group.iter().map(|checked| checked.segment.trailer.sealed);
        let Some(sealed) = sealed.reduce(TimeSpan::union) else { return Vec::new() };
        let to = arrivals.from.saturating_sub(Duration::from_millis(1));

        let earlier = TimeSpan { from: UnixMillis::MIN, to };
        let own = block_in_place(|| Inventory::of_sealed(self.store, earlier, sealed));
        let (members, question) = (
            peers.iter().map(|peer| peer.member).collect(),
            AskInventory { arrivals: earlier, sealed },
        );
        let answers = self.repairer.peers.call_each(members, &question).await;
        answers
            .into_iter()
            .filter_map(|answer| Some(answer.reply.ok()?.counters))
            .chain([own])
            .collect()
    }

    /// Whether spares may be removed: every store is up, can give proofs, and is the same process
    /// as when the pass began. The last matters because ranks depend on the stores' IDs.
    fn may_remove_spares(&self) -> bool {
        let (now, releases) = (self.repairer.cluster.roster(), &self.repairer.peers.releases);
        let runs = |roster: &Roster| Vec::from_iter(roster.stores().map(Member::process));
        let mut others = now.stores().filter(|store| store.node() != now.own().node());
        runs(&now) == runs(&self.roster)
            && now.are_stores_whole()
            && others.all(|store| releases.is_able(store, Ability::CopyProofs))
    }

    /// Rewrites the segment without the batches that `fate_of` does not keep. This blocks on the
    /// disk.
    fn remove_batches(
        &self,
        segment: &Arc<StoredSegment>,
        fate_of: impl Fn(&BatchRow) -> Fate,
    ) -> anyhow::Result<()> {
        let inputs = std::slice::from_ref(segment);
        let mut deduplicator = Deduplicator::of(inputs)?;
        deduplicator.decide(fate_of);
        if !deduplicator.removes_any() {
            return Ok(());
        }
        let has_room = self.store.has_room_to_rewrite(segment);
        ensure!(has_room || deduplicator.drops_all(), "the disk has no room to write it again");
        let compactor = &self.repairer.compactor;
        let settles = segment.trailer.maturity.is_settled;
        let remove =
            || compactor.replace(Rewrite { inputs, deduplicator, settles, is_dense: settles });
        let records_left = match &self.repairer.archive {
            Some(archive) => archive.unless_uploaded(segment.trailer.arrivals, remove)?.flatten(),
            None => remove()?,
        };
        let removed = records_left.map_or(0, |left| segment.trailer.records.saturating_sub(left));
        self.store.environment.metrics.spare_records_removed.inc_by(removed);
        Ok(())
    }
}
