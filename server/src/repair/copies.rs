//! Counts the copies of each batch, and sends other stores the batches that are short.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::Context;
use oklog_common::id::RecordId;
use oklog_common::time::{TimeSpan, UnixMillis};
use tokio::task::{block_in_place, spawn_blocking};

use super::Stock;
use super::pass::{Checked, Pass};
use super::proof::{Challenge, Purpose, held_batches};
use crate::cluster::{Ability, Member, by_emptiness};
use crate::compaction::{Fate, Rewrite, Sieve};
use crate::segment::{BatchKey, BatchRow};
use crate::store::{Parcel, StoredSegment, send};

/// What another store holds of one window.
pub(super) struct PeerStore<'a> {
    pub member: &'a Member,
    stock: Stock,
    /// The batches that it has proved to hold, or has been sent.
    confirmed: HashSet<BatchKey>,
    /// If this is set, a row in its inventory is not enough.
    needs_proof: bool,
}

impl<'a> PeerStore<'a> {
    pub(super) fn new(member: &'a Member, stock: Stock) -> Self {
        Self { member, stock, confirmed: HashSet::new(), needs_proof: false }
    }

    pub(super) fn holds(&self, row: &BatchRow) -> bool {
        self.confirmed.contains(&row.batch)
            || (!self.needs_proof && self.stock.counters.contains(&row.batch.counters()))
    }

    /// Whether it has evicted, archived or expired the time at which the batch arrived.
    fn has_let_go(&self, arrival: UnixMillis) -> bool {
        arrival < self.stock.wanted_from
    }
}

/// The stores that lack the batch because they have let go of its time.
fn count_let_go(row: &BatchRow, peers: &[PeerStore<'_>]) -> usize {
    peers.iter().filter(|peer| peer.has_let_go(row.arrival.time) && !peer.holds(row)).count()
}

impl Pass<'_> {
    /// Before a drain counts on other stores' copies of these segments, it has them proved.
    /// A store of the first release cannot do that, and is taken at its inventory's word.
    pub(super) async fn demand_proofs(
        &mut self,
        group: &[Checked],
        arrivals: TimeSpan,
        peers: &mut Vec<PeerStore<'_>>,
    ) {
        let segments: Vec<_> = group.iter().map(|checked| Arc::clone(&checked.segment)).collect();
        let unerasable = self.store.unerasable();
        let read = move || {
            // What cannot be digested is not proved, and so is sent.
            let digest = |segment: &Arc<_>| held_batches(segment, &unerasable).ok().flatten();
            segments.iter().filter_map(digest).collect()
        };
        let segments = spawn_blocking(read).await.unwrap_or_default();
        let challenge =
            Challenge { asker: self.node.id(), purpose: Purpose::Drain, arrivals, segments };
        for mut peer in std::mem::take(peers) {
            if self.node.cluster.releases.is_able(peer.member, Ability::CopyProofs) {
                match challenge.put_to(self.node, peer.member).await {
                    Ok(proof) => peer.confirmed.extend(proof.rows.iter().map(|row| row.batch)),
                    Err(error) => {
                        self.note_unanswered(peer.member, &error);
                        continue;
                    }
                }
                peer.needs_proof = true;
            }
            peers.push(peer);
        }
    }

    /// The rows whose records must be kept.
    fn live_rows<'r>(&self, checked: &'r Checked) -> Vec<&'r BatchRow> {
        let earliest = self.store.visibility().earliest_arrival();
        checked.table.rows().iter().filter(|row| row.arrival.time >= earliest).collect()
    }

    /// The copy on a store that is being drained does not count.
    fn copies_of(&self, row: &BatchRow, peers: &[PeerStore<'_>]) -> usize {
        usize::from(!self.is_drain) + peers.iter().filter(|peer| peer.holds(row)).count()
    }

    /// Whether the segment's records would be gone with this store, unless another takes them.
    fn must_hand_over(&self, segment: &StoredSegment) -> bool {
        self.is_drain && segment.archived_by().is_none()
    }

    pub(super) async fn make_copies(&mut self, checked: &Checked, peers: &mut [PeerStore<'_>]) {
        let (segment, rows, wanted) =
            (&checked.segment, self.live_rows(checked), self.roster.copies());
        // Stores offload a window at different moments. The copy that went first needs no replacing.
        let is_archived = segment.archived_by().is_some() && !self.is_drain;
        let lacks_copies = |pass: &Self, row: &BatchRow, peers: &[PeerStore<'_>]| {
            let offloaded = if is_archived { count_let_go(row, peers) } else { 0 };
            pass.copies_of(row, peers) + offloaded < wanted
        };
        if !rows.iter().any(|row| lacks_copies(self, row, peers)) {
            return;
        }
        // The other holders draw the same order, so that they mostly choose the same store.
        let mut rng = fastrand::Rng::with_seed(segment.trailer.ids.first.to_bits() as u64);
        peers.sort_by_key(|peer| peer.member.node());
        let order = by_emptiness(peers.iter().map(|peer| peer.member), &mut rng);
        peers.sort_by_key(|peer| {
            let place = order.iter().position(|member| member.node() == peer.member.node());
            (peer.has_let_go(segment.trailer.arrivals.from), place)
        });
        for index in 0..peers.len() {
            let peer = &peers[index];
            // A store that has let go of this time would mostly evict the copy again, so only a drain tries it.
            let is_short = |row: &&&BatchRow| {
                !peer.holds(row)
                    && lacks_copies(self, row, peers)
                    && (self.must_hand_over(segment) || !peer.has_let_go(row.arrival.time))
            };
            let short: HashSet<_> = rows.iter().filter(is_short).map(|row| row.batch).collect();
            if short.is_empty() {
                continue;
            }
            match self.send_batches(checked, &short, peer.member).await {
                Ok(bytes) => {
                    self.progress.copied_segments += 1;
                    self.node.environment.metrics.repair_copied_bytes.inc_by(bytes);
                    peers[index].confirmed.extend(short);
                    self.throttle(bytes).await;
                }
                Err(error) => {
                    tracing::warn!("repair cannot copy to {}: {error:#}", peer.member.name());
                }
            }
        }
    }

    /// Sends the segment as it is if all of it is wanted, and otherwise an extract.
    async fn send_batches(
        &self,
        Checked { segment, table }: &Checked,
        batches: &HashSet<BatchKey>,
        to: &Member,
    ) -> anyhow::Result<u64> {
        let has_room = self.store.has_room_to_rewrite(segment);
        let extract = self.store.scratch();
        let parcel = if batches.len() == table.rows().len() || !has_room {
            Parcel::of(segment)?
        } else {
            block_in_place(|| {
                let inputs = std::slice::from_ref(segment);
                let mut sieve = Sieve::of(inputs)?;
                sieve.decide(
                    |row| if batches.contains(&row.batch) { Fate::Kept } else { Fate::Dropped },
                );
                let compactor = self.node.compactor.as_ref().context("this node is no store")?;
                compactor.rewrite(
                    Rewrite { inputs, sieve, settles: false, is_dense: false },
                    &extract,
                )?;
                let name = RecordId::unique_at(segment.trailer.arrivals.from);
                anyhow::Ok(Parcel { name, file: self.store.environment.disk.open(&extract.path)? })
            })?
        };
        send(self.node, parcel, to, self.roster.copies()).await
    }

    /// Notes the segment as short if any of its batches is.
    pub(super) fn count_copies(&mut self, checked: &Checked, peers: &[PeerStore<'_>]) {
        let (wanted, mut fewest, mut has_sole_copy) = (self.roster.copies(), usize::MAX, false);
        for row in self.live_rows(checked) {
            let copies = self.copies_of(row, peers);
            // A store that has let go of the batch holds no copy. But none is owed to it, and its
            // horizon makes answers partial while the stores that do hold one are missing.
            fewest = fewest.min(copies + count_let_go(row, peers));
            has_sole_copy |= copies == 0 && self.must_hand_over(&checked.segment);
        }
        self.fewest_copies = self.fewest_copies.min(fewest.min(wanted));
        if fewest < wanted {
            let reason = self.roster.stall().unwrap_or("a store did not take them".to_owned());
            self.note_short(format!("segments have fewer than {wanted} copies: {reason}"));
        } else if has_sole_copy {
            self.note_short(
                "it holds the only copy of records that the other stores have no room for; give them more disk or a larger --store.max-size, and drain again, or stop this store and `oklog forget` it to give those records up"
                    .to_owned(),
            );
        }
    }
}
