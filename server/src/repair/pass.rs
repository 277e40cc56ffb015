//! One pass over a store's segments.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;

use oklog_common::status::RepairProgress;
use reqwest::Method;
use tokio::task::spawn_blocking;

use super::Inventory;
use crate::arrival::ArrivalWindow;
use crate::cluster::{Coverage, Member, Roster, by_emptiness};
use crate::node::Node;
use crate::store::{Store, StoredSegment, name_of, send};

const PATIENCE: Duration = Duration::from_secs(30);
const MAX_PROBLEMS: usize = 10;
/// So many absent stores fit in one datagram of facts.
const MAX_WITHOUT: usize = 32;

struct Pass<'a> {
    node: &'a Node,
    store: &'a Arc<Store>,
    roster: Arc<Roster>,
    progress: RepairProgress,
    fewest_copies: usize,
}

pub(super) async fn run(
    node: &Node,
    store: &Arc<Store>,
    verifies: bool,
    report: &(dyn Fn(&RepairProgress) + Sync),
) -> RepairProgress {
    store.note_repair_began();
    let (roster, catalog) = (node.cluster.roster(), store.snapshot());
    let mut pass = Pass {
        node,
        store,
        roster,
        progress: RepairProgress::default(),
        fewest_copies: usize::MAX,
    };
    for unreadable in &catalog.unreadable {
        pass.replace(&unreadable.path).await;
    }

    let mut windows: BTreeMap<ArrivalWindow, Vec<_>> = BTreeMap::new();
    for segment in &store.snapshot().segments {
        pass.progress.total_bytes += segment.size;
        windows.entry(segment.window()).or_default().push(Arc::clone(segment));
    }
    for (window, segments) in windows {
        let roster = Arc::clone(&pass.roster);
        let held = pass.inventories(&roster, window).await;
        for segment in segments {
            if pass.make_whole(&segment, verifies).await {
                pass.make_copies(&segment, &held).await;
            }
            pass.progress.checked_bytes += segment.size;
            report(&pass.progress);
        }
    }
    pass.finish()
}

impl Pass<'_> {
    fn note_problem(&mut self, problem: String) {
        if self.progress.problems.len() < MAX_PROBLEMS && !self.progress.problems.contains(&problem)
        {
            self.progress.problems.push(problem);
        }
    }

    async fn throttle(&self, bytes: u64) {
        let rate = self.node.cluster.settings.repair_bytes_per_second.max(1);
        tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
    }

    async fn inventories<'a>(
        &mut self,
        roster: &'a Roster,
        window: ArrivalWindow,
    ) -> Vec<(&'a Member, Inventory)> {
        let others: Vec<_> =
            roster.open_stores().filter(|other| other.node() != roster.own().node()).collect();
        let (peers, target) =
            (&self.node.cluster.peers, &format!("/store/_inventory?window={window}"));
        let ask = |other: &&'a Member| {
            let request = peers
                .request(Method::GET, other.facts.api, &format!("{target}&to={}", other.node()))
                .timeout(PATIENCE);
            async move {
                anyhow::Ok(Inventory::decode(
                    &crate::cluster::Peers::send(request, PATIENCE).await?.bytes().await?,
                )?)
            }
        };
        let mut held = Vec::new();
        for (other, answer) in others.iter().zip(join_all(others.iter().map(ask)).await) {
            match answer {
                Ok(inventory) => held.push((*other, inventory)),
                Err(error) => tracing::warn!("repair goes on without {}: {error:#}", other.name()),
            }
        }
        held
    }

    /// False if the segment is damaged, and stays so.
    async fn make_whole(&mut self, segment: &Arc<StoredSegment>, verifies: bool) -> bool {
        if verifies && !segment.is_damaged() {
            let (store, path) = (Arc::clone(self.store), segment.path.clone());
            if !matches!(spawn_blocking(move || store.is_whole(&path)).await, Ok(Ok(true))) {
                segment.mark_damaged();
            }
            self.throttle(segment.size).await;
        }
        !segment.is_damaged() || self.replace(&segment.path).await
    }

    /// Fetches a whole copy of a damaged segment. Copies share their name.
    async fn replace(&mut self, path: &Path) -> bool {
        let roster = Arc::clone(&self.roster);
        for other in roster.peers().filter(|other| other.facts.store.is_some()) {
            let Some(name) = name_of(path) else { break };
            let target = format!("/store/_segment?name={name}");
            if let Ok(response) =
                self.node.cluster.peers.call(Method::GET, other.facts.api, &target, PATIENCE).await
                && self.store.receive(name, response.bytes_stream()).await.is_ok()
            {
                self.progress.replaced_segments += 1;
                return true;
            }
        }
        self.progress.short_segments += 1;
        self.note_problem(format!(
            "{} is damaged, and no store has a whole copy of it",
            path.display()
        ));
        false
    }

    async fn make_copies(&mut self, segment: &Arc<StoredSegment>, held: &[(&Member, Inventory)]) {
        let read = Arc::clone(segment);
        let Ok(Ok(own)) = spawn_blocking(move || Inventory::of_segment(&read)).await else {
            segment.mark_damaged();
            self.progress.short_segments += 1;
            self.fewest_copies = 1;
            return self.note_problem(format!(
                "{} is damaged; repair again to replace it",
                segment.path.display()
            ));
        };
        let mut lacking: Vec<_> = held
            .iter()
            .filter(|(_, inventory)| !inventory.covers(&own))
            .map(|(other, _)| *other)
            .collect();
        // The copy on a store that is being drained does not count.
        let mut copies = held.len() - lacking.len() + usize::from(!self.store.is_draining());
        let wanted = self.roster.copies();
        // The other holders draw the same order, so that they mostly choose the same store.
        let mut rng = fastrand::Rng::with_seed(segment.trailer.ids.first.to_bits() as u64);

        lacking.sort_by_key(|other| other.node());
        for other in by_emptiness(lacking.into_iter(), &mut rng) {
            if copies >= wanted {
                break;
            }
            match send(self.node, segment, other, wanted).await {
                Ok(()) => {
                    (copies, self.progress.copied_segments) =
                        (copies + 1, self.progress.copied_segments + 1)
                }
                Err(error) => tracing::warn!("repair cannot copy to {}: {error:#}", other.name()),
            }
            self.throttle(segment.size).await;
        }
        self.fewest_copies = self.fewest_copies.min(copies.min(wanted));
        if copies < wanted {
            self.progress.short_segments += 1;
            let reason =
                self.roster.stall().unwrap_or_else(|| "a store did not take them".to_owned());
            self.note_problem(format!("segments have fewer than {wanted} copies: {reason}"));
        }
    }

    fn finish(mut self) -> RepairProgress {
        let roster = Arc::clone(&self.roster);
        let dead: Vec<_> = roster.stores().filter(|other| !other.is_alive()).collect();
        let is_spared = roster.can_spare(&dead);
        if !is_spared {
            self.note_problem("records that were only on missing stores cannot be restored; bring one back, or `oklog forget` them".to_owned());
        }
        // Writing a store off says that nothing was only there.
        let absent =
            roster.members.iter().filter(|other| other.store().is_some() && !other.is_alive());
        let without = absent
            .filter(|other| is_spared || roster.is_written_off(other))
            .map(Member::node)
            .take(MAX_WITHOUT)
            .collect();
        let fewest_copies = u8::try_from(self.fewest_copies.max(1)).unwrap_or(u8::MAX);
        if let Err(error) = self.store.note_repair_ended(Coverage { fewest_copies, without }) {
            self.note_problem(format!("cannot save the result: {error}"));
        }
        self.progress
    }
}
