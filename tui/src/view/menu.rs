//! The pickers, as a box over the screen.

use ratatui::buffer::Buffer;
use ratatui::layout::{Constraint, Position, Rect};
use ratatui::style::Style;
use ratatui::widgets::{Block, BorderType, Clear, Widget};

use super::Theme;
use super::pen::Pen;
use crate::app::{App, Menu, MenuKind, Slot};
use crate::text::grouped;

/// The rows above the items: the input, and the line of advice under it.
const HEAD_ROWS: usize = 2;

/// Clears a box in the middle of `area`, and returns its inside.
pub(super) fn frame(
    buffer: &mut Buffer,
    area: Rect,
    title: &str,
    width: u16,
    height: usize,
    theme: &Theme,
) -> Rect {
    let height = u16::try_from(height + 2).unwrap_or(u16::MAX);
    let outer = area
        .centered(Constraint::Length(width), Constraint::Length(height))
        .intersection(buffer.area);
    let block = Block::bordered()
        .border_type(BorderType::Rounded)
        .border_style(theme.accent)
        .title(format!(" {title} "));
    let inner = block.inner(outer);
    Clear.render(outer, buffer);
    block.render(outer, buffer);
    inner
}

pub(super) fn draw(
    buffer: &mut Buffer,
    area: Rect,
    app: &App,
    menu: &Menu,
    theme: &Theme,
) -> Option<Position> {
    let count = menu.shown().count();
    let (title, advice, rows) = match menu.kind {
        MenuKind::Range => ("Time range", "or type: 2d · 10:30.. · yesterday 22:00..06:00", count),
        MenuKind::Sources if app.is_pending(Slot::Sources) => ("Sources", "counting…", 1),
        MenuKind::Sources => ("Sources", "type to filter; Space ticks several", menu.len()),
    };
    let inner = frame(buffer, area, title, 72, HEAD_ROWS + rows, theme);
    let cursor =
        Pen::new(buffer, inner, 0).text(" > ", theme.accent).input(&menu.input, theme.strong);
    let (advice, style) =
        menu.error.as_ref().map_or((advice, theme.faint), |error| (error, theme.error));
    Pen::new(buffer, inner, 1).skip(3).text(advice, style);

    let room = usize::from(inner.height).saturating_sub(HEAD_ROWS);
    let first = menu.cursor.saturating_sub(room / 2).min(count.saturating_sub(room));
    let is_typed = menu.kind == MenuKind::Range && !menu.input.value().is_empty();
    for (index, item) in menu.shown().enumerate().skip(first).take(room) {
        let style = if index == menu.cursor && !is_typed { theme.selected } else { Style::new() };
        Pen::new(buffer, inner, HEAD_ROWS + index - first).fill(" ", style);
        let mut pen = Pen::new(buffer, inner, HEAD_ROWS + index - first);
        match item.matches {
            Some(matches) => {
                pen.right(&format!(" {} ", grouped(matches)), style);
                pen.text(if item.is_ticked { " [x] " } else { " [ ] " }, style)
                    .fitted(&item.name, 9, style);
                let room = pen.room();
                pen.fitted(&item.value, room, style);
            }
            None => _ = pen.skip(3).text(&item.name, style),
        }
    }
    cursor
}
