//! Exact readers: every match once, in order of arrival, from any node.
//!
//! A batch's place is its earliest arrival, which never changes once every ingester has
//! vouched for that time. So a reader takes a [`Round`] of such promises, lists the batches
//! up to it, and fetches their matches: from the ring if they are new, or else by a search.

mod cursor;
mod fetch;
mod frontier;
mod holdings;
mod ledger;
mod passes;
mod repeats;

use std::collections::BTreeSet;
use std::sync::Arc;

use oklog_common::record::Record;
use oklog_common::time::TimeSpan;

pub(crate) use self::cursor::{Claim, Cursor, IssuedCursor};
use self::fetch::Fetched;
pub(crate) use self::frontier::{Frontier, Round, Vouched};
pub(crate) use self::holdings::{Behind, Holdings};
pub(crate) use self::ledger::Ledger;
pub(crate) use self::passes::{Passes, RESERVATION_TIME};
pub(crate) use self::repeats::RepeatFilter;
use crate::arrival::Arrival;
use crate::cost::Account;
use crate::memory::Reservation;
use crate::node::Node;
use crate::search::{Criteria, Listing, Search};
use crate::segment::BatchRow;

/// The records, matching or not, that a reader's first search covers. It grows while few match.
const FIRST_PAGE_RECORDS: u64 = 1 << 14;

/// The matches in some batches.
#[derive(Debug)]
pub(crate) struct Page {
    pub batches: Vec<BatchRow>,
    pub matches: Vec<Match>,
    /// Just after them.
    pub next: Cursor,
    /// Why some may be missing.
    pub problems: Vec<String>,
    /// Keep it until the matches are sent.
    pub memory: Option<Reservation>,
}

#[derive(Debug)]
pub(crate) struct Match {
    /// Just after it.
    pub cursor: Cursor,
    pub record: Record,
}

/// Who reads, and what.
#[derive(Clone, Debug)]
struct Subject {
    node: Arc<Node>,
    criteria: Arc<Criteria>,
    account: Arc<Account>,
}

#[derive(Debug)]
pub(crate) struct Reader {
    subject: Subject,
    pub cursor: Cursor,
    /// Batches from about the cursor on.
    listed: Listing,
    /// The ingesters under which those were listed. Without one of them, the listing may be wrong.
    listed_under: BTreeSet<Arrival>,
    page_records: u64,
}

impl Subject {
    /// Runs `work` on a search of the cluster, off the runtime.
    async fn search<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Search) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let node = Arc::clone(&self.node);
        let search = node
            .searcher
            .start(node.snapshot(), Arc::clone(&self.account))
            .in_cluster(Arc::clone(&node));
        let run = move || {
            let outcome = search.account.charge(|| work(&search));
            *node.ledger.evicted_before.lock() = search.evicted_before();
            outcome
        };
        Ok(tokio::task::spawn_blocking(run).await?)
    }
}

impl Reader {
    pub(crate) fn new(
        node: Arc<Node>,
        criteria: Arc<Criteria>,
        account: Arc<Account>,
        cursor: Cursor,
    ) -> Self {
        Self {
            subject: Subject { node, criteria, account },
            cursor,
            listed: Listing::default(),
            listed_under: BTreeSet::new(),
            page_records: FIRST_PAGE_RECORDS,
        }
    }

    pub(crate) fn has_reached(&self, round: &Round) -> bool {
        self.cursor.arrival >= Arrival::first_at(round.before)
    }

    /// The next batches that the round vouches for. The caller moves the cursor past them, or asks again.
    pub(crate) async fn page(&mut self, round: &Round) -> anyhow::Result<Page> {
        let from = self.cursor.arrival;
        self.listed.rows.drain(..self.listed.rows.partition_point(|row| row.arrival < from));
        let is_stale = !self.listed_under.is_subset(&round.intact_after);
        if self.listed.end <= from || !self.listed.problems.is_empty() || is_stale {
            self.listed_under.clone_from(&round.intact_after);
            self.listed = self.subject.node.ledger.list(&self.subject, from, round).await?;
        }
        let passed = TimeSpan { from: from.time, to: self.listed.end.time };
        self.subject.node.cluster.note_skipped(&round.forgotten, passed);
        let Fetched { batches, mut matches, mut problems, memory } = self.fetch().await?;
        matches.retain(|found| found.cursor > self.cursor);
        problems.extend(round.waiting_for.iter().chain(&self.listed.problems).cloned());
        let next = self.listed.rows.get(batches).map_or(self.listed.end, |row| row.arrival);
        Ok(Page {
            batches: self.listed.rows[..batches].to_vec(),
            matches,
            next: Cursor::before(next),
            problems,
            memory,
        })
    }

    /// Call after fetching a page, which tells what the stores have evicted.
    pub(crate) fn holdings(&self) -> Holdings {
        let Subject { node, criteria, .. } = &self.subject;
        let visibility = node.visibility();
        Holdings {
            all_from: visibility.unexpired_from(criteria.globs()),
            lasting_from: visibility.earliest_arrival(),
            evicted_before: *node.ledger.evicted_before.lock(),
        }
    }
}
