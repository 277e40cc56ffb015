//! Gets the matches of listed batches, as many batches as fit a page.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::id::IdRange;
use oklog_common::query::Page;
use oklog_common::record::Record;
use oklog_common::time::TimeSpan;
use oklog_segment::{Arrival, BatchRow, BatchTable};

use super::cursor::Cursor;
use super::{ExactReader, Match, Readers};
use crate::base::memory::Reservation;
use crate::base::problem::Problem;
use crate::engine::scan::Criteria;
use crate::flow::live::BatchScan;
use crate::services::query::{Admission, AnswerSink, QueryError, Search};
use crate::state::ring::Published;

/// The limit on the size of a page's matches. A page has at least one batch, whatever its size.
const PAGE_BYTES: usize = 8 << 20;
/// A page from the ring ends after this long, so that the other subscribers get their turn.
const TURN: Duration = Duration::from_millis(4);

#[derive(Default)]
pub(super) struct Fetched {
    /// How many of the listed batches the page covers.
    pub batches: usize,
    /// The matches, in cursor order.
    pub matches: Vec<Match>,
    pub problems: Vec<Problem>,
    pub memory: Option<Reservation>,
}

impl Fetched {
    /// Attaches the reservation that the page was fetched under, and resizes it to fit the page.
    fn holding(mut self, mut memory: Reservation) -> Self {
        self.matches.shrink_to_fit();
        memory.resize(self.bytes());
        Self { memory: Some(memory), ..self }
    }

    fn bytes(&self) -> usize {
        self.matches.iter().map(|found| weight(&found.record)).sum()
    }
}

/// A listed batch that the ring still has.
struct InRing {
    arrival: Arrival,
    published: Arc<Published>,
}

fn weight(record: &Record) -> usize {
    let attributes = record.attributes.iter();
    let attributes = attributes.map(|pair| size_of_val(pair) + pair.key.len() + pair.value.len());
    size_of::<Match>() + record.text.len() + attributes.sum::<usize>()
}

/// Rounds `wanted` up to a number of rows that does not separate rows with the same arrival.
fn whole_batches(rows: &[BatchRow], wanted: usize) -> usize {
    let last = rows[wanted.clamp(1, rows.len()) - 1].arrival;
    rows.partition_point(|row| row.arrival <= last)
}

impl ExactReader {
    pub(super) async fn fetch(&mut self) -> Result<Fetched, QueryError> {
        let (Self { shared, account, .. }, rows) = (&*self, &self.listed.rows);
        let criteria = Arc::clone(&self.criteria);
        if rows.is_empty() {
            return Ok(Fetched::default());
        }
        // The page ends before the first batch that the ring lacks. The size estimate assumes that
        // every record matches.
        let (mut in_ring, mut most_bytes) = (Vec::new(), 0);
        for &BatchRow { batch, arrival } in rows {
            let Some(published) = shared.relay.ring.find(&batch) else { break };
            let header = published.frame.header();
            let bytes = header.body_len() + header.records as usize * size_of::<Match>();
            if !in_ring.is_empty() && most_bytes + bytes > PAGE_BYTES / 2 {
                break;
            }
            most_bytes += bytes;
            in_ring.push(InRing { arrival, published });
        }
        if !in_ring.is_empty() {
            let own = Arc::clone(shared);
            let scan = move |memory| from_ring(&own, &criteria, in_ring).holding(memory);
            return Ok(shared
                .relay
                .turns
                .scan_with_memory(account, &shared.memory.tails, most_bytes, scan)
                .await?);
        }

        let mut records = 0;
        let fitting = rows.iter().take_while(|row| {
            records += u64::from(row.batch.records);
            records <= self.page_records
        });
        let rows = rows[..whole_batches(rows, fitting.count())].to_vec();
        let permit = shared.fetch_permits.acquire().await;
        let memory = shared.memory.tails.reserve(PAGE_BYTES).await;

        let fetch = move |search: &Search| by_search(search, &criteria, &rows).holding(memory);
        let fetched = self.search(Admission::Queued, fetch).await?;
        drop(permit);
        // Size the next page to be half full if the same proportion of records matches.
        let records: u64 = self.listed.rows[..fetched.batches]
            .iter()
            .map(|row| u64::from(row.batch.records))
            .sum();
        let bytes = fetched.bytes();
        account.note_memory(bytes);
        let fitting = records.saturating_mul(PAGE_BYTES as u64 / 2) / bytes.max(1) as u64;
        self.page_records = fitting.min(self.page_records.saturating_mul(4)).max(1);
        Ok(fetched)
    }
}

fn from_ring(shared: &Readers, criteria: &Criteria, batches: Vec<InRing>) -> Fetched {
    let (ring, visibility, started) =
        (&shared.relay.ring, shared.folders.visibility(), Instant::now());
    let mut fetched = Fetched::default();
    for InRing { arrival, published } in batches {
        let scan = BatchScan { criteria, visibility: &visibility, arrived: arrival.time, start: 0 };
        scan.run(ring, &published, |record| {
            fetched.matches.push(Match { cursor: Cursor::after(arrival, record.id), record });
            ControlFlow::Continue(())
        });
        fetched.batches += 1;
        if started.elapsed() >= TURN {
            break;
        }
    }
    fetched
}

/// Collects the matches of the batches in `rows`. Whenever the matches exceed a page, the later
/// half of the batches is dropped.
struct Collector<'a> {
    rows: &'a [BatchRow],
    table: BatchTable,
    matches: Vec<Match>,
    bytes: usize,
}

impl AnswerSink for Collector<'_> {
    fn record(&mut self, record: Record) {
        let arrival = self.table.position_of(record.id).map(|row| self.table.rows()[row].arrival);
        let Some(arrival) =
            arrival.filter(|&arrival| arrival <= self.rows[self.rows.len() - 1].arrival)
        else {
            return;
        };
        self.bytes += weight(&record);
        self.matches.push(Match { cursor: Cursor::after(arrival, record.id), record });
        while self.bytes > PAGE_BYTES
            && whole_batches(self.rows, self.rows.len() / 2) < self.rows.len()
        {
            self.rows = &self.rows[..whole_batches(self.rows, self.rows.len() / 2)];
            let last = self.rows[self.rows.len() - 1].arrival;
            self.matches.retain(|found| found.cursor.arrival <= last);
            self.bytes = self.matches.iter().map(|found| weight(&found.record)).sum();
        }
    }
}

/// Fetches the matches of `rows`, which must not be empty, by a search of the cluster.
fn by_search(search: &Search, criteria: &Criteria, rows: &[BatchRow]) -> Fetched {
    let times = rows.iter().map(|row| row.batch.times).fold(rows[0].batch.times, TimeSpan::union);
    let arrivals = TimeSpan { from: rows[0].arrival.time, to: rows[rows.len() - 1].arrival.time };
    let mut collector =
        Collector { rows, table: BatchTable::new(rows.to_vec()), matches: Vec::new(), bytes: 0 };
    let conclusion = search.records_with_problems(
        &criteria.narrowed(IdRange::during(times), arrivals),
        Page::default(),
        &mut collector,
    );
    collector.matches.sort_by_key(|found| found.cursor);
    Fetched {
        batches: collector.rows.len(),
        matches: collector.matches,
        problems: conclusion.problems,
        memory: None,
    }
}
