//! Reading records: scrolling, paging, jumping, and context.

use oklog_common::id::{Counter, IdRange, RecordId};
use oklog_common::query::{Query, Take};
use oklog_common::record::Record;
use oklog_common::selector::Selection;
use oklog_common::time::{TimeSpan, UnixMillis};

use super::pager::Fetch;
use super::{App, Focus, Mode, Pager, Request, Slot};
use crate::level::{ERROR_PATTERN, is_error};
use crate::range::TimeRange;

impl App {
    pub(super) fn fetch(&mut self, fetch: Fetch) {
        let (query, take) = self.pager_mut().start(fetch);
        self.request(Slot::Page, Request::Records(query, take));
    }

    pub(super) fn receive_page(&mut self, page: Vec<Record>, has_more: bool) {
        match self.pager_mut().fetching.take() {
            // No record lies after the requested ID, so the nearest record is the newest.
            Some(Fetch::From(id)) if page.is_empty() && id != RecordId::MIN => {
                self.fetch(Fetch::Newest)
            }
            Some(fetch) => self.pager_mut().accept(fetch, page, has_more),
            None => {}
        }
    }

    /// Keeps the cursor on screen, and fetches the page that it is getting close to.
    pub(super) fn adjust_scroll(&mut self) {
        if self.view.mode != Mode::Records {
            return;
        }
        let is_live =
            self.context.is_none() && self.follow.as_ref().is_some_and(|follow| !follow.is_paused);
        if let Some(fetch) =
            self.pager().wanted().filter(|_| !is_live && !self.is_pending(Slot::Page))
        {
            self.fetch(fetch);
        }

        let area = self.areas().body;
        let (columns, pager, room) = (self.columns(area), self.pager(), usize::from(area.height));
        // Finds the last record that fits in `room` rows, with `first` at the top.
        let last_from = |first: usize, room: usize| {
            let mut used = 0;
            let fitting = pager.records.iter().skip(first).take_while(|record| {
                used += columns.height(record);
                used <= room
            });
            first + fitting.count().saturating_sub(1)
        };
        let cursor = pager.cursor;
        let wanted =
            if pager.wants_centring { last_from(cursor, room / 2 + 1) } else { pager.bottom };
        let bottom = wanted.max(last_from(0, room)).clamp(cursor, last_from(cursor, room));
        self.pager_mut().bottom = bottom;
    }

    pub(super) fn scroll(&mut self, records: isize) {
        let is_past_end = records > 0 && self.pager().is_at_end() && !self.pager().has_newer;
        let may_have_grown = self.view.range.is_open() || self.context.is_some();
        let pager = self.pager_mut();
        pager.move_by(records);
        pager.has_newer |= is_past_end && may_have_grown;
        if self.context.is_none() {
            self.note_scroll(records < 0, is_past_end);
        }
    }

    pub(super) fn scroll_pages(&mut self, halves: isize) {
        let (columns, pager) = (self.columns(self.areas().body), self.pager());
        let on_screen = columns.visible(&pager.records, pager.bottom).len().max(1) as isize;
        let records = halves.signum() * (on_screen * halves.abs() / 2).max(1);
        let pager = self.pager_mut();
        pager.bottom = pager.bottom.saturating_add_signed(records);
        self.scroll(records);
    }

    pub(super) fn go_to_oldest(&mut self) {
        self.pause_following();
        self.fetch(Fetch::From(RecordId::MIN));
    }

    pub(super) fn go_to_newest(&mut self) {
        if self.follow.is_some() && self.context.is_none() {
            self.start_following()
        } else {
            self.fetch(Fetch::Newest)
        }
    }

    /// Moves the cursor to `time`, and widens the range if the time lies outside it.
    pub(super) fn go_to_time(&mut self, time: UnixMillis) {
        let id = RecordId::new(time, Counter::MIN);
        self.view.mode = Mode::Records;
        if self.context.is_none() && !self.query.range.contains(id) {
            self.stop_following();
            let span = self.query.range.times().union(TimeSpan::at(time));
            self.change(|view| view.range = TimeRange::Between(span));
        }
        self.pause_following();
        self.results.query = self.query.clone();
        self.fetch(Fetch::From(id));
    }

    pub(super) fn go_to_error(&mut self, goes_forwards: bool) {
        self.pause_following();
        let pager = self.pager();
        let (Some(first), Some(last)) = (pager.records.front(), pager.records.back()) else {
            return;
        };
        let is_found = |index: &usize| is_error(&pager.records[*index]);
        let (found, has_more, range, take) = match goes_forwards {
            true => (
                (pager.cursor + 1..pager.records.len()).find(is_found),
                pager.has_newer,
                IdRange::after(last.id),
                Take::Oldest(1),
            ),
            false => (
                (0..pager.cursor).rfind(is_found),
                pager.has_older,
                IdRange::before(first.id),
                Take::Newest(1),
            ),
        };
        if let Some(index) = found {
            let pager = self.pager_mut();
            (pager.cursor, pager.wants_centring) = (index, true);
        } else if has_more {
            let mut query = only_errors(pager.query.clone());
            query.range = query.range.intersection(range);
            self.request(Slot::NextError, Request::Records(query, take));
        } else {
            self.arrive_at_error(None);
        }
    }

    pub(super) fn arrive_at_error(&mut self, error: Option<&Record>) {
        match error {
            Some(error) => self.fetch(Fetch::From(error.id)),
            None => self.say("There is no further error in that direction"),
        }
    }

    /// Shows the lines around the current record, from its source and unfiltered.
    pub(super) fn open_context(&mut self) {
        self.pause_following();
        let Some(record) = self.pager().current() else { return };
        let mut query = Query::default();
        query.selection = Selection::only(&record.source);
        self.context = Some(Pager::around(record, query));
        self.focus = Focus::Browse;
        self.cancel(Slot::Page);
        self.cancel(Slot::NextError);
    }

    /// Closes the context, and returns whether it was open.
    pub(super) fn close_context(&mut self) -> bool {
        let was_open = self.context.take().is_some();
        if was_open {
            self.cancel(Slot::Page);
            self.cancel(Slot::NextError);
        }
        was_open
    }
}

fn only_errors(mut query: Query) -> Query {
    let patterns = &mut query.patterns;
    if !std::mem::replace(&mut patterns.regex, true) {
        let all =
            [&mut patterns.main].into_iter().chain(&mut patterns.and).chain(&mut patterns.not);
        all.for_each(|pattern| *pattern = regex::escape(pattern));
    }
    patterns.and.push(ERROR_PATTERN.to_owned());
    query
}
