//! Search over ingest and store segments, on this node and on the others.
//!
//! Segments are pruned by time, then blocks by time, source and filter. The
//! rest are scanned in parallel and merged by ID, which also hides duplicates.
//! The merge is lazy: it opens nothing before the answer has nearly reached it.

mod batches;
mod context;
mod criteria;
mod histogram;
mod hit;
mod matches;
mod merge;
mod part;
mod peers;
mod plan;
mod records;
mod remote;
mod shares;
mod snapshot;
mod statistics;
mod streams;
#[cfg(test)]
mod tests;
mod threads;

use std::sync::Arc;
use std::time::Instant;

use oklog_common::api::{Summary, Work};
use oklog_common::time::{TimeSpan, UnixMillis};

pub(crate) use self::batches::{Inquiry, Listing};
pub(crate) use self::criteria::{BadQuery, Criteria};
use self::peers::SearchPeers;
pub(crate) use self::peers::{HOLDERS_HEADER, HORIZON_HEADER, Holder, STORED_HEADER};
pub(crate) use self::records::RecordSink;
pub(crate) use self::remote::Wanted;
pub(crate) use self::snapshot::{Extent, Snapshot};
use self::threads::ScanThreads;
use crate::cost::Account;
use crate::metrics::{Counted, Metrics};
use crate::node::Node;

/// A summary names this many problems; one bad disk can cause thousands.
const MAX_PROBLEMS: usize = 20;

/// The memory that a search may fill. Tests shrink it.
#[derive(Clone, Copy, Debug)]
struct Budget {
    /// For matches that wait in the merge, for the newest N, and for context; each.
    held_bytes: usize,
}

/// The threads that all searches scan on.
#[derive(Debug)]
pub(crate) struct Searcher {
    threads: Arc<ScanThreads>,
    metrics: Arc<Metrics>,
    budget: Budget,
}

impl Searcher {
    pub(crate) fn new(metrics: Arc<Metrics>) -> anyhow::Result<Self> {
        let threads = ScanThreads::new()?;
        Ok(Self { threads: Arc::new(threads), metrics, budget: Budget { held_bytes: 32 << 20 } })
    }

    pub(crate) fn start(&self, snapshot: Snapshot, account: Arc<Account>) -> Search {
        account.begin_search();
        Search {
            snapshot,
            peers: None,
            threads: Arc::clone(&self.threads),
            metrics: Arc::clone(&self.metrics),
            budget: self.budget,
            account,
            started: Instant::now(),
            _running: Counted::new(&self.metrics.running_searches),
        }
    }
}

/// One search. Its methods block, so it runs off the async runtime.
#[derive(Debug)]
pub(crate) struct Search {
    snapshot: Snapshot,
    /// Without them it covers its snapshot alone.
    peers: Option<SearchPeers>,
    threads: Arc<ScanThreads>,
    metrics: Arc<Metrics>,
    budget: Budget,
    pub account: Arc<Account>,
    started: Instant,
    _running: Counted,
}

/// What was read, and what could not be.
#[derive(Clone, Debug, Default)]
struct Report {
    work: Work,
    problems: Vec<String>,
}

impl Report {
    fn add(&mut self, other: Self) {
        self.work.segments += other.work.segments;
        self.work.blocks_selected += other.work.blocks_selected;
        self.work.blocks_skipped += other.work.blocks_skipped;
        self.work.bytes_selected += other.work.bytes_selected;
        self.add_reading(other);
    }

    /// For a further pass over data that is counted as selected already.
    fn add_reading(&mut self, other: Self) {
        self.work.blocks_scanned += other.work.blocks_scanned;
        self.work.bytes_scanned += other.work.bytes_scanned;
        self.work.cpu_ms += other.work.cpu_ms;
        self.work.paused_ms = self.work.paused_ms.max(other.work.paused_ms);
        other.problems.into_iter().for_each(|problem| self.add_problem(problem));
    }

    fn add_problem(&mut self, problem: String) {
        if self.problems.len() < MAX_PROBLEMS && !self.problems.contains(&problem) {
            self.problems.push(problem);
        }
    }
}

impl Search {
    pub(crate) fn snapshot(&self) -> &Snapshot {
        &self.snapshot
    }

    /// Fits the search into `bytes`. Half is for matches, and the rest for blocks that are being read.
    pub(crate) fn within_memory(self, bytes: usize) -> Self {
        Self { budget: Budget { held_bytes: self.budget.held_bytes.min(bytes / 2) }, ..self }
    }

    /// Widens the search to every node.
    pub(crate) fn in_cluster(self, node: Arc<Node>) -> Self {
        Self { peers: Some(SearchPeers::new(node, self.account.purpose.id)), ..self }
    }

    /// What arrived before this may have been evicted from every store that had it.
    pub(crate) fn evicted_before(&self) -> UnixMillis {
        self.peers
            .as_ref()
            .map_or(self.snapshot.store.horizon.evicted_before, SearchPeers::evicted_before)
    }

    pub(crate) fn nodes_asked(&self) -> u32 {
        1 + self.peers.as_ref().map_or(0, |peers| peers.roster.peers().count() as u32)
    }

    /// What is known to be missing, apart from what a scan finds unreadable.
    pub(crate) fn known_problems(&self) -> Vec<String> {
        let absent = self.peers.iter().flat_map(|peers| peers.absence().problems);
        let archive = self.peers.as_ref().and_then(|peers| peers.node.missing_archive());
        absent.chain(self.snapshot.problems()).chain(archive).collect()
    }

    /// The times of the oldest and newest record on the nodes that have answered.
    fn stored(&self) -> Option<TimeSpan> {
        let others = self.peers.as_ref().and_then(SearchPeers::stored);
        self.snapshot.stored().into_iter().chain(others).reduce(TimeSpan::union)
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.account.cancel.is_cancelled()
    }

    fn summarize(&self, criteria: &Criteria, mut report: Report, matches: u64) -> Summary {
        self.known_problems().into_iter().for_each(|problem| report.add_problem(problem));
        self.metrics.scanned_bytes.inc_by(report.work.bytes_scanned);
        if self.account.cancel.is_cancelled() {
            self.metrics.cancelled_searches.inc();
            report.problems.push(self.account.cancel.describe());
        } else if !report.problems.is_empty() {
            self.metrics.partial_answers.inc();
        }
        let mut summary = Summary::default();
        summary.complete = report.problems.is_empty();
        summary.problems = report.problems;
        summary.matches = matches;
        summary.nodes_asked = self.nodes_asked();
        if let Some(peers) = &self.peers {
            summary.nodes_missing = peers.absence().nodes;
            summary.warnings = peers.roster.problems();
            let from = criteria.range.first.time();
            summary.notices.extend(peers.node.store.as_ref().and_then(|s| s.hidden_in_doubt(from)));
        }
        if !criteria.is_limited() {
            self.account.charge_so_far();
            summary.work = report.work;
            summary.work.cpu_ms += self.account.cpu().as_millis() as u64;
        }
        summary.work.paused_ms =
            report.work.paused_ms.max(self.account.paused_in_all().as_millis() as u64);
        summary.stored = self.stored();
        summary.elapsed_ms = self.started.elapsed().as_micros() as f64 / 1000.0;
        summary
    }
}
