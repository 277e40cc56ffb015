//! Tells agents what became of the batches that they keep, and writes the batches that they resend.
//!
//! A resent batch keeps its first arrival. Truncation and expiry go by arrival, so they treat the
//! batch as they would the lost copy, and a reader that had the lost copy does not get it again.
//! Only if a reader has passed that arrival without the batch does the batch get a new arrival. Its
//! truncated and expired records are then left out.

use std::io;
use std::sync::Arc;

use futures_util::future::join_all;
use oklog_common::api::Mode;
use oklog_common::frame::{Batch, Frame};
use oklog_common::id::NodeId;
use oklog_common::receipt::{Custody, Receipt};
use oklog_segment::Arrival;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use crate::engine::rpc::{JsonReply, PeerRoute, Peers, parameter_message};
use crate::flow::reader::{Cursor, ReaderProgress};
use crate::replication::tombstones::TombstoneExchange;
use crate::state::folders::Folders;
use crate::state::ingest::{Appended, Ingester, still_visible};
use crate::state::membership::{Cluster, Member};

/// Asks an ingester what became of this receipt and the later ones.
#[derive(Clone, Copy, Debug)]
pub(crate) struct AskCustody {
    pub receipt: Receipt,
}

parameter_message!(AskCustody { receipt }, PeerRoute::CUSTODY, Custody);

impl JsonReply for Custody {}

/// Asks a node to keep its readers before `end` for a moment, while a resent batch is written
/// there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct HoldReaders {
    end: Cursor,
}

parameter_message!(HoldReaders { end }, PeerRoute::HOLD_READERS, HoldReply);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct HoldReply {
    /// No reader on the replying node has passed the batch's position without it.
    is_free: bool,
    /// The digest of the tombstones that the node knows.
    #[serde(rename = "truncations")]
    tombstones: u64,
}

impl JsonReply for HoldReply {}

/// Returns the cursor just after a batch that first arrived with this receipt.
pub(crate) fn end_of_batch(batch: &Batch, first: Receipt) -> Cursor {
    let arrival = Arrival::from(first);
    let ends = batch.runs.records().map(|record| Cursor::after(arrival, record.first));
    ends.max().unwrap_or(Cursor::before(arrival))
}

fn has_ingest_folder(member: &Member, folder: NodeId) -> bool {
    member.facts.lineage.and_then(|lineage| lineage.ingest).is_some_and(|it| it.folder == folder)
}

/// Answers agents' questions about their receipts, and decides the arrival of resent batches.
#[derive(Debug)]
pub(crate) struct Resends {
    pub folders: Arc<Folders>,
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
    pub tombstones: Arc<TombstoneExchange>,
    pub readers: Arc<ReaderProgress>,
}

impl Resends {
    /// Asks the receipt's ingester what became of it, because a load balancer or a change in DNS
    /// may hide that ingester from the agent. Returns `None` if the ingester cannot be reached.
    pub(crate) async fn custody(&self, own: &Ingester, oldest: Receipt) -> Option<Custody> {
        if own.node() == oldest.ingester {
            return Some(own.custody_since(oldest));
        }
        let roster = self.cluster.roster();
        let member = roster.peers().find(|member| has_ingest_folder(member, oldest.ingester))?;
        self.peers.call(member, AskCustody { receipt: oldest }).await.ok()
    }

    /// Writes a resent batch, which ends at `end`. Returns `None` if all of its records have been
    /// truncated or have expired.
    pub(crate) async fn append(
        &self,
        ingester: Arc<Ingester>,
        frame: Frame,
        mode: Mode,
        end: Cursor,
    ) -> io::Result<Option<Appended>> {
        let keeps_arrival = self.hold_readers_everywhere(HoldReaders { end }).await;
        let visibility = self.folders.visibility();
        let write = move || {
            let visible = still_visible(frame.clone(), end.arrival, &visibility)?;
            let append = |visible| match keeps_arrival {
                // The whole frame is written, so that it counts as a copy of the first.
                true => ingester.append_late(&frame, mode, end.arrival),
                false => ingester.append(&visible, mode),
            };
            visible.map(append).transpose()
        };
        spawn_blocking(write).await?
    }

    pub(crate) fn hold_readers(&self, HoldReaders { end }: HoldReaders) -> HoldReply {
        HoldReply { tombstones: self.tombstones.digest().0, is_free: self.readers.hold_before(end) }
    }

    /// Asks every node to hold its readers before the batch. Returns true if no reader has passed
    /// the batch's position, in which case the batch can keep its first arrival.
    async fn hold_readers_everywhere(&self, message: HoldReaders) -> bool {
        let roster = self.cluster.roster();
        // Readers wait for a missing member, so they can pass a lost batch only once its ingester
        // is forgotten. A peer that does not answer therefore counts as free while that ingester is
        // a member.
        let is_member = roster
            .members
            .iter()
            .any(|member| has_ingest_folder(member, message.end.arrival.ingester));
        let is_free_here = self.hold_readers(message).is_free;
        let ask = async |peer| self.hold_readers_at(peer, message).await.unwrap_or(is_member);
        let are_free = join_all(roster.peers().map(ask)).await;
        is_free_here && are_free.into_iter().all(|is_free| is_free)
    }

    /// Asks one peer to hold its readers. Returns its `is_free`, or `None` if it does not answer.
    async fn hold_readers_at(&self, peer: &Member, message: HoldReaders) -> Option<bool> {
        let reply = match self.peers.call(peer, message).await {
            // The first release keeps no record of its readers, so they may have passed.
            Err(error) if error.is_unknown_route() => return Some(false),
            reply => reply.ok()?,
        };
        // A new arrival would escape a tombstone that this node has not heard of.
        if reply.tombstones != self.tombstones.digest().0 {
            // A failure is tolerable: each tombstone is on as many stores as keep copies, and those
            // stores are asked too.
            let _ = self.tombstones.exchange_with(peer).await;
        }
        Some(reply.is_free)
    }
}
