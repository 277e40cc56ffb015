//! Moves from one view to another: zoom, pan, filters, and back and forward.

use std::time::Duration;

use oklog_common::id::RecordId;
use oklog_common::time::{TimeSpan, UnixMillis};
use tui_input::Input;

use super::{App, Focus, Mode, View, Visit};
use crate::range::TimeRange;

const MAX_VISITS: usize = 200;
const ZOOM_FACTOR: u32 = 4;
/// When a value is looked up from a narrow range, the range widens to this much on each side of the
/// value's record.
const LOOKUP_MARGIN: Duration = Duration::from_secs(3600);

impl App {
    fn place(&self) -> Option<RecordId> {
        self.results.current().map(|record| record.id).filter(|_| self.follow.is_none())
    }

    /// Records the current view as a step that `[` can return to.
    pub(super) fn record_visit(&mut self) {
        let (old, new) = (&self.last_visit.view, &self.view);
        if (&old.query, old.range) != (&new.query, new.range) && self.pattern_error.is_none() {
            self.earlier.push(self.last_visit.clone());
            self.earlier.drain(..self.earlier.len().saturating_sub(MAX_VISITS));
            self.later.clear();
        }
        if self.pattern_error.is_none() {
            self.last_visit = Visit { view: self.view.clone(), at: self.place() };
        }
    }

    /// Changes the view as one step of the history, and searches again. The cursor keeps its place
    /// if the range is unchanged.
    pub(super) fn change(&mut self, change: impl FnOnce(&mut View)) {
        self.record_visit();
        let range = self.view.range;
        change(&mut self.view);
        self.show(self.place().filter(|_| self.view.range == range));
        self.record_visit();
    }

    fn show(&mut self, at: Option<RecordId>) {
        if self.input.value() != self.view.query.patterns.main {
            self.input = Input::new(self.view.query.patterns.main.clone());
        }
        self.search(at);
    }

    pub(super) fn step_through_visits(&mut self, goes_back: bool) {
        self.record_visit();
        let (from, to) = if goes_back {
            (&mut self.earlier, &mut self.later)
        } else {
            (&mut self.later, &mut self.earlier)
        };
        let Some(visit) = from.pop() else {
            return self.say(if goes_back {
                "There is no earlier view"
            } else {
                "There is no later view"
            });
        };
        to.push(std::mem::replace(&mut self.last_visit, visit.clone()));
        self.view = visit.view;
        self.stop_following();
        self.show(visit.at);
    }

    pub(super) fn switch_mode(&mut self) {
        self.focus = Focus::Browse;
        self.context = None;
        self.view.mode =
            if self.view.mode == Mode::Records { Mode::Statistics } else { Mode::Records };
        if self.is_pending(super::Slot::Debounce) {
            self.search(None);
        } else {
            self.load_records(None);
        }
        self.record_visit();
    }

    /// Zooms into the selection, or around the cursor. With `mode`, also switches to that mode.
    pub(super) fn zoom_in(&mut self, mode: Option<Mode>) {
        let around_cursor = || {
            let (middle, shown) = (self.pager().current()?.id.time(), self.timeline.span()?);
            let half = shown.to.since(shown.from) / (2 * ZOOM_FACTOR);
            Some(TimeSpan { from: middle.saturating_sub(half), to: middle.saturating_add(half) })
        };
        let selected = self.timeline.selected_span();
        let span = if self.view.mode == Mode::Records && !self.timeline.is_extended() {
            around_cursor()
        } else {
            selected
        };
        match span {
            Some(span) => self.change(|view| {
                (view.range, view.mode) = (TimeRange::Between(span), mode.unwrap_or(view.mode))
            }),
            None if mode.is_some() => self.switch_mode(),
            None => {}
        }
    }

    /// Returns the view's range, with each open end replaced by the end of the timeline.
    fn shown_span(&self) -> TimeSpan {
        let asked = self.view.range.ids(self.now).times();
        let shown = self.timeline.span().unwrap_or(TimeSpan::at(self.now));
        TimeSpan {
            from: if asked.from == UnixMillis::MIN { shown.from } else { asked.from },
            to: if asked.to == UnixMillis::MAX { shown.to } else { asked.to },
        }
    }

    /// Shows `span`. A span that reaches the present becomes a range that moves with the clock.
    fn move_to(&mut self, span: TimeSpan) {
        let length = span.to.since(span.from) + Duration::from_millis(1);
        let was_in_past = self.shown_span().from < self.now;
        let range = match span.to >= self.now && was_in_past {
            true => TimeRange::Last(Duration::from_secs(length.as_secs().max(1))),
            false => TimeRange::Between(span),
        };
        self.change(|view| view.range = range);
    }

    pub(super) fn zoom_out(&mut self) {
        match self.view.range {
            TimeRange::ALL => self.say("This is all time already"),
            TimeRange::Last(duration)
                if duration > self.now.since(UnixMillis::MIN) / ZOOM_FACTOR =>
            {
                self.change(|view| view.range = TimeRange::ALL);
            }
            TimeRange::Last(duration) => {
                self.change(|view| view.range = TimeRange::Last(duration * ZOOM_FACTOR))
            }
            TimeRange::Between(_) => {
                let TimeSpan { from, to } = self.shown_span();
                let margin = (to.since(from) + Duration::from_millis(1)) * (ZOOM_FACTOR - 1) / 2;
                self.move_to(TimeSpan {
                    from: from.saturating_sub(margin),
                    to: to.saturating_add(margin),
                });
            }
        }
    }

    pub(super) fn pan(&mut self, goes_earlier: bool) {
        if !goes_earlier && self.view.range.is_open() {
            return self.say("This reaches the present already");
        }
        let TimeSpan { from, to } = self.shown_span();
        let step = (to.since(from) + Duration::from_millis(2)) / 2;
        let shift = |time: UnixMillis| {
            if goes_earlier { time.saturating_sub(step) } else { time.saturating_add(step) }
        };
        self.move_to(TimeSpan { from: shift(from), to: shift(to) });
    }

    /// Drops the filter that was added last, or else the choice of sources.
    pub(super) fn remove_filter(&mut self) {
        let before = self.view.clone();
        let mut query = before.query.clone();
        if query.patterns.not.pop().or_else(|| query.patterns.and.pop()).is_none() {
            query.selection = Default::default();
        }
        if query == before.query {
            return self.say("There is no filter to remove");
        }
        self.change(|view| view.query = query);
    }

    /// Makes a value from a record the whole search, in every source.
    pub(super) fn look_up(&mut self, value: String, from: RecordId) {
        self.record_visit();
        self.stop_following();
        self.remember(&value);
        self.view.query = Default::default();
        self.view.query.patterns.main = value;
        let margin = TimeSpan {
            from: from.time().saturating_sub(LOOKUP_MARGIN),
            to: from.time().saturating_add(LOOKUP_MARGIN),
        };
        let asked = self.view.range.ids(self.now).times();
        if !self.view.range.is_open() || from.time() < asked.from {
            self.view.range = TimeRange::Between(asked.union(margin));
        }
        self.show(Some(from));
        self.record_visit();
    }
}
