//! A window onto any number of records: a few pages around the cursor, fetched by ID.

use std::collections::VecDeque;

use oklog_common::id::{IdRange, RecordId};
use oklog_common::query::{Query, Take};
use oklog_common::record::Record;

pub(super) const PAGE_RECORDS: u64 = 500;
const MAX_RECORDS: usize = 4000;
const MAX_BYTES: usize = 16 << 20;
/// The next page is fetched when fewer than this many records lie between the cursor and an end.
const PREFETCH_RECORDS: usize = 300;
/// The next page also waits until less than this much text lies between the cursor and that end,
/// because large records fill the window sooner.
const PREFETCH_BYTES: usize = 2 << 20;

/// Which page is wanted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fetch {
    /// Replace the window with the newest records.
    Newest,
    /// Replace the window with the records from this ID on.
    From(RecordId),
    Older,
    Newer,
}

#[derive(Debug, Default)]
pub(crate) struct Pager {
    pub(super) query: Query,
    pub records: VecDeque<Record>,
    pub cursor: usize,
    /// The index of the last record on screen.
    pub bottom: usize,
    /// In a context pager, the record whose context is shown.
    pub anchor: Option<RecordId>,
    /// Whether to scroll the cursor to the middle of the screen, once there are records on both
    /// sides.
    pub(super) wants_centring: bool,
    pub has_older: bool,
    pub has_newer: bool,
    /// A fetch failed or was cancelled, so none starts until the user asks.
    pub(super) is_halted: bool,
    pub(super) fetching: Option<Fetch>,
    bytes: usize,
}

impl Pager {
    pub(super) fn around(record: &Record, query: Query) -> Self {
        let mut pager = Self {
            query,
            anchor: Some(record.id),
            has_older: true,
            has_newer: true,
            wants_centring: true,
            ..Self::default()
        };
        pager.push_back(record.clone());
        pager
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.records.is_empty()
    }

    pub(crate) fn current(&self) -> Option<&Record> {
        self.records.get(self.cursor)
    }

    pub(super) fn is_at_end(&self) -> bool {
        self.cursor + 1 >= self.records.len()
    }

    pub(super) fn move_by(&mut self, records: isize) {
        self.cursor =
            self.cursor.saturating_add_signed(records).min(self.records.len().saturating_sub(1));
        (self.is_halted, self.wants_centring) = (false, false);
    }

    /// Returns the page to prefetch, if the cursor is near an end of the window.
    pub(super) fn wanted(&self) -> Option<Fetch> {
        let is_few = |range: std::ops::Range<usize>| {
            range.len() < PREFETCH_RECORDS
                && self.records.range(range).map(|r| r.text.len()).sum::<usize>() < PREFETCH_BYTES
        };
        if self.is_halted || self.is_empty() {
            None
        } else if self.has_older && is_few(0..self.cursor) {
            Some(Fetch::Older)
        } else {
            (self.has_newer && is_few(self.cursor + 1..self.records.len())).then_some(Fetch::Newer)
        }
    }

    /// Marks a page as being fetched, and returns the search for it.
    pub(super) fn start(&mut self, fetch: Fetch) -> (Query, Take) {
        (self.fetching, self.is_halted) = (Some(fetch), false);
        // Live records are in order of arrival, so the first and last need not have the lowest and
        // highest IDs.
        let held = self
            .records
            .iter()
            .fold(IdRange::EMPTY, |held, record| held.union(IdRange::only(record.id)));
        let (range, take) = match fetch {
            Fetch::Newest => (IdRange::ALL, Take::Newest(PAGE_RECORDS)),
            Fetch::From(first) => (IdRange { first, ..IdRange::ALL }, Take::Oldest(PAGE_RECORDS)),
            Fetch::Older => (IdRange::before(held.first), Take::Newest(PAGE_RECORDS)),
            Fetch::Newer => (IdRange::after(held.last), Take::Oldest(PAGE_RECORDS)),
        };
        let mut query = self.query.clone();
        query.range = query.range.intersection(range);
        (query, take)
    }

    pub(super) fn accept(&mut self, fetch: Fetch, page: Vec<Record>, has_more: bool) {
        match fetch {
            Fetch::Older => {
                (self.cursor, self.bottom) = (self.cursor + page.len(), self.bottom + page.len());
                self.bytes += page.iter().map(|record| record.text.len()).sum::<usize>();
                page.into_iter().rev().for_each(|record| self.records.push_front(record));
                self.has_older = has_more;
            }
            Fetch::Newer => {
                page.into_iter().for_each(|record| self.push_back(record));
                self.has_newer = has_more;
            }
            Fetch::Newest | Fetch::From(_) => {
                (self.bytes, self.cursor, self.bottom) = (0, 0, 0);
                self.records.clear();
                page.into_iter().for_each(|record| self.push_back(record));
                let is_newest = fetch == Fetch::Newest;
                self.has_older =
                    if is_newest { has_more } else { fetch != Fetch::From(RecordId::MIN) };
                self.has_newer = has_more && !is_newest;
                self.wants_centring = !is_newest;
                if is_newest {
                    self.move_by(isize::MAX);
                }
            }
        }
        self.trim();
    }

    /// Adds live records, and keeps the cursor on the last.
    pub(super) fn append_live(&mut self, records: Vec<Record>) {
        records.into_iter().for_each(|record| self.push_back(record));
        self.move_by(isize::MAX);
        self.trim();
    }

    fn push_back(&mut self, record: Record) {
        self.bytes += record.text.len();
        self.records.push_back(record);
    }

    /// Shrinks the window to its limits, dropping records from the end that is further from the
    /// cursor.
    fn trim(&mut self) {
        while self.records.len() > MAX_RECORDS || (self.bytes > MAX_BYTES && self.records.len() > 1)
        {
            let dropped = if 2 * self.cursor >= self.records.len() {
                (self.cursor, self.bottom, self.has_older) =
                    (self.cursor - 1, self.bottom.saturating_sub(1), true);
                self.records.pop_front()
            } else {
                self.has_newer = true;
                self.records.pop_back()
            };
            self.bytes -= dropped.map_or(0, |record| record.text.len());
        }
    }
}
