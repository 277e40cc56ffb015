//! Removes this store's copy of batches that enough other stores hold.
//!
//! A copy goes only once as many stores as there must be copies have proved one that ranks before
//! it. The first copies in that order therefore stay, whatever the stores do at the same time, and
//! whichever of them can reach each other. Nothing is removed while any store is missing, or runs a
//! release that knows nothing of this rule.
//!
//! A batch that was sent twice may have arrived in two windows. Its records then go from the later
//! one, and its row stays there, so that repair does not take the batch for missing.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use futures_util::future::join_all;
use oklog_common::time::{TimeSpan, UnixMillis};
use tokio::task::{block_in_place, spawn_blocking};

use super::copies::PeerStore;
use super::pass::{Checked, Pass, ask_about};
use super::proof::{Challenge, Proof, Purpose, RowOfSegment, held_batches};
use super::{Inventory, Stock};
use crate::arrival::SpanText;
use crate::cluster::{Ability, Member, Roster};
use crate::compaction::{Fate, Rewrite, Sieve};
use crate::segment::BatchRow;
use crate::store::StoredSegment;

/// What the other stores' inventories suggest. Only their proofs can confirm it.
struct Suspects<'a> {
    peers: &'a [PeerStore<'a>],
    /// What each store holds in earlier windows, this one included.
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
            Fate::Noted
        } else {
            Fate::Kept
        }
    }
}

impl Pass<'_> {
    pub(super) async fn remove_spares(
        &mut self,
        group: &[Checked],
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
            purpose: Purpose::Spares,
            arrivals: TimeSpan { from: UnixMillis::MIN, ..arrivals },
            segments: Vec::new(),
        };
        for segment in &segments {
            let (read, unerasable) = (Arc::clone(segment), self.store.unerasable());
            let held =
                spawn_blocking(move || held_batches(&read, &unerasable).ok().flatten()).await;
            let mut held = held.ok().flatten().unwrap_or_default();
            held.retain(|batch| match suspects.fate_of(&batch.row) {
                Fate::Dropped => true,
                Fate::Noted => batch.has_records(),
                Fate::Kept => false,
            });
            challenge.segments.push(held);
            self.throttle(segment.size).await;
        }
        if challenge.segments.iter().all(Vec::is_empty) {
            return;
        }
        // Another store may be the one to remove them, so only a later pass shows that they are gone.
        self.has_unfinished_work = true;
        let _removing = self.node.repairer.removing_spares.lock().await;
        let answers = join_all(peers.iter().map(|peer| challenge.put_to(self.node, peer.member)));
        let mut proofs: Vec<_> = answers.await.into_iter().filter_map(Result::ok).collect();
        proofs.push(block_in_place(|| challenge.prove_here(self.store, suspects.wanted)));
        // Stores that were given different replication factors go by the highest.
        let needed = proofs.iter().map(|proof| proof.copies).fold(suspects.wanted, usize::max);
        for (index, segment) in segments.iter().enumerate() {
            let fate_of = |row: &BatchRow| {
                let asked = RowOfSegment { segment: index, batch: row.batch };
                let proves = |proof: &&Proof| proof.rows.contains(&asked);
                let is_proven = proofs.iter().filter(proves).count() >= needed;
                if is_proven { suspects.fate_of(row) } else { Fate::Kept }
            };
            if self.may_remove_spares()
                && let Err(error) = block_in_place(|| self.sift_out(segment, fate_of))
            {
                tracing::warn!("cannot remove spares from {}: {error:#}", segment.path.display());
            }
        }
    }

    /// What each store that answers holds from before `arrivals`, of the time in which the group's batches were sealed.
    async fn ask_about_earlier(
        &self,
        group: &[Checked],
        arrivals: TimeSpan,
        peers: &[PeerStore<'_>],
    ) -> Vec<Inventory> {
        let sealed = group.iter().map(|checked| checked.segment.trailer.sealed);
        let Some(sealed) = sealed.reduce(TimeSpan::union) else { return Vec::new() };
        let to = arrivals.from.saturating_sub(Duration::from_millis(1));
        let route = format!("/store/_inventory?sealed={}", SpanText(sealed));
        let earlier = TimeSpan { from: UnixMillis::MIN, to };
        let ask = async |member| {
            let answer = ask_about(self.node, member, &route, earlier).await.ok()?;
            Some(Stock::decode(&answer).ok()?.counters)
        };
        let own = block_in_place(|| Inventory::of_sealed(self.store, earlier, sealed));
        let others = join_all(peers.iter().map(|peer| ask(peer.member))).await;
        others.into_iter().flatten().chain([own]).collect()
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

    /// This blocks on the disk.
    fn sift_out(
        &self,
        segment: &Arc<StoredSegment>,
        fate_of: impl Fn(&BatchRow) -> Fate,
    ) -> anyhow::Result<()> {
        let inputs = std::slice::from_ref(segment);
        let mut sieve = Sieve::of(inputs)?;
        sieve.decide(fate_of);
        if !sieve.removes_any() {
            return Ok(());
        }
        let has_room = self.store.has_room_to_rewrite(segment);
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
