//! The messages that the UI receives and the effects that it requests. They are its only link to
//! the client and the terminal.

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
    /// A line that the program which embeds the UI wants to show.
    Notice(String),
    Reply(Ticket, Reply),
}

/// The purpose of a request. At most one request runs in each slot at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Slot {
    /// The pause after typing.
    Debounce,
    Statistics,
    /// The pause before the statistics are counted again.
    Refresh,
    /// The count that follows a refresh. It replaces the old count only once it is complete.
    Recount,
    Sources,
    Page,
    NextError,
    Tail,
    Save,
    /// The poll for firing alerts, and the pause after it.
    Alerts,
}

/// Identifies a request, so that late replies to an earlier request in the same slot can be
/// ignored.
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
    /// This many of the newest stored records, then live records.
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
    /// A page of records. Very large records make it shorter than requested, and the summary then
    /// says `limited`.
    Records(Vec<Record>, Box<Summary>),
    Live(Live),
    Saved(PathBuf, Box<Summary>),
    Alerts(Vec<AlertStatus>),
    Failed(String),
}

/// An event from a tail.
#[derive(Debug)]
pub(crate) enum Live {
    /// The stored records that the tail starts with.
    Stored(Vec<Record>, Box<Summary>),
    /// `count` records have arrived, and `records` holds the newest of them.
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
    Start(Ticket, Box<Request>),
    Cancel(Slot),
    Copy(Vec<u8>),
    /// Adds a pattern to the saved history.
    Remember(String),
    CaptureMouse(bool),
    Redraw,
    Suspend,
    Quit,
}
