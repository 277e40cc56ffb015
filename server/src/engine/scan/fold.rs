//! Folds the matches of many blocks into one state, on the scan threads and in no order.
//!
//! Each running task uses a *worker*, which has a state of its own. A worker's state is merged into
//! the total when it has grown large, and at the end.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, mpsc};

use oklog_query::Aggregate;
use parking_lot::Mutex;

use super::Scan;
use super::collect::{Aggregator, Collector};
use super::criteria::Criteria;
use super::report::ScanReport;
use super::share::Share;
use super::snapshot::Snapshot;
use super::task::{Task, TaskOutcome};
use crate::base::problem::Problem;
use crate::base::visibility::Visibility;

/// A worker's state may take this fraction of what the total may.
const WORKER_FRACTION: usize = 16;

/// A state into which matches are folded.
pub(crate) trait Fold: Sized + Send + 'static {
    type Worker: Collector + Send + 'static;

    /// Returns a state for the same question, with no matches.
    fn empty(&self) -> Self;
    fn into_worker(self, criteria: &Criteria) -> Self::Worker;
    fn of_worker(worker: &mut Self::Worker) -> &mut Self;
    /// Adds `other`, and keeps the result within `max_bytes`.
    fn merge(&mut self, other: Self, max_bytes: usize);
    fn memory_bytes(&self) -> usize;

    /// Takes the worker's state, and leaves an empty one.
    fn take_from(worker: &mut Self::Worker) -> Self {
        let state = Self::of_worker(worker);
        let empty = state.empty();
        std::mem::replace(state, empty)
    }

    /// Takes the worker's state if it is due to be merged into a total of up to `max_bytes`.
    fn take_if_large(worker: &mut Self::Worker, max_bytes: usize) -> Option<Self> {
        let is_large = Self::of_worker(worker).memory_bytes() > max_bytes / WORKER_FRACTION;
        is_large.then(|| Self::take_from(worker))
    }
}

impl Fold for Aggregate {
    type Worker = Aggregator;

    fn empty(&self) -> Self {
        Self::new(self.spec())
    }

    fn into_worker(self, criteria: &Criteria) -> Aggregator {
        Aggregator { reader: self.reader(Arc::clone(&criteria.fields.plan)), state: self }
    }

    fn of_worker(worker: &mut Aggregator) -> &mut Self {
        &mut worker.state
    }

    fn merge(&mut self, other: Self, max_bytes: usize) {
        self.merge(other);
        self.shrink_to(max_bytes);
    }

    fn memory_bytes(&self) -> usize {
        self.memory_bytes()
    }
}

/// A task, and what it shares with the others of its segment.
#[derive(Clone)]
struct SharedTask {
    task: Task,
    share: Arc<Share>,
    visibility: Arc<Visibility>,
    /// The task's part of the whole scan, in bytes on disk.
    weight: f64,
}

struct Finished<F> {
    task: SharedTask,
    outcome: TaskOutcome,
    large_state: Option<F>,
}

struct Workers<F: Fold> {
    empty: F,
    idle: Vec<F::Worker>,
}

/// This node's part of a fold.
pub(crate) struct Folding<'a, F: Fold> {
    scan: &'a Scan,
    criteria: Arc<Criteria>,
    waiting: VecDeque<SharedTask>,
    running: usize,
    workers: Arc<Mutex<Workers<F>>>,
    total: F,
    weight: f64,
    done_weight: f64,
    sender: mpsc::Sender<Finished<F>>,
    receiver: mpsc::Receiver<Finished<F>>,
    pub report: ScanReport,
}

impl<'a, F: Fold> Folding<'a, F> {
    pub(crate) fn new(scan: &'a Scan, criteria: &Arc<Criteria>, empty: F) -> Self {
        let (sender, receiver) = mpsc::channel();
        Self {
            scan,
            criteria: Arc::clone(criteria),
            waiting: VecDeque::new(),
            running: 0,
            total: empty.empty(),
            workers: Arc::new(Mutex::new(Workers { empty, idle: Vec::new() })),
            weight: 0.0,
            done_weight: 0.0,
            sender,
            receiver,
            report: ScanReport::default(),
        }
    }

    /// Queues the share of each of the snapshot's segments, as [`Scan::list_segments`] has listed
    /// them. A segment whose share is `None` is not scanned.
    pub(crate) fn add(&mut self, snapshot: &Snapshot, shares: Vec<Option<Share>>) {
        let tasks = Task::for_segments(snapshot, self.criteria.range, self.criteria.arrivals);
        for (task, share) in tasks.into_iter().zip(shares) {
            let Some(share) = share.map(Arc::new) else { continue };
            let (weight, visibility) = (task.disk_bytes() as f64, Arc::clone(&snapshot.visibility));
            self.weight += weight;
            self.waiting.push_back(SharedTask { task, share, visibility, weight });
        }
        // Examples are the earliest records, so fewer are replaced if old segments come first.
        self.waiting.make_contiguous().sort_by_key(|waiting| waiting.task.range.first);
    }

    /// Waits for one task to end. Returns false once none is left, or the search is cancelled.
    pub(crate) fn step(&mut self) -> bool {
        self.scan.account.checkpoint();
        if self.scan.account.cancel.is_cancelled() {
            return false;
        }
        while let Some(next) = self
            .waiting
            .pop_front_if(|next| self.running < self.scan.threads.depth(next.task.is_in_archive()))
        {
            self.start(next);
        }
        let finished = (self.running > 0).then(|| self.receiver.recv().ok()).flatten();
        finished.map(|finished| self.accept(finished)).is_some()
    }

    fn start(&mut self, task: SharedTask) {
        let (criteria, workers) = (Arc::clone(&self.criteria), Arc::clone(&self.workers));
        let (sender, max_bytes) = (self.sender.clone(), self.scan.max_held_bytes);
        self.running += 1;
        self.scan.threads.spawn(&self.scan.account, task.task.is_in_archive(), move || {
            let run = || {
                let idle = workers.lock().idle.pop();
                let new = || workers.lock().empty.empty().into_worker(&criteria);
                let mut worker = idle.unwrap_or_else(new);
                let outcome = task.task.run(&criteria, &task.visibility, &task.share, &mut worker);
                let large_state = F::take_if_large(&mut worker, max_bytes);
                workers.lock().idle.push(worker);
                (outcome, large_state)
            };
            let (outcome, large_state) = catch_unwind(AssertUnwindSafe(run))
                .unwrap_or_else(|_| (TaskOutcome::of_problem(Problem::ScanPanicked), None));
            // The fold may be gone by the time the task ends.
            _ = sender.send(Finished { task, outcome, large_state });
        });
    }

    fn accept(&mut self, Finished { task, outcome, large_state }: Finished<F>) {
        self.running -= 1;
        self.report.add(outcome.report);
        large_state.into_iter().for_each(|state| self.merge(state));
        let weight = task.weight / outcome.tasks.len().max(1) as f64;
        self.done_weight += if outcome.tasks.is_empty() { weight } else { 0.0 };
        // A segment's blocks come before further segments, so that few footers are held at once.
        for part in outcome.tasks.into_iter().rev() {
            self.waiting.push_front(SharedTask { task: part, weight, ..task.clone() });
        }
    }

    /// Adds a state from elsewhere.
    pub(crate) fn merge(&mut self, state: F) {
        self.total.merge(state, self.scan.max_held_bytes);
        self.scan.account.note_memory(self.total.memory_bytes());
    }

    /// Returns the share of the scan that is done, from 0 to 1.
    pub(crate) fn progress(&self) -> f64 {
        (self.done_weight / self.weight.max(1.0)).min(1.0)
    }

    /// Returns the state of the tasks that have ended, except those of workers that are busy again.
    pub(crate) fn so_far(&mut self) -> &F {
        let states = Vec::from_iter(self.workers.lock().idle.iter_mut().map(F::take_from));
        states.into_iter().for_each(|state| self.merge(state));
        &self.total
    }

    pub(crate) fn finish(mut self) -> F {
        self.so_far();
        self.total
    }
}
