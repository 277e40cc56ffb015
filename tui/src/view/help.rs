//! The keys: a line of hints for where the user is, and the whole list.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;

use super::Theme;
use super::pen::Pen;
use crate::app::{App, Focus, MenuKind, Mode};
use crate::layout::help::{COLUMN_WIDTH, KeyHint, columns};
use crate::text::width_of;

const KEY_WIDTH: usize = 11;

pub(super) fn draw(buffer: &mut Buffer, area: Rect, scroll: usize, theme: &Theme) {
    let columns = columns(area.width);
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

fn hints(app: &App) -> &'static [KeyHint] {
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
