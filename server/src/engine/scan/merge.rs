//! Merges the matches of many blocks into one sequence by ID, each ID once.
//!
//! Tasks wait in order of the first ID that they could yield, and a few run ahead on the scan
//! threads. A match is returned once no waiting or running task could yield an earlier match.
//!
//! Where many blocks overlap, their matches may not fit the memory limit together. The later half
//! of each task's matches is then dropped and queued to be read again, so that overlap costs time
//! and never memory.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};

use oklog_common::id::{IdRange, RecordId};

use super::Scan;
use super::criteria::Criteria;
use super::hit::Hit;
use super::report::ScanReport;
use super::share::Share;
use super::snapshot::Snapshot;
use super::task::{Task, TaskOutcome};
use crate::base::problem::Problem;
use crate::base::visibility::Visibility;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Direction {
    OldestFirst,
    NewestFirst,
}

/// A position in the answer. A lower rank comes sooner, in either direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct MergePosition(u128);

impl Direction {
    pub(crate) fn rank(self, ids: IdRange) -> MergePosition {
        MergePosition(match self {
            Self::OldestFirst => ids.first.to_bits(),
            Self::NewestFirst => !ids.last.to_bits(),
        })
    }

    /// Returns all IDs that come after `ids` in this direction.
    pub(crate) fn beyond(self, ids: IdRange) -> IdRange {
        match self {
            Self::OldestFirst => IdRange::after(ids.last),
            Self::NewestFirst => IdRange::before(ids.first),
        }
    }
}

/// An item that is ordered by reversed rank, so that a [`BinaryHeap`] has the lowest rank on top.
pub(crate) struct Ranked<T> {
    rank: MergePosition,
    item: T,
}

impl<T> Ord for Ranked<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        other.rank.cmp(&self.rank)
    }
}

impl<T> PartialOrd for Ranked<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Ranked<T> {
    fn eq(&self, other: &Self) -> bool {
        self.rank == other.rank
    }
}

impl<T> Eq for Ranked<T> {}

/// The matches of one task that have not been returned yet, in reverse order.
struct Loaded<H> {
    task: Task,
    hits: Vec<H>,
}

struct Finished<H> {
    task: Task,
    outcome: TaskOutcome,
    hits: Vec<H>,
    weight: usize,
}

pub(crate) enum Step<H> {
    Hit(H),
    /// No hit is ready yet, which makes this a good moment to flush output.
    Waiting,
}

pub(crate) struct Merge<'a, H> {
    scan: &'a Scan,
    criteria: Arc<Criteria>,
    visibility: Arc<Visibility>,

    direction: Direction,
    waiting: BinaryHeap<Ranked<Task>>,
    running: Vec<MergePosition>,
    /// The lowest rank that a waiting or running task could yield.
    lowest_pending: Option<MergePosition>,
    loaded: BinaryHeap<Ranked<Box<Loaded<H>>>>,
    loaded_bytes: usize,
    /// The IDs that the merge has not passed yet. A hit outside this range is a duplicate.
    ahead: IdRange,
    /// How many tasks may run at once. The number starts low, because a search with a limit often
    /// needs only one block, and grows with each task that ends.
    depth: usize,
    sender: mpsc::Sender<Finished<H>>,
    receiver: mpsc::Receiver<Finished<H>>,
    pub report: ScanReport,
}

impl<'a, H: Hit> Merge<'a, H> {
    pub(crate) fn new(
        scan: &'a Scan,
        snapshot: &Snapshot,
        criteria: &Arc<Criteria>,
        range: IdRange,
        direction: Direction,
    ) -> Self {
        let (sender, receiver) = mpsc::channel();
        let tasks = Task::for_segments(snapshot, range, criteria.arrivals).into_iter();
        let mut merge = Self {
            scan,
            criteria: Arc::clone(criteria),
            visibility: Arc::clone(&snapshot.visibility),

            direction,
            waiting: tasks.map(|item| Ranked { rank: direction.rank(item.range), item }).collect(),
            running: Vec::new(),
            lowest_pending: None,
            loaded: BinaryHeap::new(),
            loaded_bytes: 0,
            ahead: range,
            depth: 1,
            sender,
            receiver,
            report: ScanReport::default(),
        };
        merge.start_tasks();
        merge
    }

    /// Returns the earliest ID that is still to be scanned. The merge must run oldest first.
    pub(crate) fn reached(&self) -> RecordId {
        self.lowest_pending.map_or(RecordId::MAX, |rank| RecordId::from_bits(rank.0))
    }

    fn pop_ready(&mut self) -> Option<H> {
        loop {
            let mut top = self.loaded.peek_mut()?;
            if self.lowest_pending.is_some_and(|lowest_pending| lowest_pending < top.rank) {
                return None;
            }
            let hit = top.item.hits.pop()?;
            match top.item.hits.last() {
                Some(next) => top.rank = self.direction.rank(next.ids()),
                None => drop(PeekMut::pop(top)),
            }
            self.loaded_bytes -= hit.weight();
            if let Some(hit) = hit.within(self.ahead) {
                self.ahead = self.direction.beyond(hit.ids());
                return Some(hit);
            }
        }
    }

    fn start_tasks(&mut self) {
        let may_read_ahead = self.loaded_bytes < self.scan.max_held_bytes / 4;
        while self.running.len() < self.depth
            && (may_read_ahead || self.running.is_empty())
            && let Some(Ranked { rank, item: task }) = self.waiting.pop()
        {
            self.running.push(rank);
            let (criteria, sender) = (Arc::clone(&self.criteria), self.sender.clone());
            let (direction, visibility) = (self.direction, Arc::clone(&self.visibility));
            // The merge may be gone by the time the task ends.
            self.scan.threads.spawn(&self.scan.account, task.is_in_archive(), move || {
                _ = sender.send(run_task(task, &criteria, &visibility, direction))
            });
        }
        self.update_lowest_pending();
    }

    fn update_lowest_pending(&mut self) {
        let waiting = self.waiting.peek().map(|task| task.rank);
        self.lowest_pending = self.running.iter().copied().chain(waiting).min();
    }

    fn queue(&mut self, item: Task) {
        self.waiting.push(Ranked { rank: self.direction.rank(item.range), item });
    }

    fn accept(&mut self, Finished { task, outcome, hits, weight }: Finished<H>) {
        let rank = self.direction.rank(task.range);
        if let Some(position) = self.running.iter().position(|&running| running == rank) {
            self.running.swap_remove(position);
        }
        self.depth = (self.depth + 1).min(self.scan.threads.depth(task.is_in_archive()));
        self.report.add(outcome.report);
        outcome.tasks.into_iter().for_each(|task| self.queue(task));
        if let Some(next) = hits.last() {
            let rank = self.direction.rank(next.ids());
            self.loaded.push(Ranked { rank, item: Box::new(Loaded { task, hits }) });
            self.loaded_bytes += weight;
        }
        self.scan.account.note_memory(self.loaded_bytes);
        if self.loaded_bytes > self.scan.max_held_bytes {
            self.shed();
        }
        self.update_lowest_pending();
    }

    /// Drops the later half of each task's loaded matches, and queues their range to be read again.
    /// The soonest hit is always kept, so that the merge makes progress.
    fn shed(&mut self) {
        let soonest = self.loaded.peek().map(|top| top.rank);
        for mut loaded in std::mem::take(&mut self.loaded) {
            let Loaded { task, hits } = &mut *loaded.item;
            let kept = (hits.len() / 2).max(usize::from(Some(loaded.rank) == soonest));
            let mut dropped = IdRange::EMPTY;
            for hit in hits.drain(..hits.len() - kept) {
                self.loaded_bytes -= hit.weight();
                dropped = dropped.union(hit.ids());
            }
            hits.shrink_to_fit();
            // A resent record is a hit twice. If its copy were queued again, reading that would give
            // both again, for ever.
            if let Some(last_kept) = hits.first() {
                dropped = dropped.intersection(self.direction.beyond(last_kept.ids()));
            }
            if !dropped.is_empty() {
                self.queue(Task { range: dropped, unit: task.unit.clone() });
            }
            if kept > 0 {
                self.loaded.push(loaded);
            }
        }
    }
}

/// The iteration ends early if the search is cancelled.
impl<H: Hit> Iterator for Merge<'_, H> {
    type Item = Step<H>;

    fn next(&mut self) -> Option<Step<H>> {
        if let Some(hit) = self.pop_ready() {
            return Some(Step::Hit(hit));
        }
        self.scan.account.checkpoint();
        if self.scan.account.cancel.is_cancelled() {
            return None;
        }
        self.start_tasks();
        if self.running.is_empty() {
            return None;
        }
        let finished = self.receiver.recv().ok()?;
        self.accept(finished);
        Some(Step::Waiting)
    }
}

fn run_task<H: Hit>(
    task: Task,
    criteria: &Criteria,
    visibility: &Visibility,
    direction: Direction,
) -> Finished<H> {
    let mut hits: Vec<H> = Vec::new();
    let run = || task.run(criteria, visibility, &Share::default(), &mut hits);
    let outcome = catch_unwind(AssertUnwindSafe(run))
        .unwrap_or_else(|_| TaskOutcome::of_problem(Problem::ScanPanicked));
    // A stored block's hits are in order already, so the stable sort only merges the blocks. The
    // hits of ingest batches may be in any order.
    hits.sort_by_key(|hit| direction.rank(hit.ids()));
    hits.reverse();
    let weight = hits.iter().map(Hit::weight).sum();
    Finished { task, outcome, hits, weight }
}
