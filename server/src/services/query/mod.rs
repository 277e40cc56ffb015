//! The query service: admits a search, fans it out to every node, and merges the answers.
//!
//! Every search starts at [`QueryService::start`], whether it is for a client, a follower, an alert
//! or a truncation. Each other node runs a *subquery* for each tier that it has: its ingest log,
//! its store, and its part of the archive. The answers are merged by ID, which hides duplicates.
//! Matches that are only added up are folded where they lie instead, as [`fold`] describes.

mod analysis;
mod batches;
mod context;
mod counts;
mod fanout;
mod fold;
mod gather;
mod histogram;
mod hit_stream;
mod local;
mod matches;
mod records;
mod service;
mod sink;
mod statistics;
mod streams;
mod subquery;
#[cfg(test)]
mod tests;
mod wire_hit;
mod writer;

use std::sync::Arc;
use std::time::Instant;

use oklog_common::api::Summary;
use oklog_common::id::IdRange;
use oklog_common::time::{TimeSpan, UnixMillis};
use tokio::sync::OwnedSemaphorePermit;
use tokio::task::spawn_blocking;

pub(crate) use self::analysis::Analysis;
use self::fanout::Fanout;
pub(crate) use self::fold::Assignment;
pub(crate) use self::local::LocalData;
pub(crate) use self::service::{Admission, QueryError, QueryService};
pub(crate) use self::sink::{AnswerSink, EachRecord};
pub(crate) use self::subquery::Subquery;
pub(crate) use self::writer::BodyWriter;
use crate::base::memory::Reservation;
use crate::base::metrics::Metrics;
use crate::base::problem::{Problem, problem_texts};
use crate::engine::scan::{Criteria, Extent, Scan, ScanReport, Snapshot};

/// One search. Its methods block, so it runs off the async runtime.
#[derive(Debug)]
pub(crate) struct Search {
    scan: Scan,
    snapshot: Snapshot,
    /// The other nodes of the search. If this is `None`, the search covers only its own snapshot.
    fanout: Option<Fanout>,
    metrics: Arc<Metrics>,
    started: Instant,
    /// The concurrency permit and the memory reservation with which the search was admitted.
    /// Dropping the search releases both.
    place: Option<OwnedSemaphorePermit>,
    memory: Option<Reservation>,
}

impl Search {
    /// Creates a search of `snapshot` alone, without other nodes.
    pub(crate) fn local(scan: Scan, snapshot: Snapshot, metrics: Arc<Metrics>) -> Self {
        Self {
            scan,
            snapshot,
            fanout: None,
            metrics,
            started: Instant::now(),
            place: None,
            memory: None,
        }
    }

    /// Runs `work` off the runtime, and charges its CPU time to the search's account.
    pub(crate) fn run<T: Send + 'static>(
        self,
        work: impl FnOnce(&Self) -> T + Send + 'static,
    ) -> tokio::task::JoinHandle<T> {
        spawn_blocking(move || self.scan.account.charge(|| work(&self)))
    }

    /// Returns the number and size of this node's segments that overlap `range`.
    pub(crate) fn extent(&self, range: IdRange) -> Extent {
        self.snapshot.extent(range)
    }

    /// Returns the arrival time before which records may have been evicted from every store that
    /// had them.
    pub(crate) fn evicted_before(&self) -> UnixMillis {
        self.fanout
            .as_ref()
            .map_or(self.snapshot.store.horizon.evicted_before, Fanout::evicted_before)
    }

    pub(crate) fn nodes_asked(&self) -> u32 {
        1 + self.fanout.as_ref().map_or(0, |fanout| fanout.roster.peers().count() as u32)
    }

    /// Returns the problems that are known without scanning, such as missing nodes.
    pub(crate) fn known_problems(&self) -> Vec<Problem> {
        let absent = self.fanout.iter().flat_map(|fanout| fanout.absence().problems);
        let archive = self.fanout.as_ref().and_then(|fanout| fanout.local.missing_archive());
        absent.chain(self.snapshot.problems()).chain(archive).collect()
    }

    /// Returns the times of the oldest and newest record on the nodes that have answered.
    fn stored(&self) -> Option<TimeSpan> {
        let others = self.fanout.as_ref().and_then(Fanout::stored);
        self.snapshot.stored().into_iter().chain(others).reduce(TimeSpan::union)
    }

    pub(crate) fn is_cancelled(&self) -> bool {
        self.scan.account.cancel.is_cancelled()
    }

    /// Decides whether the answer is complete, and adds up its cost.
    fn conclude(&self, criteria: &Criteria, mut report: ScanReport, matches: u64) -> Conclusion {
        let account = &self.scan.account;
        self.known_problems().into_iter().for_each(|problem| report.add_problem(problem));
        self.metrics.scanned_bytes.inc_by(report.work.bytes_scanned);
        if self.is_cancelled() {
            self.metrics.cancelled_searches.inc();
            report.problems.push(Problem::Cancelled(account.cancel.describe()));
        } else if !report.problems.is_empty() {
            self.metrics.partial_answers.inc();
        }
        let mut summary = Summary::default();
        summary.complete = report.problems.is_empty();
        summary.problems = problem_texts(&report.problems);
        summary.matches = matches;
        summary.nodes_asked = self.nodes_asked();
        if let Some(fanout) = &self.fanout {
            summary.nodes_missing = fanout.absence().nodes;
            summary.warnings = fanout.roster.problems();
            summary.notices.extend(fanout.local.clock_jump_notice(criteria.range.first.time()));
        }
        if !criteria.is_limited() {
            account.charge_so_far();
            summary.work = report.work;
            summary.work.cpu_ms += account.cpu().as_millis() as u64;
        }
        summary.work.paused_ms =
            report.work.paused_ms.max(account.paused_in_all().as_millis() as u64);
        summary.stored = self.stored();
        summary.elapsed_ms = self.started.elapsed().as_micros() as f64 / 1000.0;
        Conclusion { summary, problems: report.problems }
    }
}

/// How a search ended.
#[derive(Debug)]
pub(crate) struct Conclusion {
    /// What a client is told.
    pub summary: Summary,
    /// The summary's problems, for callers on this node.
    pub problems: Vec<Problem>,
}
