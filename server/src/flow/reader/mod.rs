//! Exact readers: every match once, in order of arrival, from any node.
//!
//! A batch's position is its earliest arrival, which never changes once the cluster's watermark has
//! passed it. A reader therefore takes a watermark, lists the batches up to the watermark, and
//! fetches their matches: from the ring if the batches are recent, or else by a search.

mod cursor;
mod fetch;
mod listing;
mod progress;
mod repeats;
mod retained;

use std::collections::BTreeSet;
use std::sync::Arc;

use oklog_common::record::Record;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_segment::{Arrival, BatchRow};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(crate) use self::cursor::{Cursor, Guarantee, IssuedCursor};
use self::fetch::Fetched;
use self::listing::SharedListing;
pub(crate) use self::progress::ReaderProgress;
pub(crate) use self::repeats::RepeatFilter;
pub(crate) use self::retained::CursorExpired;
use self::retained::Retained;
use crate::base::cost::Account;
use crate::base::memory::{MemoryBudget, Reservation};
use crate::base::problem::Problem;
use crate::engine::scan::{BatchListing, Criteria};
use crate::flow::live::Relay;
use crate::flow::watermark::ClusterWatermark;
use crate::services::query::{Admission, QueryError, QueryService, Search};
use crate::state::folders::Folders;
use crate::state::membership::Cluster;

/// How many records, matching or not, a reader's first search covers. Later pages grow while few
/// records match.
const FIRST_PAGE_RECORDS: u64 = 1 << 14;
/// The most searches that readers run at one time. Each holds a page and a merge in memory.
const MAX_FETCHES: usize = 8;

/// The matches in some batches.
#[derive(Debug)]
pub(crate) struct ReaderPage {
    pub batches: Vec<BatchRow>,
    pub matches: Vec<Match>,
    /// The cursor just after these batches.
    pub next: Cursor,
    /// The reasons why matches may be missing.
    pub problems: Vec<Problem>,
    /// The reservation for the matches. Keep it until they are sent.
    pub memory: Option<Reservation>,
}

#[derive(Debug)]
pub(crate) struct Match {
    /// The cursor just after this record.
    pub cursor: Cursor,
    pub record: Record,
}

/// The state that all exact readers on a node share.
#[derive(Debug)]
pub(crate) struct Readers {
    query: Arc<QueryService>,
    relay: Arc<Relay>,
    folders: Arc<Folders>,
    cluster: Arc<Cluster>,
    memory: Arc<MemoryBudget>,
    pub progress: Arc<ReaderProgress>,
    listing: SharedListing,
    /// The arrival time before which stores have evicted records, as of any reader's latest search.
    evicted_before: Mutex<UnixMillis>,
    fetch_permits: Semaphore,
}

impl Readers {
    pub(crate) fn new(
        query: Arc<QueryService>,
        relay: Arc<Relay>,
        folders: Arc<Folders>,
        cluster: Arc<Cluster>,
        memory: Arc<MemoryBudget>,
        progress: Arc<ReaderProgress>,
    ) -> Self {
        let (listing, evicted_before) = Default::default();
        Self {
            query,
            relay,
            folders,
            cluster,
            memory,
            progress,
            listing,
            evicted_before,
            fetch_permits: Semaphore::new(MAX_FETCHES),
        }
    }

    pub(crate) fn open(
        self: &Arc<Self>,
        criteria: Arc<Criteria>,
        account: Arc<Account>,
        cursor: Cursor,
    ) -> ExactReader {
        ExactReader {
            shared: Arc::clone(self),
            criteria,
            account,
            cursor,
            listed: BatchListing::default(),
            listed_under: BTreeSet::new(),
            page_records: FIRST_PAGE_RECORDS,
        }
    }
}

/// Reads the matches of one search, page by page, from a cursor on.
#[derive(Debug)]
pub(crate) struct ExactReader {
    shared: Arc<Readers>,
    criteria: Arc<Criteria>,
    account: Arc<Account>,
    pub cursor: Cursor,
    /// The listed batches that are still to be read. The first few may lie behind the cursor.
    listed: BatchListing,
    /// The watermark's `intact_after` when `listed` was made. If one of those ingesters restarts or
    /// leaves, the listing may be wrong.
    listed_under: BTreeSet<Arrival>,
    page_records: u64,
}

impl ExactReader {
    /// Runs `work` on a search of the cluster, off the runtime.
    async fn search<T: Send + 'static>(
        &self,
        admission: Admission,
        work: impl FnOnce(&Search) -> T + Send + 'static,
    ) -> Result<T, QueryError> {
        let shared = Arc::clone(&self.shared);
        let search = shared.query.start(Arc::clone(&self.account), admission).await?;
        let run = search.run(move |search| {
            let outcome = work(search);
            *shared.evicted_before.lock() = search.evicted_before();
            outcome
        });
        Ok(run.await?)
    }

    pub(crate) fn has_reached(&self, watermark: &ClusterWatermark) -> bool {
        self.cursor.arrival >= Arrival::first_at(watermark.before)
    }

    /// Returns the next page of batches before the watermark. The cursor does not move: the caller
    /// sets it to the page's `next`, or asks for the page again.
    pub(crate) async fn page(
        &mut self,
        watermark: &ClusterWatermark,
    ) -> Result<ReaderPage, QueryError> {
        let from = self.cursor.arrival;
        self.listed.rows.drain(..self.listed.rows.partition_point(|row| row.arrival < from));
        let is_stale = !self.listed_under.is_subset(&watermark.intact_after);
        if self.listed.end <= from || !self.listed.problems.is_empty() || is_stale {
            self.listed_under.clone_from(&watermark.intact_after);
            self.listed = self.list(from, watermark).await?;
        }
        let passed = TimeSpan { from: from.time, to: self.listed.end.time };
        self.shared.cluster.note_skipped(&watermark.forgotten, passed);
        let Fetched { batches, mut matches, mut problems, memory } = self.fetch().await?;
        matches.retain(|found| found.cursor > self.cursor);
        problems.extend(watermark.problems.iter().chain(&self.listed.problems).cloned());
        let next = self.listed.rows.get(batches).map_or(self.listed.end, |row| row.arrival);
        Ok(ReaderPage {
            batches: self.listed.rows[..batches].to_vec(),
            matches,
            next: Cursor::before(next),
            problems,
            memory,
        })
    }

    /// Returns how far back the reader's streams are retained. Call this after fetching a page,
    /// because the fetch learns what the stores have evicted.
    pub(crate) fn retained(&self) -> Retained {
        let visibility = self.shared.folders.visibility();
        Retained {
            all_from: visibility.unexpired_from(self.criteria.globs()),
            lasting_from: visibility.earliest_arrival(),
            evicted_before: *self.shared.evicted_before.lock(),
        }
    }
}
