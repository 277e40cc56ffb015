//! The UI's state, and how messages change it.

mod alerts;
mod detail;
mod editing;
mod follow;
mod geometry;
mod keys;
mod menu;
mod message;
mod mouse;
mod navigate;
mod pager;
mod reading;
mod searching;
mod timeline;

use std::collections::HashMap;

use jiff::tz::TimeZone;
use oklog_common::address::Address;
use oklog_common::alert::AlertStatus;
use oklog_common::id::RecordId;
use oklog_common::pattern::Matcher;
use oklog_common::query::Query;
use oklog_common::time::UnixMillis;
use ratatui::layout::Size;
use tui_input::Input;

pub(crate) use self::detail::{Detail, DetailRow};
pub(crate) use self::editing::{Prompt, PromptKind};
pub(crate) use self::follow::Follow;
pub(crate) use self::menu::{Menu, MenuKind};
pub(crate) use self::message::{Effect, Live, Message, Reply, Request, Slot, Ticket};
pub(crate) use self::pager::Pager;
pub(crate) use self::timeline::Timeline;
use crate::range::TimeRange;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Counts only: no record is fetched.
    Statistics,
    Records,
}

/// What is searched for and shown: one step of the history that `[` and `]` go through.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct View {
    /// The query. Its own range is ignored in favour of `range`.
    pub query: Query,
    pub range: TimeRange,
    pub mode: Mode,
}

/// A view that was left, and the record that the cursor was on.
#[derive(Clone, Debug)]
struct Visit {
    view: View,
    at: Option<RecordId>,
}

/// Where keys go.
#[derive(Debug)]
pub(crate) enum Focus {
    Query,
    Browse,
    Prompt(Prompt),
    Menu(Menu),
    Detail(Detail),
    Help { scroll: usize },
}

/// What the UI starts with.
#[derive(Debug)]
pub(crate) struct Start {
    pub query: Query,
    pub range: TimeRange,
    pub stores: Vec<Address>,
    pub zone: TimeZone,
    /// Earlier patterns, oldest first.
    pub history: Vec<String>,
    pub size: Size,
    pub now: UnixMillis,
}

#[derive(Debug)]
pub(crate) struct App {
    pub view: View,
    /// The query of the last valid view, with its range resolved to IDs. Everything on screen is a
    /// result of this query.
    pub query: Query,
    pub matcher: Matcher,
    pub pattern_error: Option<String>,
    pub input: Input,
    pub focus: Focus,
    pub timeline: Timeline,
    pub results: Pager,
    /// The lines around a record, shown in place of the results.
    pub context: Option<Pager>,
    pub follow: Option<Follow>,
    /// Why the results may be wrong or out of date. It stays until a search succeeds.
    pub banner: Option<String>,
    /// The alerts that fire, newest first.
    pub firing: Vec<AlertStatus>,
    /// A message on the status line, which the next key clears.
    pub notice: Option<String>,
    pub wraps: bool,
    /// Columns scrolled out to the left.
    pub sideways: usize,
    pub uses_utc: bool,
    pub size: Size,
    pub now: UnixMillis,

    local_zone: TimeZone,
    stores: Vec<Address>,
    history: Vec<String>,
    /// While a pattern is recalled: how far back in the history it is, and the text that was typed
    /// before.
    recalled: Option<(usize, String)>,
    /// The view as of the last recorded visit, without any typing since.
    last_visit: Visit,
    earlier: Vec<Visit>,
    later: Vec<Visit>,
    captures_mouse: bool,
    /// The button went down on the timeline, and is still down.
    is_dragging: bool,
    /// The request that each slot waits for.
    pending: HashMap<Slot, Ticket>,
    tickets: u64,
    effects: Vec<Effect>,
}

impl App {
    pub(crate) fn new(start: Start) -> Self {
        let has_pattern = !start.query.patterns.main.is_empty();
        let mode = if has_pattern { Mode::Records } else { Mode::Statistics };
        let view = View { query: start.query, range: start.range, mode };
        let mut app = Self {
            query: view.query.clone(),
            matcher: Matcher::default(),
            pattern_error: None,
            input: Input::new(view.query.patterns.main.clone()),
            focus: if has_pattern { Focus::Browse } else { Focus::Query },
            timeline: Timeline::default(),
            results: Pager::default(),
            context: None,
            follow: None,
            banner: None,
            firing: Vec::new(),
            notice: None,
            wraps: false,
            sideways: 0,
            uses_utc: false,
            size: start.size,
            now: start.now,
            local_zone: start.zone,
            stores: start.stores,
            history: start.history,
            recalled: None,
            last_visit: Visit { view: view.clone(), at: None },
            earlier: Vec::new(),
            later: Vec::new(),
            captures_mouse: true,
            is_dragging: false,
            pending: HashMap::new(),
            tickets: 0,
            effects: Vec::new(),
            view,
        };
        app.search(None);
        app.ask_for_alerts();
        app
    }

    pub(crate) fn update(&mut self, message: Message, now: UnixMillis) {
        self.now = now;
        match message {
            Message::Key(key) => {
                self.notice = None;
                self.press(key);
            }
            Message::Paste(text) => self.paste(&text),
            Message::Mouse(event) => self.point(event),
            Message::Resize(size) => self.resize(size),
            Message::Notice(text) => self.notice = Some(text),
            Message::Reply(ticket, reply) if self.pending.get(&ticket.slot) == Some(&ticket) => {
                if reply.is_last() {
                    self.pending.remove(&ticket.slot);
                }
                self.receive(ticket.slot, reply);
            }
            Message::Reply(..) => {}
        }
        self.adjust_scroll();
    }

    /// Takes the effects that the updates so far have requested.
    pub(crate) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.effects)
    }

    fn resize(&mut self, size: Size) {
        let is_wider_or_narrower = std::mem::replace(&mut self.size, size).width != size.width;
        if let Focus::Detail(detail) = &mut self.focus {
            detail.lay_out(size.width);
        }
        if is_wider_or_narrower && !self.is_pending(Slot::Statistics) {
            self.request(Slot::Refresh, Request::Wait(searching::DEBOUNCE));
        }
    }

    /// Starts a request, and cancels the slot's previous request.
    fn request(&mut self, slot: Slot, request: Request) {
        self.tickets += 1;
        let ticket = Ticket { slot, number: self.tickets };
        self.pending.insert(slot, ticket);
        self.effects.push(Effect::Start(ticket, request.into()));
    }

    /// Cancels the slot's request, and returns whether there was one.
    fn cancel(&mut self, slot: Slot) -> bool {
        let had_request = self.pending.remove(&slot).is_some();
        self.effects.extend(had_request.then_some(Effect::Cancel(slot)));
        had_request
    }

    pub(crate) fn is_pending(&self, slot: Slot) -> bool {
        self.pending.contains_key(&slot)
    }

    pub(crate) fn zone(&self) -> &TimeZone {
        static UTC: TimeZone = TimeZone::UTC;
        if self.uses_utc { &UTC } else { &self.local_zone }
    }

    /// Returns the pager that is on screen: the context if it is open, or else the results.
    pub(crate) fn pager(&self) -> &Pager {
        self.context.as_ref().unwrap_or(&self.results)
    }

    fn pager_mut(&mut self) -> &mut Pager {
        self.context.as_mut().unwrap_or(&mut self.results)
    }

    fn say(&mut self, notice: impl Into<String>) {
        self.notice = Some(notice.into());
    }
}
