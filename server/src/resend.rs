//! The cluster's side of the agents' kept batches: what became of them, and where a resent one goes.
//!
//! A resent batch keeps its first arrival. Truncation and expiry go by arrival, so they treat it
//! as they would the lost copy, and a reader that had that copy is past it. Only if a reader has
//! gone on without the batch does it arrive anew, less the records that are gone by then.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use oklog_common::api::Mode;
use oklog_common::frame::{Batch, Frame};
use oklog_common::id::NodeId;
use oklog_common::receipt::{Custody, Receipt};
use reqwest::{Method, StatusCode};
use tokio::task::spawn_blocking;

use crate::arrival::Arrival;
use crate::cluster::{Member, Peers};
use crate::ingest::{Appended, Ingester, still_visible};
use crate::node::Node;
use crate::reader::{Cursor, RESERVATION_TIME};
use crate::truncation::exchange;

/// The other half of a reservation is left for the write.
const PEER_TIMEOUT: Duration = RESERVATION_TIME.checked_div(2).unwrap();

fn has_ingest_folder(member: &Member, folder: NodeId) -> bool {
    member.facts.lineage.and_then(|lineage| lineage.ingest).is_some_and(|it| it.folder == folder)
}

/// Asks the receipt's ingester, which a load balancer or a change in DNS may hide from the agent.
/// `None` if it cannot be reached.
pub(crate) async fn custody(node: &Node, own: &Ingester, oldest: Receipt) -> Option<Custody> {
    if own.node() == oldest.ingester {
        return Some(own.custody_since(oldest));
    }
    let roster = node.cluster.roster();
    let member = roster.peers().find(|member| has_ingest_folder(member, oldest.ingester))?;
    let target = format!("/ingest/_custody?{}&receipt={oldest}", member.addressee());
    let request =
        node.cluster.peers.request(Method::GET, member.facts.api, &target).timeout(PEER_TIMEOUT);
    let answer = Peers::send(request, PEER_TIMEOUT).await.ok()?;
    serde_json::from_slice(&answer.bytes().await.ok()?).ok()
}

/// The place just after a batch that first arrived with this receipt.
pub(crate) fn end_of(batch: &Batch, first: Receipt) -> Cursor {
    let arrival = Arrival::from(first);
    let ends = batch.runs.records().map(|record| Cursor::after(arrival, record.first));
    ends.max().unwrap_or(Cursor::before(arrival))
}

/// Writes a resent batch, which ends at `end`. `None` if all of it is truncated or has expired.
pub(crate) async fn append(
    node: &Arc<Node>,
    ingester: Arc<Ingester>,
    frame: Frame,
    mode: Mode,
    end: Cursor,
) -> io::Result<Option<Appended>> {
    let keeps_arrival = reserve_everywhere(node, end).await;
    let visibility = node.visibility();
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

/// Whether no node's readers have passed the batch's place. They then wait for it.
///
/// Each peer that knows other truncations exchanges them first, because a new arrival escapes those.
async fn reserve_everywhere(node: &Node, end: Cursor) -> bool {
    let roster = node.cluster.roster();
    // Readers wait for a missing member, so only the loss of a forgotten one lets them pass.
    let is_member =
        roster.members.iter().any(|member| has_ingest_folder(member, end.arrival.ingester));
    let is_free_here = node.passes.reserve(end);
    let ask = async |peer| reserve_at(node, peer, end).await.unwrap_or(is_member);
    let are_free = join_all(roster.peers().map(ask)).await;
    is_free_here && are_free.into_iter().all(|is_free| is_free)
}

/// A peer's answer to a reservation.
#[derive(Debug, serde::Serialize, serde::Deserialize)]
pub(crate) struct Reserved {
    is_free: bool,
    /// The digest of the truncations that the peer knows.
    truncations: u64,
}

impl Reserved {
    pub(crate) fn at(node: &Node, end: Cursor) -> Self {
        let truncations = node.environment.truncations.markers().digest().0;
        Self { is_free: node.passes.reserve(end), truncations }
    }
}

/// `None` if the peer does not answer.
async fn reserve_at(node: &Node, peer: &Member, end: Cursor) -> Option<bool> {
    let target = format!("/node/_reserve?{}&end={end}", peer.addressee());
    let request = node.cluster.peers.request(Method::POST, peer.facts.api, &target);
    let answer = request.timeout(PEER_TIMEOUT).send().await.ok()?;
    // The first release keeps no record of its readers, so they may have passed.
    if answer.status() == StatusCode::NOT_FOUND {
        return Some(false);
    }
    let reserved: Reserved = serde_json::from_slice(&answer.bytes().await.ok()?).ok()?;
    if reserved.truncations != node.environment.truncations.markers().digest().0 {
        // If this fails, as many stores as keep copies have each truncation, and are asked too.
        let _ = exchange(node, peer).await;
    }
    Some(reserved.is_free)
}
