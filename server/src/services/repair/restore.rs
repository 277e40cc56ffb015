//! Gets the records of a damaged segment back from the other stores, or else from the archive.
//!
//! Each store compacts on its own, so segments differ between stores, and copies are found by their
//! records' counters.

use std::sync::Arc;

use oklog_common::id::RecordId;
use oklog_common::time::TimeSpan;
use tokio::task::spawn_blocking;

use super::Repairer;
use super::inventory::Inventory;
use super::offers::{AskOffers, FetchSegment};
use crate::base::visibility::Horizon;
use crate::engine::rpc::SpanText;
use crate::replication::archive::ArchiveAssignment;
use crate::replication::segments::file_body;
use crate::state::membership::Member;
use crate::state::store::{StoredSegment, Unreadable, name_of};

impl Repairer {
    /// Restores the records of a damaged segment. Returns true if they are all back, and the
    /// damaged file has been retired.
    pub(super) async fn restore_damaged(&self, segment: &Arc<StoredSegment>) -> bool {
        let read = Arc::clone(segment);
        let wanted = spawn_blocking(move || Inventory::of_segment(&read).ok()).await.ok().flatten();
        let is_restored = self.fetch(segment.trailer.arrivals, wanted).await;
        if is_restored {
            // If a fetched copy had the same name, it has replaced the damaged file already.
            self.store.retire(std::slice::from_ref(segment));
        }
        is_restored
    }

    pub(super) async fn restore_unreadable(&self, unreadable: &Unreadable) -> bool {
        let store = &self.store;
        let Some(name) = name_of(&unreadable.path) else { return false };
        let is_restored = self.fetch(store.environment.window_at(name.time()).span(), None).await;
        let is_listed =
            || store.snapshot().unreadable.iter().any(|other| other.path == unreadable.path);
        if is_restored && is_listed() {
            store.quarantine(unreadable);
        }
        !is_listed()
    }

    /// Fetches segments until this store has the `wanted` counters, and returns whether it has
    /// them. If the counters are unknown, it fetches everything in `arrivals` that this store
    /// lacks, which is enough if every store answered and each record had a second copy.
    async fn fetch(&self, arrivals: TimeSpan, wanted: Option<Inventory>) -> bool {
        let (store, roster) = (&self.store, self.cluster.roster());
        let others: Vec<_> = roster.peers().filter(|other| other.facts.store.is_some()).collect();
        let mut has_it_all = !others.is_empty()
            && roster.stores().all(Member::is_alive)
            && store.coverage().fewest_copies >= 2;
        let reading = Arc::clone(store);
        let Ok(mut held) = spawn_blocking(move || Inventory::of_store(&reading, arrivals)).await
        else {
            return false;
        };
        let helps = |held: &Inventory, offered: &Inventory| match &wanted {
            Some(wanted) => !held.covers(&wanted.intersection(offered)),
            None => !held.covers(offered),
        };
        for other in others {
            let offers =
                self.peers.call(other, AskOffers { arrivals: SpanText(arrivals) }).await.ok();
            let gone_before = |horizon: Horizon| {
                if self.archive.is_some() { horizon.evicted_before } else { horizon.held_from }
            };
            has_it_all &= offers.is_some()
                && other.store().is_none_or(|facts| gone_before(facts.horizon) <= arrivals.from);
            for offer in offers.unwrap_or_default().0 {
                if !helps(&held, &offer.counters) {
                    continue;
                }

                match self.peers.call(other, FetchSegment { name: offer.name }).await {
                    Ok(file) => match store.receive(offer.name, file.into_data_stream()).await {
                        Ok(()) => held = held.union(offer.counters),
                        Err(_) => has_it_all = false,
                    },
                    Err(_) => has_it_all = false,
                }
            }
        }
        // Try the archive too, because the other stores may have offloaded their copies.
        let everything =
            ArchiveAssignment { horizons: Vec::new(), readers: vec![self.cluster.id()] };
        let archived = self
            .archive
            .as_ref()
            .map(|archive| archive.assigned_segments(&everything))
            .unwrap_or_default();
        has_it_all &= archived.problems.is_empty();
        for object in archived
            .segments
            .into_iter()
            .filter(|object| object.trailer.arrivals.overlaps(arrivals))
        {
            let fetch = async {
                let reading = Arc::clone(&object);
                let counters = spawn_blocking(move || Inventory::of_segment(&reading)).await??;
                if helps(&held, &counters) {
                    let name = RecordId::unique_at(object.trailer.arrivals.from);
                    store
                        .receive(
                            name,
                            file_body(object.open_file()?, object.size).into_data_stream(),
                        )
                        .await?;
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
}
