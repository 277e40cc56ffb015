//! What comes into the UI, and what it asks of the world: the seam to the client and the terminal.

use std::path::PathBuf;
use std::time::Duration;

use crossterm::event::{KeyEvent, MouseEvent};
use oklog_common::alert::AlertStatus;
use oklog_common::api::{Breakdown, Gap, Statistics, Summary};
use oklog_common::query::{Query, Take};
use oklog_common::record::Record;
use ratatui::layout::Size;

#[derive(Debug)]
pub(crate) enum Message {
    Key(KeyEvent),
    Paste(String),
    Mouse(MouseEvent),
    Resize(Size),
    /// Something that the program around the UI has to say.
    Notice(String),
    Reply(Ticket, Reply),
}

/// A purpose, of which at most one request runs at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Slot {
    /// The pause after typing.
    Debounce,
    Statistics,
    /// The pause before the statistics are counted again.
    Refresh,
    /// That count, which replaces the old one only when it is whole.
    Recount,
    Sources,
    Page,
    NextError,
    Tail,
    Save,
    /// The question which alerts fire, and the pause after it.
    Alerts,
}

/// Tells a request's replies from those of one that it replaced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ticket {
    pub slot: Slot,
    pub number: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    Wait(Duration),
    Statistics(Query, Breakdown),
    Records(Query, Take),
    /// The newest so many, then live ones.
    Tail(Query, u64),
    Save(Query, PathBuf),
    Alerts,
}

#[derive(Debug)]
pub(crate) enum Reply {
    Waited,
    /// The counts so far.
    Progress(Box<Statistics>),
    Statistics(Box<Statistics>),
    /// Fewer than were asked for if they are very large; the summary then says `limited`.
    Records(Vec<Record>, Box<Summary>),
    Live(Live),
    Saved(PathBuf, Box<Summary>),
    Alerts(Vec<AlertStatus>),
    Failed(String),
}

/// News from a tail.
#[derive(Debug)]
pub(crate) enum Live {
    /// The stored records that it starts with.
    Stored(Vec<Record>, Box<Summary>),
    /// The newest of `count` that arrived.
    Arrived {
        records: Vec<Record>,
        count: u64,
    },
    Gap(Gap),
    Disconnected,
    Reconnected,
}

impl Reply {
    pub(super) fn is_last(&self) -> bool {
        !matches!(self, Self::Progress(_) | Self::Live(_))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Effect {
    Start(Ticket, Request),
    Cancel(Slot),
    Copy(Vec<u8>),
    /// Adds a pattern to the saved history.
    Remember(String),
    CaptureMouse(bool),
    Redraw,
    Suspend,
    Quit,
}
