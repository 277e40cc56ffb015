//! Merges the matches of many blocks into one sequence by ID, each ID once.
//!
//! Tasks wait in order of the first ID that they could yield, and a few run
//! ahead on the scan threads. A match is given out once no waiting or running
//! task could yield an earlier one.
//!
//! Where many blocks overlap, their matches may not fit the budget together.
//! The later half of each is then dropped and queued to be read again, so that
//! overlap costs time and never memory.

use std::cmp::Ordering;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};

use oklog_common::id::{IdRange, RecordId};

use super::criteria::Criteria;
use super::hit::Hit;
use super::part::{Outcome, Task};
use super::{Report, Search, Snapshot};
use crate::retention::Visibility;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Direction {
    OldestFirst,
    NewestFirst,
}

/// Where something comes in the answer: lower is sooner, in either direction.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Rank(u128);

impl Direction {
    pub(super) fn rank(self, ids: IdRange) -> Rank {
        Rank(match self {
            Self::OldestFirst => ids.first.to_bits(),
            Self::NewestFirst => !ids.last.to_bits(),
        })
    }

    /// Everything that comes after `ids`.
    pub(super) fn beyond(self, ids: IdRange) -> IdRange {
        match self {
            Self::OldestFirst => IdRange::after(ids.last),
            Self::NewestFirst => IdRange::before(ids.first),
        }
    }
}

/// Puts the lowest rank on top of a heap.
struct Ranked<T> {
    rank: Rank,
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

/// The matches of one block that are still to be given out, the next one last.
struct Loaded<H> {
    task: Task,
    hits: Vec<H>,
}

struct Finished<H> {
    task: Task,
    outcome: Outcome<H>,
    weight: usize,
}

pub(super) enum Step<H> {
    Hit(H),
    /// A task has ended and nothing is ready: a moment to flush output.
    Waiting,
}

pub(super) struct Merge<'a, H> {
    search: &'a Search,
    criteria: Arc<Criteria>,
    visibility: Arc<Visibility>,

    direction: Direction,
    waiting: BinaryHeap<Ranked<Task>>,
    running: Vec<Rank>,
    /// The lowest rank that a waiting or running task could yield.
    frontier: Option<Rank>,
    loaded: BinaryHeap<Ranked<Box<Loaded<H>>>>,
    loaded_bytes: usize,
    /// The IDs not yet passed. A hit outside them is a duplicate.
    ahead: IdRange,
    /// How many tasks may run. It starts low, because a search with a limit
    /// often needs one block, and grows with each that ends.
    depth: usize,
    sender: mpsc::Sender<Finished<H>>,
    receiver: mpsc::Receiver<Finished<H>>,
    pub report: Report,
}

impl<'a, H: Hit> Merge<'a, H> {
    pub(super) fn new(
        search: &'a Search,
        snapshot: &Snapshot,
        criteria: &Arc<Criteria>,
        range: IdRange,
        direction: Direction,
    ) -> Self {
        let (sender, receiver) = mpsc::channel();
        let tasks = snapshot.tasks(range, criteria.arrivals).into_iter();
        let mut merge = Self {
            search,
            criteria: Arc::clone(criteria),
            visibility: Arc::clone(&snapshot.visibility),

            direction,
            waiting: tasks.map(|item| Ranked { rank: direction.rank(item.range), item }).collect(),
            running: Vec::new(),
            frontier: None,
            loaded: BinaryHeap::new(),
            loaded_bytes: 0,
            ahead: range,
            depth: 1,
            sender,
            receiver,
            report: Report::default(),
        };
        merge.start_tasks();
        merge
    }

    /// The earliest ID that is still to be looked at, going oldest first.
    pub(super) fn reached(&self) -> RecordId {
        self.frontier.map_or(RecordId::MAX, |rank| RecordId::from_bits(rank.0))
    }

    fn pop_ready(&mut self) -> Option<H> {
        loop {
            let mut top = self.loaded.peek_mut()?;
            if self.frontier.is_some_and(|frontier| frontier < top.rank) {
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
        let may_read_ahead = self.loaded_bytes < self.search.budget.held_bytes / 4;
        while self.running.len() < self.depth
            && (may_read_ahead || self.running.is_empty())
            && let Some(Ranked { rank, item: task }) = self.waiting.pop()
        {
            self.running.push(rank);
            let (criteria, sender) = (Arc::clone(&self.criteria), self.sender.clone());
            let (direction, visibility) = (self.direction, Arc::clone(&self.visibility));
            // The merge may be gone by the time the task ends.
            self.search.threads.spawn(&self.search.account, task.is_in_archive(), move || {
                _ = sender.send(run_task(task, &criteria, &visibility, direction))
            });
        }
        self.update_frontier();
    }

    fn update_frontier(&mut self) {
        let waiting = self.waiting.peek().map(|task| task.rank);
        self.frontier = self.running.iter().copied().chain(waiting).min();
    }

    fn queue(&mut self, item: Task) {
        self.waiting.push(Ranked { rank: self.direction.rank(item.range), item });
    }

    fn accept(&mut self, Finished { task, outcome, weight }: Finished<H>) {
        let rank = self.direction.rank(task.range);
        if let Some(position) = self.running.iter().position(|&running| running == rank) {
            self.running.swap_remove(position);
        }
        self.depth = (self.depth + 1).min(self.search.threads.depth(task.is_in_archive()));
        self.report.add(outcome.report);
        outcome.tasks.into_iter().for_each(|task| self.queue(task));
        if let Some(next) = outcome.hits.last() {
            let rank = self.direction.rank(next.ids());
            self.loaded.push(Ranked { rank, item: Box::new(Loaded { task, hits: outcome.hits }) });
            self.loaded_bytes += weight;
        }
        self.search.account.note_memory(self.loaded_bytes);
        if self.loaded_bytes > self.search.budget.held_bytes {
            self.shed();
        }
        self.update_frontier();
    }

    /// Halves what is held. The soonest hit always stays, so the merge always moves on.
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
            if !dropped.is_empty() {
                self.queue(Task { range: dropped, part: task.part.clone() });
            }
            if kept > 0 {
                self.loaded.push(loaded);
            }
        }
    }
}

/// Ends early if the search is cancelled.
impl<H: Hit> Iterator for Merge<'_, H> {
    type Item = Step<H>;

    fn next(&mut self) -> Option<Step<H>> {
        if let Some(hit) = self.pop_ready() {
            return Some(Step::Hit(hit));
        }
        self.search.account.give_way();
        if self.search.is_cancelled() {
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
    let mut outcome = catch_unwind(AssertUnwindSafe(|| task.run::<H>(criteria, visibility)))
        .unwrap_or_else(|_| {
            let mut outcome = Outcome::default();
            outcome
                .report
                .add_problem("a scan met a bug in oklog; the server's log has more".into());
            outcome
        });
    // Each block is in order already, so the stable sort only merges them. Batches need not be.
    outcome.hits.sort_by_key(|hit| direction.rank(hit.ids()));
    outcome.hits.reverse();
    let weight = outcome.hits.iter().map(Hit::weight).sum();
    Finished { task, outcome, weight }
}
