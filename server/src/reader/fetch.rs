//! Gets the matches of listed batches, as many batches as fit a page.

use std::ops::ControlFlow;
use std::time::{Duration, Instant};

use oklog_common::id::IdRange;
use oklog_common::query::Page;
use oklog_common::record::Record;
use oklog_common::time::TimeSpan;

use super::{Cursor, Match, Reader, Subject};
use crate::live::BatchScan;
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
}

fn weight(record: &Record) -> usize {
    size_of::<Match>() + record.text.len()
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
        let Some(first) = rows.first() else { return Ok(Fetched::default()) };
        if node.relay.ring.find(&first.batch).is_some() {
            let rows = rows.clone();
            let fetched = node.relay.scan(account, move || from_ring(&subject, &rows)).await?;
            if fetched.batches > 0 {
                return Ok(fetched);
            }
        }

        let mut records = 0;
        let fitting = rows.iter().take_while(|row| {
            records += u64::from(row.batch.records);
            records <= self.page_records
        });
        let (subject, rows) =
            (self.subject.clone(), rows[..whole_batches(rows, fitting.count())].to_vec());
        let _permit = node.ledger.fetch_permits.acquire().await?;
        let fetched = self.subject.search(move |search| by_search(search, &subject, &rows)).await?;
        // The next page is sized to be half full, should as many records match.
        let records: u64 = self.listed.rows[..fetched.batches]
            .iter()
            .map(|row| u64::from(row.batch.records))
            .sum();
        let bytes: usize = fetched.matches.iter().map(|found| weight(&found.record)).sum();
        account.note_memory(bytes);
        let fitting = records.saturating_mul(PAGE_BYTES as u64 / 2) / bytes.max(1) as u64;
        self.page_records = fitting.min(self.page_records.saturating_mul(4)).max(1);
        Ok(fetched)
    }
}

/// It stops at the first batch that the ring lacks.
fn from_ring(Subject { node, criteria, .. }: &Subject, rows: &[BatchRow]) -> Fetched {
    let (ring, visibility, started) = (&node.relay.ring, node.visibility(), Instant::now());
    let mut fetched = Fetched::default();
    for BatchRow { batch, arrival } in rows {
        let Some(published) = ring.find(batch) else { break };
        let scan = BatchScan { criteria, visibility: &visibility, arrived: arrival.time, start: 0 };
        ring.sharing.scan(&published, scan, |record| {
            fetched.matches.push(Match { cursor: Cursor::after(*arrival, record.id), record });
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
    }
}
