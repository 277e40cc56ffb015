//! Gets the records of a damaged segment back from the other stores.
//!
//! Each store compacts in its own way, so the copies are found by their counters.

use std::sync::Arc;

use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::id::RecordId;
use oklog_common::time::TimeSpan;
use reqwest::Method;
use tokio::task::spawn_blocking;

use super::Inventory;
use super::pass::{PATIENCE, ask_about};
use crate::cluster::Member;
use crate::node::Node;
use crate::store::{Store, StoredSegment, Unreadable, name_of};

/// A segment that a store could send.
pub(crate) struct Offer {
    name: RecordId,
    counters: Inventory,
}

impl Offer {
    /// Those of the store's whole segments that have records which arrived in `arrivals`.
    pub(crate) fn encode_all(store: &Store, arrivals: TimeSpan) -> Vec<u8> {
        let catalog = store.snapshot();
        let offer = |segment| {
            Some(Self {
                name: StoredSegment::name(segment)?,
                counters: Inventory::of_segment(segment).ok()?,
            })
        };
        let (offers, mut out): (Vec<_>, _) =
            (Inventory::whole_segments(&catalog, arrivals).filter_map(offer).collect(), Vec::new());
        out.put_len(offers.len());
        for offer in offers {
            out.put_id(offer.name);
            offer.counters.encode(&mut out);
        }
        out
    }

    fn decode_all(bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        Reader::new(bytes)
            .list(|reader| Ok(Self { name: reader.id()?, counters: Inventory::decode(reader)? }))
    }
}

/// True once the damaged file is no longer needed, and gone.
pub(super) async fn restore_damaged(
    node: &Node,
    store: &Arc<Store>,
    segment: &Arc<StoredSegment>,
) -> bool {
    let read = Arc::clone(segment);
    let wanted = spawn_blocking(move || Inventory::of_segment(&read).ok()).await.ok().flatten();
    let is_restored = fetch(node, store, segment.trailer.arrivals, wanted).await;
    if is_restored {
        // A copy under the same name has taken its place already.
        store.retire(std::slice::from_ref(segment));
    }
    is_restored
}

pub(super) async fn restore_unreadable(
    node: &Node,
    store: &Arc<Store>,
    unreadable: &Unreadable,
) -> bool {
    let Some(name) = name_of(&unreadable.path) else { return false };
    let is_restored =
        fetch(node, store, node.environment.window_at(name.time()).span(), None).await;
    let is_listed =
        || store.snapshot().unreadable.iter().any(|other| other.path == unreadable.path);
    if is_restored && is_listed() {
        store.set_aside(unreadable);
    }
    !is_listed()
}

/// Fetches segments until this store has the `wanted` counters. If those are unknown it fetches
/// all that it lacks, which is enough if every store answered and each record had a second copy.
async fn fetch(
    node: &Node,
    store: &Arc<Store>,
    arrivals: TimeSpan,
    wanted: Option<Inventory>,
) -> bool {
    let roster = node.cluster.roster();
    let others: Vec<_> = roster.peers().filter(|other| other.facts.store.is_some()).collect();
    let mut has_it_all = !others.is_empty()
        && roster.stores().all(Member::is_alive)
        && store.coverage().fewest_copies >= 2;
    let reading = Arc::clone(store);
    let Ok(mut held) = spawn_blocking(move || Inventory::of_store(&reading, arrivals)).await else {
        return false;
    };
    for other in others {
        let offers = ask_about(node, other, "/store/_offers", arrivals)
            .await
            .ok()
            .and_then(|bytes| Offer::decode_all(&bytes).ok());
        has_it_all &= offers.is_some()
            && other.store().is_none_or(|facts| facts.horizon.held_from <= arrivals.from);
        for offer in offers.into_iter().flatten() {
            let helps = wanted.as_ref().map_or_else(
                || !held.covers(&offer.counters),
                |wanted| !held.covers(&wanted.intersection(&offer.counters)),
            );
            if !helps {
                continue;
            }
            let target = format!("/store/_segment?name={}", offer.name);
            match node.cluster.peers.call(Method::GET, other.facts.api, &target, PATIENCE).await {
                Ok(response) => match store.receive(offer.name, response.bytes_stream()).await {
                    Ok(()) => held = held.union(offer.counters),
                    Err(_) => has_it_all = false,
                },
                Err(_) => has_it_all = false,
            }
        }
    }
    wanted.map_or(has_it_all, |wanted| held.covers(&wanted))
}
