//! Gets the records of a damaged segment back from the other stores, or else from the archive.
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
use crate::archive::Division;
use crate::cluster::Member;
use crate::node::Node;
use crate::retention::Horizon;
use crate::store::{Store, StoredSegment, Unreadable, file_chunks, name_of};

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
    let helps = |held: &Inventory, offered: &Inventory| match &wanted {
        Some(wanted) => !held.covers(&wanted.intersection(offered)),
        None => !held.covers(offered),
    };
    for other in others {
        let offers = ask_about(node, other, "/store/_offers", arrivals)
            .await
            .ok()
            .and_then(|bytes| Offer::decode_all(&bytes).ok());
        let gone_before = |horizon: Horizon| {
            if node.archive.is_some() { horizon.evicted_before } else { horizon.held_from }
        };
        has_it_all &= offers.is_some()
            && other.store().is_none_or(|facts| gone_before(facts.horizon) <= arrivals.from);
        for offer in offers.into_iter().flatten() {
            if !helps(&held, &offer.counters) {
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
    // The others may have let go of their copies.
    let everything = Division { holdings: Vec::new(), readers: vec![node.id()] };
    let archived =
        node.archive.as_ref().map(|archive| archive.share(&everything)).unwrap_or_default();
    has_it_all &= archived.problems.is_empty();
    for object in
        archived.segments.into_iter().filter(|object| object.trailer.arrivals.overlaps(arrivals))
    {
        let fetch = async {
            let reading = Arc::clone(&object);
            let counters = spawn_blocking(move || Inventory::of_segment(&reading)).await??;
            if helps(&held, &counters) {
                let name = RecordId::unique_at(object.trailer.arrivals.from);
                store.receive(name, file_chunks(object.open_file()?, object.size)).await?;
            }
            anyhow::Ok(counters)
        };
        match fetch.await {
            Ok(counters) => held = held.union(counters),
            Err(_) => has_it_all = false,
        }
    }
    wanted.map_or(has_it_all, |wanted| held.covers(&wanted))
}
