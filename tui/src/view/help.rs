//! The keys: a line of hints for where the user is, and the whole list.

use ratatui::buffer::Buffer;
use ratatui::layout::{Rect, Size};
use ratatui::style::Style;

use super::Theme;
use super::pen::Pen;
use crate::app::{App, Focus, MenuKind, Mode};
use crate::text::width_of;

/// Keys, and what they do. With no keys, a heading.
type Entry = (&'static str, &'static str);

const COLUMN_WIDTH: u16 = 39;
const KEY_WIDTH: usize = 11;

const LEFT: [Entry; 21] = [
    ("", "Search"),
    ("/", "edit; ↑ recalls"),
    ("Ctrl-R", "regex on or off"),
    ("Ctrl-S", "any case on or off"),
    ("i  x", "include, exclude text"),
    ("X", "remove a filter"),
    ("s", "pick streams, hosts, files"),
    ("Tab", "statistics or records"),
    ("Esc  r", "cancel, search again"),
    ("", "Time"),
    ("t  a", "choose a range, all time"),
    ("←→ h l", "move on the timeline"),
    ("Shift-←→", "select (or Space, or drag)"),
    ("Enter", "read what is selected"),
    ("+  -", "zoom in, out"),
    ("<  >", "pan"),
    ("[  ]", "back, forward"),
    ("u", "local time or UTC"),
    ("", "Program"),
    ("Ctrl-Z", "suspend"),
    ("q  Ctrl-C", "quit"),
];
const RIGHT: [Entry; 19] = [
    ("", "Records"),
    ("↑↓ j k", "move"),
    ("PgUp PgDn", "page; Ctrl-U, Ctrl-D half"),
    ("g  G", "oldest, newest"),
    ("←→ h l  w", "scroll sideways, wrap"),
    ("e  E", "next, previous error"),
    ("@", "go to a time"),
    ("c", "context, and back"),
    ("f", "follow"),
    ("Enter", "details"),
    ("", "Details"),
    ("Enter", "search for the value"),
    ("i  x  y", "include, exclude, copy it"),
    ("←→", "previous, next record"),
    ("", "Take away"),
    ("y", "copy the record"),
    ("Y", "copy the oklog command"),
    ("S", "save all matches"),
    ("m", "let the mouse select text"),
];

fn has_two_columns(width: u16) -> bool {
    width >= 2 * COLUMN_WIDTH + 2
}

/// How far the help can scroll.
pub(crate) fn help_len(size: Size) -> usize {
    let rows = if has_two_columns(size.width) { LEFT.len() } else { LEFT.len() + RIGHT.len() };
    rows.saturating_sub(usize::from(size.height.saturating_sub(3)))
}

pub(super) fn draw(buffer: &mut Buffer, area: Rect, scroll: usize, theme: &Theme) {
    let columns = if has_two_columns(area.width) {
        vec![LEFT.to_vec(), RIGHT.to_vec()]
    } else {
        vec![[&LEFT[..], &RIGHT].concat()]
    };
    let inner = super::menu::frame(
        buffer,
        area,
        "Keys",
        COLUMN_WIDTH * columns.len() as u16 + 2,
        columns[0].len(),
        theme,
    );
    for (number, entries) in columns.iter().enumerate() {
        for (row, (keys, action)) in entries.iter().skip(scroll).enumerate() {
            let mut pen = Pen::new(buffer, inner, row);
            pen.skip(1 + number * usize::from(COLUMN_WIDTH));
            match *keys {
                "" => pen.text(action, theme.strong),
                _ => pen.skip(1).fitted(keys, KEY_WIDTH, theme.accent).text(action, Style::new()),
            };
        }
    }
}

fn hints(app: &App) -> &'static [Entry] {
    match (&app.focus, app.view.mode) {
        (Focus::Query, Mode::Statistics) => &[
            ("↓", "timeline"),
            ("Enter", "records"),
            ("^T", "range"),
            ("^R", "regex"),
            ("^S", "any case"),
            ("↑", "history"),
            ("^C", "quit"),
        ],
        (Focus::Query, Mode::Records) => &[
            ("Enter", "search"),
            ("Esc", "leave"),
            ("^T", "range"),
            ("^R", "regex"),
            ("^S", "any case"),
            ("↑", "history"),
        ],
        (Focus::Prompt(_), _) => &[("Enter", "apply"), ("Esc", "cancel")],
        (Focus::Menu(menu), _) if menu.kind == MenuKind::Sources => {
            &[("↑↓", "move"), ("Space", "tick"), ("Enter", "apply"), ("Esc", "cancel")]
        }
        (Focus::Menu(_), _) => &[("↑↓", "move"), ("Enter", "apply"), ("Esc", "cancel")],
        (Focus::Help { .. }, _) => &[("↑↓", "scroll"), ("any other key", "close")],
        (Focus::Detail(_), _) => &[
            ("↑↓", "value"),
            ("Enter", "search for it"),
            ("c", "context"),
            ("Esc", "close"),
            ("i", "include"),
            ("x", "exclude"),
            ("y", "copy"),
        ],
        (Focus::Browse, Mode::Statistics) => &[
            ("←→", "move"),
            ("Enter", "read"),
            ("+ -", "zoom"),
            ("[", "back"),
            ("/", "search"),
            ("t", "range"),
            ("q", "quit"),
            ("Space", "select"),
            ("s", "sources"),
            ("Tab", "records"),
            ("f", "follow"),
        ],
        (Focus::Browse, Mode::Records) if app.context.is_some() => &[
            ("↑↓", "move"),
            ("Enter", "details"),
            ("Esc", "back to results"),
            ("w", "wrap"),
            ("q", "quit"),
            ("e", "next error"),
            ("y", "copy"),
        ],
        (Focus::Browse, Mode::Records) => &[
            ("Enter", "details"),
            ("c", "context"),
            ("f", "follow"),
            ("/", "search"),
            ("Tab", "stats"),
            ("q", "quit"),
            ("w", "wrap"),
            ("[", "back"),
            ("i x", "filter"),
            ("e", "next error"),
            ("t", "range"),
            ("s", "sources"),
            ("y", "copy"),
        ],
    }
}

pub(super) fn draw_hints(buffer: &mut Buffer, area: Rect, app: &App, theme: &Theme) {
    let mut pen = Pen::new(buffer, area, 0);
    let help_key = match app.focus {
        Focus::Query if !app.input.value().is_empty() => "F1",
        Focus::Query | Focus::Browse | Focus::Detail(_) => "?",
        _ => "",
    };
    if !help_key.is_empty() {
        pen.right(" help ", theme.faint).right(help_key, theme.accent);
    }
    for (keys, action) in hints(app) {
        if width_of(keys) + width_of(action) + 3 > pen.room() {
            break;
        }
        pen.skip(1).text(keys, theme.accent).skip(1).text(action, theme.faint).skip(1);
    }
}
