//! One pass over a store's segments.

use std::collections::BTreeMap;
use std::path::Path;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use oklog_common::status::RepairProgress;
use oklog_common::time::TimeSpan;
use reqwest::Method;
use tokio::task::spawn_blocking;

use super::restore::{restore_damaged, restore_unreadable};
use super::{Inventory, Stock};
use crate::arrival::{ArrivalWindow, SpanText};
use crate::cluster::{Coverage, Member, Peers, Roster, by_emptiness};
use crate::inspect::is_whole;
use crate::node::Node;
use crate::retention::Remains;
use crate::store::{Store, StoredSegment, send};

pub(super) const PATIENCE: Duration = Duration::from_secs(30);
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
        pass.note_restored(restore_unreadable(node, store, unreadable).await, &unreadable.path);
    }

    let mut windows: BTreeMap<ArrivalWindow, u64> = BTreeMap::new();
    for segment in &store.snapshot().segments {
        pass.progress.total_bytes += segment.size;
        *windows.entry(node.environment.window_at(segment.trailer.arrivals.from)).or_default() +=
            segment.size;
    }
    // A pass may take hours, and must not keep compacted segments on the disk for that long.
    drop(catalog);
    for (window, bytes) in windows {
        let checked_before = pass.progress.checked_bytes;
        pass.repair_window(window.span(), verifies, report).await;
        pass.progress.checked_bytes = checked_before + bytes;
    }
    pass.finish()
}

/// Asks another store about some arrival time.
pub(super) async fn ask_about(
    node: &Node,
    other: &Member,
    route: &str,
    arrivals: TimeSpan,
) -> anyhow::Result<Bytes> {
    let target = format!("{route}?arrivals={}&to={}", SpanText(arrivals), other.node());
    let request =
        node.cluster.peers.request(Method::GET, other.facts.api, &target).timeout(PATIENCE);
    Ok(Peers::send(request, PATIENCE).await?.bytes().await?)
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

    async fn repair_window(
        &mut self,
        window: TimeSpan,
        verifies: bool,
        report: &(dyn Fn(&RepairProgress) + Sync),
    ) {
        let mut segments = self.store.snapshot().segments.clone();
        segments.retain(|segment| window.contains(segment.trailer.arrivals.from));
        let arrivals =
            segments.iter().map(|segment| segment.trailer.arrivals).fold(window, TimeSpan::union);
        let roster = Arc::clone(&self.roster);
        let held = self.stocks(&roster, arrivals).await;
        for segment in segments {
            if self.make_whole(&segment, verifies).await {
                self.make_copies(&segment, &held).await;
            }
            self.progress.checked_bytes += segment.size;
            report(&self.progress);
        }
    }

    async fn stocks<'a>(
        &mut self,
        roster: &'a Roster,
        arrivals: TimeSpan,
    ) -> Vec<(&'a Member, Stock)> {
        let others: Vec<_> =
            roster.open_stores().filter(|other| other.node() != roster.own().node()).collect();
        let node = self.node;
        let ask = async |other| {
            anyhow::Ok(Stock::decode(
                &ask_about(node, other, "/store/_inventory", arrivals).await?,
            )?)
        };
        let mut held = Vec::new();
        for (other, answer) in
            others.iter().zip(join_all(others.iter().map(|other| ask(*other))).await)
        {
            match answer {
                Ok(stock) => held.push((*other, stock)),
                Err(error) => tracing::warn!("repair goes on without {}: {error:#}", other.name()),
            }
        }
        held
    }

    /// False if the segment is damaged. Records that take its place come from stores that have their copies.
    async fn make_whole(&mut self, segment: &Arc<StoredSegment>, verifies: bool) -> bool {
        if verifies && !segment.is_damaged() {
            let read = Arc::clone(segment);
            match spawn_blocking(move || is_whole(read.open_file()?)).await {
                Ok(Ok(true)) => {}
                Ok(Err(error)) => segment.note_error(&error),
                _ => segment.mark_damaged(),
            }
            self.throttle(segment.size).await;
        }
        let is_damaged = segment.is_damaged();
        if is_damaged {
            self.note_restored(
                restore_damaged(self.node, self.store, segment).await,
                &segment.path,
            );
        }
        !is_damaged
    }

    fn note_restored(&mut self, is_restored: bool, path: &Path) {
        if is_restored {
            self.progress.replaced_segments += 1;
        } else {
            self.progress.short_segments += 1;
            self.note_problem(format!(
                "{} is damaged, and no store has a whole copy of it",
                path.display()
            ));
        }
    }

    async fn make_copies(&mut self, segment: &Arc<StoredSegment>, held: &[(&Member, Stock)]) {
        let (read, visibility) = (Arc::clone(segment), self.store.visibility());
        let read = move || match visibility.remains_of(&read) {
            Remains::Nothing => Ok(None),
            _ => Inventory::of_segment(&read).inspect_err(|error| read.note_error(error)).map(Some),
        };
        let own = spawn_blocking(read).await;
        if matches!(own, Ok(Ok(None))) || segment.is_removed() {
            return;
        }
        let Ok(Ok(Some(own))) = own else {
            self.progress.short_segments += 1;
            self.fewest_copies = 1;
            return self.note_problem(format!(
                "{} is damaged; repair again to replace it",
                segment.path.display()
            ));
        };
        let lacks = |(_, stock): &&(&Member, Stock)| !stock.counters.covers(&own);
        // A store that has let go of this time gets no copy, which it would only evict again.
        let (willing, unwilling): (Vec<_>, Vec<_>) = held
            .iter()
            .filter(lacks)
            .partition(|(_, stock)| stock.wanted_from <= segment.trailer.arrivals.from);
        let mut lacking: Vec<_> = willing.into_iter().map(|(other, _)| *other).collect();
        // The copy on a store that is being drained does not count.
        let mut copies =
            held.len() - lacking.len() - unwilling.len() + usize::from(!self.store.is_draining());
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
        // Their horizons tell searches about the copies that they have let go.
        copies += unwilling.len();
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
        // Writing a store off says that nothing was only there. Once shown, that stays true.
        let shown_before = self.store.coverage().without;
        let absent =
            roster.members.iter().filter(|other| other.store().is_some() && !other.is_alive());
        let without = absent
            .filter(|other| {
                is_spared || shown_before.contains(&other.node()) || roster.is_written_off(other)
            })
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
