//! Starts the searches that a view needs, and takes in their replies.

use std::time::Duration;

use oklog_common::api::{Breakdown, Statistics, Summary};
use oklog_common::id::RecordId;
use oklog_common::pattern::Matcher;

use super::pager::Fetch;
use super::{App, Focus, Mode, Pager, Reply, Request, Slot};
use crate::text::counted;

pub(super) const DEBOUNCE: Duration = Duration::from_millis(120);
/// While the range is open, counts are renewed this often, if they are cheap enough.
const REFRESH_INTERVAL: Duration = Duration::from_secs(1);
/// The pause before a recount, as a multiple of the time that the last count took. This keeps an
/// open UI cheap for the server.
const REFRESH_PAUSE_FACTOR: f64 = 30.0;
const RETRY_INTERVAL: Duration = Duration::from_secs(3);
const LISTED_SOURCES: u32 = 50;

impl App {
    /// Searches for the view as it is now. With a bad pattern, the last good result stays.
    /// In records mode, the cursor goes to `at`, or to the nearest record after it.
    pub(super) fn search(&mut self, at: Option<RecordId>) {
        self.cancel(Slot::Debounce);
        self.pattern_error = None;
        match Matcher::new(&self.view.query.patterns) {
            Ok(matcher) => self.matcher = matcher,
            Err(error) => return self.pattern_error = Some(error.to_string()),
        }
        self.query = self.view.query.clone();
        self.query.range = self.view.range.ids(self.now);
        self.context = None;
        for slot in [Slot::Refresh, Slot::Recount, Slot::Page, Slot::NextError] {
            self.cancel(slot);
        }
        self.timeline.select_none();
        self.count(Slot::Statistics);
        self.load_records(at);
    }

    pub(super) fn load_records(&mut self, at: Option<RecordId>) {
        if self.view.mode == Mode::Statistics || !self.view.range.is_open() {
            self.stop_following();
        }
        if self.view.mode == Mode::Statistics {
            self.cancel(Slot::Page);
            self.results = Pager::default();
            return;
        }
        self.results.query = self.query.clone();
        match at {
            _ if self.follow.is_some() => self.start_following(),
            Some(id) => self.fetch(Fetch::From(id)),
            // In a span that was zoomed into, the cause is near the start.
            None if !self.view.range.is_open() => self.fetch(Fetch::From(RecordId::MIN)),
            None => self.fetch(Fetch::Newest),
        }
    }

    fn count(&mut self, slot: Slot) {
        let mut breakdown = Breakdown::default();
        breakdown.buckets = self.size.width.saturating_sub(2).max(1).into();
        breakdown.sources = LISTED_SOURCES;
        let mut query = self.query.clone();
        query.range = self.view.range.ids(self.now);
        self.request(slot, Request::Statistics(query, breakdown));
    }

    /// Cancels the searches that the user is waiting for, and returns whether there were any.
    pub(super) fn cancel_searches(&mut self) -> bool {
        let cancelled = [Slot::Statistics, Slot::Page, Slot::NextError, Slot::Save]
            .map(|slot| self.cancel(slot));
        self.timeline.is_cancelled |= cancelled[0];
        if cancelled[1] {
            self.pager_mut().is_halted = true;
        }
        if cancelled.contains(&true) {
            self.say("Cancelled. r searches again");
        }
        cancelled.contains(&true)
    }

    pub(super) fn retry(&mut self) {
        let at = self.results.current().map(|record| record.id);
        self.search(at);
    }

    pub(super) fn receive(&mut self, slot: Slot, reply: Reply) {
        match (slot, reply) {
            (Slot::Alerts, reply) => self.receive_alerts(reply),
            (Slot::Debounce, _) => self.search(None),
            (Slot::Refresh, _) if self.timeline.has_failed => self.retry(),
            (Slot::Refresh, _) => self.count(Slot::Recount),
            (Slot::Sources, Reply::Statistics(statistics)) => {
                if let Focus::Menu(menu) = &mut self.focus {
                    menu.list_sources(&statistics.sources, &self.view.query.selection);
                }
            }
            (Slot::Statistics, Reply::Progress(statistics)) => self.timeline.show(*statistics),
            (_, Reply::Statistics(statistics)) => self.receive_statistics(*statistics),
            (Slot::NextError, Reply::Records(records, summary)) => {
                self.note_partial(&summary);
                self.arrive_at_error(records.first());
            }
            (_, Reply::Records(records, summary)) => {
                self.note_partial(&summary);
                self.receive_page(records, summary.limited);
            }
            (_, Reply::Live(live)) => self.receive_live(live),
            (_, Reply::Saved(path, summary)) => {
                self.note_partial(&summary);
                self.say(format!(
                    "Saved {} to {}",
                    counted(summary.matches, "record", "records"),
                    path.display()
                ));
            }
            (Slot::Save, Reply::Failed(problem)) => self.say(problem),
            (_, Reply::Failed(problem)) => self.receive_failure(slot, problem),
            (_, Reply::Progress(_) | Reply::Waited | Reply::Alerts(_)) => {}
        }
    }

    fn receive_statistics(&mut self, statistics: Statistics) {
        self.banner = None;
        self.note_partial(&statistics.summary);
        if self.view.range.is_open() {
            let pause = Duration::try_from_secs_f64(
                statistics.summary.elapsed_ms * REFRESH_PAUSE_FACTOR / 1000.0,
            );
            self.request(
                Slot::Refresh,
                Request::Wait(pause.unwrap_or_default().max(REFRESH_INTERVAL)),
            );
        }
        // If the list was empty and there are matches, load them without waiting for a key.
        let was_empty =
            self.results.is_empty() && !self.is_pending(Slot::Page) && !self.results.is_halted;
        if was_empty && statistics.matches > 0 && self.follow.is_none() && self.context.is_none() {
            self.load_records(None);
        }
        self.timeline.show(statistics);
    }

    fn receive_failure(&mut self, slot: Slot, problem: String) {
        self.banner = Some(problem);
        self.timeline.has_failed = true;
        self.pager_mut().is_halted |= slot == Slot::Page;
        self.request(Slot::Refresh, Request::Wait(RETRY_INTERVAL));
    }

    pub(super) fn note_partial(&mut self, summary: &Summary) {
        if !summary.complete {
            self.banner = Some(format!("Partial answer: {}", summary.problems.join("; ")));
        }
    }
}
