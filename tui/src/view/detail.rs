//! The detail pane.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;

use super::Theme;
use super::pen::Pen;
use super::records::Painter;
use crate::app::{App, Detail, DetailRow};
use crate::text::width_of;

pub(super) fn draw(buffer: &mut Buffer, area: Rect, app: &App, detail: &Detail, theme: &Theme) {
    let record = &detail.record;
    let title = format!(" {}  {} ", record.id.time().in_zone(app.zone()), record.id);
    Pen::new(buffer, area, 0)
        .text("─", theme.faint)
        .text(&title, theme.strong)
        .fill("─", theme.faint);

    let room = usize::from(area.height).saturating_sub(1);
    let first = detail.cursor.saturating_sub(room / 2).min(detail.rows.len().saturating_sub(room));
    let rows = || detail.rows.iter().enumerate().skip(first).take(room);
    let key_of = |(_, row): (usize, &DetailRow)| match row {
        DetailRow::About(field) | DetailRow::Field(field) => width_of(&field.key),
        _ => 0,
    };
    let key_width = rows().map(key_of).max().unwrap_or(0).min(usize::from(area.width) / 3);
    let texts = rows().filter_map(|(_, row)| {
        if let DetailRow::Text(bytes) = row { Some(bytes.clone()) } else { None }
    });
    let painter = Painter::new(
        record,
        texts.reduce(|first, last| first.start..last.end).unwrap_or(0..0),
        app,
        theme,
    );

    for (index, row) in rows() {
        let is_current = index == detail.cursor;
        let mut pen = Pen::new(buffer, area, 1 + index - first);
        pen.text(if is_current { "▌" } else { " " }, theme.chosen_bar);
        match row {
            DetailRow::About(field) | DetailRow::Field(field) => {
                pen.fitted(&field.key, key_width, theme.accent).skip(2);
                pen.text(
                    field.value.as_deref().unwrap_or_default(),
                    if is_current { theme.selected } else { Style::new() },
                );
            }
            DetailRow::Heading(name) => {
                pen.text(&format!("{name} "), theme.faint).fill("┄", theme.faint)
            }
            DetailRow::Text(bytes) => _ = painter.write(&mut pen, &record.text, bytes.clone()),
        }
    }
}
