//! Gets the matches of listed batches, as many batches as fit a page.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::id::IdRange;
use oklog_common::query::Page;
use oklog_common::record::Record;
use oklog_common::time::TimeSpan;

use super::{Cursor, Match, Reader, Subject};
use crate::arrival::Arrival;
use crate::live::{BatchScan, Published};
use crate::memory::Reservation;
use crate::search::{RecordSink, Search};
use crate::segment::{BatchRow, BatchTable};

/// Of matches. A page has one batch at least, whatever its size.
const PAGE_BYTES: usize = 8 << 20;
/// A page from the ring ends after this long, so that the other subscribers get their turn.
const TURN: Duration = Duration::from_millis(4);

#[derive(Default)]
pub(super) struct Fetched {
    /// How many of the rows it covers.
    pub batches: usize,
    /// In order.
    pub matches: Vec<Match>,
    pub problems: Vec<String>,
    pub memory: Option<Reservation>,
}

impl Fetched {
    /// Cuts the reservation that the page was fetched under down to the page's size.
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

/// The least number of rows, from `wanted` on, that parts no rows of one arrival.
fn whole_batches(rows: &[BatchRow], wanted: usize) -> usize {
    let last = rows[wanted.clamp(1, rows.len()) - 1].arrival;
    rows.partition_point(|row| row.arrival <= last)
}

impl Reader {
    pub(super) async fn fetch(&mut self) -> anyhow::Result<Fetched> {
        let (subject, rows) = (self.subject.clone(), &self.listed.rows);
        let Subject { node, account, .. } = &self.subject;
        if rows.is_empty() {
            return Ok(Fetched::default());
        }
        // The page ends before the first batch that the ring lacks. Any record may match.
        let (mut in_ring, mut most_bytes) = (Vec::new(), 0);
        for &BatchRow { batch, arrival } in rows {
            let Some(published) = node.relay.ring.find(&batch) else { break };
            let header = published.frame.header();
            let bytes = header.body_len() + header.records as usize * size_of::<Match>();
            if !in_ring.is_empty() && most_bytes + bytes > PAGE_BYTES / 2 {
                break;
            }
            most_bytes += bytes;
            in_ring.push(InRing { arrival, published });
        }
        if !in_ring.is_empty() {
            let (relay, tails) = (&node.relay, &node.memory.tails);
            let scan = move |memory| from_ring(&subject, in_ring).holding(memory);
            return Ok(relay.scan_with_memory(account, tails, most_bytes, scan).await?);
        }

        let mut records = 0;
        let fitting = rows.iter().take_while(|row| {
            records += u64::from(row.batch.records);
            records <= self.page_records
        });
        let (subject, rows) =
            (self.subject.clone(), rows[..whole_batches(rows, fitting.count())].to_vec());
        let _permit = node.ledger.fetch_permits.acquire().await?;
        let memory = node.memory.tails.reserve(PAGE_BYTES).await;
        let _searching = node.memory.searches.reserve(node.memory.bytes_for_search()).await;
        let fetch = move |search: &Search| by_search(search, &subject, &rows).holding(memory);
        let fetched = self.subject.search(fetch).await?;
        // The next page is sized to be half full, should as many records match.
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

fn from_ring(Subject { node, criteria, .. }: &Subject, batches: Vec<InRing>) -> Fetched {
    let (ring, visibility, started) = (&node.relay.ring, node.visibility(), Instant::now());
    let mut fetched = Fetched::default();
    for InRing { arrival, published } in batches {
        let scan = BatchScan { criteria, visibility: &visibility, arrived: arrival.time, start: 0 };
        ring.sharing.scan(&published, scan, |record| {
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

/// Keeps the records of some batches, and gives up the later ones whenever they are too many.
struct Collector<'a> {
    rows: &'a [BatchRow],
    table: BatchTable,
    matches: Vec<Match>,
    bytes: usize,
}

impl RecordSink for Collector<'_> {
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

/// `rows` is not empty.
fn by_search(search: &Search, subject: &Subject, rows: &[BatchRow]) -> Fetched {
    let times = rows.iter().map(|row| row.batch.times).fold(rows[0].batch.times, TimeSpan::union);
    let arrivals = TimeSpan { from: rows[0].arrival.time, to: rows[rows.len() - 1].arrival.time };
    let mut collector =
        Collector { rows, table: BatchTable::new(rows.to_vec()), matches: Vec::new(), bytes: 0 };
    let summary = search.records(
        &subject.criteria.narrowed(IdRange::during(times), arrivals),
        Page::default(),
        &mut collector,
    );
    collector.matches.sort_by_key(|found| found.cursor);
    Fetched {
        batches: collector.rows.len(),
        matches: collector.matches,
        problems: summary.problems,
        memory: None,
    }
}
