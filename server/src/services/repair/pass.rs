//! One repair pass over a store's segments.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use oklog_common::status::RepairProgress;
use oklog_common::time::TimeSpan;
use oklog_segment::{ArrivalWindow, BatchTable, is_whole};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::inventory::AskInventory;
use super::peer_store::PeerStore;
use super::{OnProgress, Repairer};
use crate::base::facts::Coverage;
use crate::base::visibility::Remains;
use crate::engine::rpc::{PeerAnswer, PeerError};
use crate::state::membership::{Member, Roster};
use crate::state::store::{Store, StoredSegment};

const MAX_PROBLEMS: usize = 10;
/// The most absent stores that a coverage lists, which is as many as fit in one gossip datagram.
const MAX_ABSENT_STORES: usize = 32;
/// A window's segments are taken in groups of about this many batches, which bounds the memory.
const GROUP_ROWS: usize = 1 << 17;
/// A segment that was just built has its copies within this time, unless something is wrong.
const REPLICATION_TIME: Duration = Duration::from_secs(10);

/// How thorough a pass is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Thoroughness {
    /// Nothing is known to be wrong, so the pass is given up if a store does not answer.
    Routine,
    /// The pass makes the missing copies, on whichever stores answer.
    Copies,
    /// The pass makes the missing copies, and also reads every segment in full to find damage.
    Verify,
}

#[derive(Debug)]
pub(crate) struct PassOutcome {
    pub progress: RepairProgress,
    /// Whether another pass may do more, because this pass left spares or segments with too few
    /// copies, or was given up.
    pub(super) has_unfinished_work: bool,
}

/// An undamaged segment that holds records which must be kept.
pub(super) struct LiveSegment {
    pub segment: Arc<StoredSegment>,
    pub table: Arc<BatchTable>,
}

pub(super) struct RepairPass<'a> {
    pub repairer: &'a Repairer,
    pub store: &'a Arc<Store>,
    pub roster: Arc<Roster>,
    pub is_drain: bool,
    pub progress: RepairProgress,
    pub fewest_copies: usize,
    pub has_unfinished_work: bool,
    thoroughness: Thoroughness,
    is_given_up: bool,
}

pub(super) async fn run_pass(
    repairer: &Repairer,
    thoroughness: Thoroughness,
    report: OnProgress<'_>,
) -> PassOutcome {
    let store = &repairer.store;
    store.note_repair_began();
    repairer.peers.ask_releases().await;
    let (roster, catalog) = (repairer.cluster.roster(), store.snapshot());
    let mut pass = RepairPass {
        repairer,
        store,
        roster,
        is_drain: store.is_draining(),
        progress: RepairProgress::default(),
        fewest_copies: usize::MAX,
        has_unfinished_work: false,
        thoroughness,
        is_given_up: false,
    };
    for unreadable in &catalog.unreadable {
        pass.note_restored(repairer.restore_unreadable(unreadable).await, &unreadable.path);
    }

    let mut windows: BTreeMap<ArrivalWindow, u64> = BTreeMap::new();
    for segment in &store.snapshot().segments {
        pass.progress.total_bytes += segment.size;
        *windows.entry(store.environment.window_at(segment.trailer.arrivals.from)).or_default() +=
            segment.size;
    }
    // A pass may take hours, and must not keep compacted segments on the disk for that long.
    drop(catalog);
    for (window, bytes) in &windows {
        let checked_before = pass.progress.checked_bytes;
        pass.repair_window(window.span(), report).await;
        pass.progress.checked_bytes = checked_before + bytes;
        if pass.is_given_up {
            return PassOutcome { progress: pass.progress, has_unfinished_work: true };
        }
    }
    // Count again, because a store may have evicted earlier copies to make room for later ones.
    if pass.is_drain && pass.progress.problems.is_empty() {
        for window in windows.keys() {
            pass.recount_window(window.span()).await;
        }
    }
    pass.finish()
}

impl RepairPass<'_> {
    fn note_problem(&mut self, problem: String) {
        if self.progress.problems.len() < MAX_PROBLEMS && !self.progress.problems.contains(&problem)
        {
            self.progress.problems.push(problem);
        }
    }

    pub(super) async fn throttle(&self, bytes: u64) {
        let rate = self.repairer.cluster.settings.repair_bytes_per_second.max(1);
        tokio::time::sleep(Duration::from_secs_f64(bytes as f64 / rate as f64)).await;
    }

    pub(super) fn note_short(&mut self, problem: String) {
        self.progress.short_segments += 1;
        self.note_problem(problem);
    }

    pub(super) fn note_unanswered(&mut self, other: &Member, error: &PeerError) {
        if self.thoroughness == Thoroughness::Routine {
            self.is_given_up = true;
        } else {
            tracing::warn!("repair goes on without {}: {error:#}", other.name());
        }
    }

    fn segments_of(&self, window: TimeSpan) -> Vec<Arc<StoredSegment>> {
        let mut segments = self.store.snapshot().segments.clone();
        segments.retain(|segment| window.contains(segment.trailer.arrivals.from));
        segments
    }

    async fn repair_window(&mut self, window: TimeSpan, report: OnProgress<'_>) {
        let (segments, roster) = (self.segments_of(window), Arc::clone(&self.roster));
        let uptime = self.store.environment.clock.uptime();
        // The copies of a new segment may be on their way, and would be taken for missing.
        if segments.iter().any(|segment| uptime < segment.added_at + REPLICATION_TIME) {
            drop(timeout(REPLICATION_TIME, self.store.pulling.lock()).await);
        }
        let arrivals = arrivals_of(&segments, window);
        let mut peers = self.ask_stores(&roster, arrivals).await;
        let (mut segments, mut group) = (segments.into_iter().peekable(), Vec::new());
        while let Some(segment) = segments.next().filter(|_| !self.is_given_up) {
            self.progress.checked_bytes += segment.size;
            if self.make_whole(&segment).await {
                group.extend(self.read_batches(segment).await);
            }
            let rows: usize = group.iter().map(|checked| checked.table.rows().len()).sum();
            if rows >= GROUP_ROWS || segments.peek().is_none() {
                self.repair_group(&std::mem::take(&mut group), arrivals, &mut peers).await;
            }
            report(&self.progress);
        }
    }

    async fn repair_group(
        &mut self,
        group: &[LiveSegment],
        arrivals: TimeSpan,
        peers: &mut Vec<PeerStore<'_>>,
    ) {
        if self.is_drain {
            self.demand_proofs(group, arrivals, peers).await;
        }
        for checked in group {
            self.make_copies(checked, peers).await;
            self.count_copies(checked, peers);
        }
        if !self.is_drain {
            self.remove_spares(group, arrivals, peers).await;
        }
    }

    async fn recount_window(&mut self, window: TimeSpan) {
        let (segments, roster) = (self.segments_of(window), Arc::clone(&self.roster));
        let peers = self.ask_stores(&roster, arrivals_of(&segments, window)).await;
        for segment in segments {
            if let Some(checked) = self.read_batches(segment).await {
                self.count_copies(&checked, &peers);
            }
        }
    }

    async fn ask_stores<'r>(
        &mut self,
        roster: &'r Roster,
        arrivals: TimeSpan,
    ) -> Vec<PeerStore<'r>> {
        let others: Vec<_> =
            roster.open_stores().filter(|other| other.node() != roster.own().node()).collect();
        let (question, mut peers) = (AskInventory { arrivals, sealed: TimeSpan::ALL }, Vec::new());
        for PeerAnswer { from, reply } in self.repairer.peers.call_each(others, &question).await {
            match reply {
                Ok(inventory) => peers.push(PeerStore::new(from, inventory)),
                Err(error) => self.note_unanswered(from, &error),
            }
        }
        peers
    }

    /// Verifies the segment if the pass is thorough enough, and tries to restore it if it is
    /// damaged. Returns false if it was damaged. The restored records need no copying, because they
    /// come from stores that already have copies of them.
    async fn make_whole(&mut self, segment: &Arc<StoredSegment>) -> bool {
        if self.thoroughness == Thoroughness::Verify && !segment.is_damaged() {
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
            self.note_restored(self.repairer.restore_damaged(segment).await, &segment.path);
        }
        !is_damaged
    }

    fn note_restored(&mut self, is_restored: bool, path: &Path) {
        if is_restored {
            self.progress.replaced_segments += 1;
        } else {
            self.note_short(format!(
                "{} is damaged, and no store has a whole copy of it",
                path.display()
            ));
        }
    }

    /// Reads the segment's batch table. Returns `None` if the segment has expired, is gone, or
    /// cannot be read.
    async fn read_batches(&mut self, segment: Arc<StoredSegment>) -> Option<LiveSegment> {
        let (read, visibility) = (Arc::clone(&segment), self.store.visibility());
        let read = move || match read.remains(&visibility) {
            Remains::Nothing => Ok(None),
            _ => read.batch_table().inspect_err(|error| read.note_error(error)).map(Some),
        };
        match spawn_blocking(read).await {
            _ if segment.is_removed() => None,
            Ok(Ok(table)) => table.map(|table| LiveSegment { segment, table }),
            _ => {
                self.fewest_copies = 1;
                let path = segment.path.display();
                self.note_short(format!("{path} is damaged; repair again to replace it"));
                None
            }
        }
    }

    fn finish(mut self) -> PassOutcome {
        let roster = Arc::clone(&self.roster);
        let dead: Vec<_> = roster.stores().filter(|other| !other.is_alive()).collect();
        let is_spared = roster.can_spare(&dead);
        if !is_spared {
            self.note_problem("records that were only on missing stores cannot be restored; bring one back, or `oklog forget` them".to_owned());
        }
        // Listing an absent store in `without` asserts that no record was only on that store. Once
        // that has been shown, it stays true.
        let shown_before = self.store.coverage().without;
        let absent =
            roster.members.iter().filter(|other| other.store().is_some() && !other.is_alive());
        let without = absent
            .filter(|other| {
                is_spared || shown_before.contains(&other.node()) || roster.is_written_off(other)
            })
            .map(Member::node)
            .take(MAX_ABSENT_STORES)
            .collect();
        let fewest_copies = u8::try_from(self.fewest_copies.max(1)).unwrap_or(u8::MAX);
        if let Err(error) = self.store.note_repair_ended(Coverage { fewest_copies, without }) {
            self.note_problem(format!("cannot save the result: {error}"));
        }
        let has_unfinished_work = self.has_unfinished_work || self.progress.short_segments > 0;
        PassOutcome { progress: self.progress, has_unfinished_work }
    }
}

fn arrivals_of(segments: &[Arc<StoredSegment>], window: TimeSpan) -> TimeSpan {
    segments.iter().map(|segment| segment.trailer.arrivals).fold(window, TimeSpan::union)
}
