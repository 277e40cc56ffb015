//! Follow mode: live records at the bottom, paused while the user reads further up.

use std::time::Duration;

use super::pager::{Fetch, PAGE_RECORDS};
use super::{App, Live, Mode, Request, Slot};
use crate::range::TimeRange;

/// The range that following switches to, if the current range lies in the past.
const FOLLOWED_RANGE: TimeRange = TimeRange::Last(Duration::from_secs(900));

#[derive(Debug, Default)]
pub(crate) struct Follow {
    pub is_paused: bool,
    /// Matches that have arrived during the pause.
    pub waiting: u64,
}

impl App {
    pub(super) fn toggle_following(&mut self) {
        if self.follow.as_ref().is_some_and(|follow| !follow.is_paused) {
            return self.stop_following();
        }
        self.close_context();
        self.follow = Some(Follow::default());
        self.view.mode = Mode::Records;
        if self.view.range.is_open() {
            self.load_records(None);
        } else {
            self.change(|view| view.range = FOLLOWED_RANGE);
        }
    }

    /// Starts or resumes following. The tail always starts afresh, with the newest records.
    pub(super) fn start_following(&mut self) {
        self.follow = Some(Follow::default());
        self.cancel(Slot::Page);
        self.request(Slot::Tail, Request::Tail(self.query.clone(), PAGE_RECORDS));
    }

    pub(super) fn stop_following(&mut self) {
        self.follow = None;
        self.cancel(Slot::Tail);
    }

    pub(super) fn pause_following(&mut self) {
        self.follow.iter_mut().for_each(|follow| follow.is_paused = true);
    }

    pub(super) fn note_scroll(&mut self, goes_up: bool, is_past_end: bool) {
        match &self.follow {
            Some(_) if goes_up => self.pause_following(),
            Some(follow) if follow.is_paused && (is_past_end || self.results.is_at_end()) => {
                self.start_following()
            }
            _ => {}
        }
    }

    pub(super) fn receive_live(&mut self, live: Live) {
        let Some(follow) = &mut self.follow else { return };
        match live {
            Live::Stored(records, summary) => {
                if !follow.is_paused {
                    self.results.accept(Fetch::Newest, records, summary.limited);
                }
                self.note_partial(&summary);
            }
            Live::Arrived { count, .. } if follow.is_paused => follow.waiting += count,
            // More records arrived than one reply holds, so the newest replace the pager's window.
            Live::Arrived { records, count } if count > records.len() as u64 => {
                self.results.accept(Fetch::Newest, records, true)
            }
            Live::Arrived { records, .. } => self.results.append_live(records),
            Live::Gap(gap) => self.say(format!("Following, but {gap}")),
            Live::Disconnected => {
                self.banner = Some("The connection is lost; reconnecting".to_owned())
            }
            Live::Reconnected => self.banner = None,
        }
    }
}
