//! Writes along one row. All text is drawn through this module, so that no text can send control
//! codes to the terminal or leave its area.

use std::ops::Range;

use ratatui::buffer::Buffer;
use ratatui::layout::{Position, Rect};
use ratatui::style::Style;
use tui_input::Input;

use crate::text::{Glyph, glyphs, width_of};

pub(super) struct Pen<'a> {
    buffer: &'a mut Buffer,
    columns: Range<u16>,
    y: u16,
}

impl<'a> Pen<'a> {
    /// Returns a pen at the start of a row of `area`. If the row is outside the area, the pen
    /// writes nothing.
    pub(super) fn new(buffer: &'a mut Buffer, area: Rect, row: usize) -> Self {
        let area = area.intersection(buffer.area);
        let is_inside = row < usize::from(area.height);
        let columns = if is_inside { area.left()..area.right() } else { 0..0 };
        Self { buffer, columns, y: if is_inside { area.y + row as u16 } else { 0 } }
    }

    pub(super) fn room(&self) -> usize {
        self.columns.len()
    }

    pub(super) fn skip(&mut self, columns: usize) -> &mut Self {
        self.columns.start += columns.min(self.room()) as u16;
        self
    }

    /// Writes as much of a glyph as fits, and returns whether all of it did.
    pub(super) fn glyph(&mut self, glyph: &Glyph<'_>, style: Style) -> bool {
        let fits = glyph.width <= self.room();
        if self.room() > 0 {
            self.buffer.set_stringn(self.columns.start, self.y, &glyph.symbol, self.room(), style);
        }
        self.skip(glyph.width);
        fits
    }

    pub(super) fn text(&mut self, text: &str, style: Style) -> &mut Self {
        for (number, line) in text.split('\n').enumerate() {
            let separator = if number > 0 { r"\n" } else { "" };
            let mut all = glyphs(separator.as_bytes(), 0).chain(glyphs(line.as_bytes(), 0));
            if !all.all(|glyph| self.glyph(&glyph, style)) {
                break;
            }
        }
        self
    }

    /// Writes text in exactly `width` columns. If the text is too long, its start is replaced by
    /// `…`.
    pub(super) fn fitted(&mut self, text: &str, width: usize, style: Style) -> &mut Self {
        let end = self.columns.start + width.min(self.room()) as u16;
        let outer = std::mem::replace(&mut self.columns.end, end);
        let mut excess = width_of(text).saturating_sub(width);
        if excess > 0 {
            self.text("…", style);
            excess += 1;
        }
        for glyph in glyphs(text.as_bytes(), 0) {
            match excess {
                0 => _ = self.glyph(&glyph, style),
                _ => excess = excess.saturating_sub(glyph.width),
            }
        }
        self.columns = end..outer;
        self
    }

    /// Writes text at the right end, if it fits. The pen's room then ends before that text.
    pub(super) fn right(&mut self, text: &str, style: Style) -> &mut Self {
        if let Some(before) = self.room().checked_sub(width_of(text)) {
            let start = self.columns.start;
            self.skip(before).text(text, style);
            self.columns = start..start + before as u16;
        }
        self
    }

    pub(super) fn fill(&mut self, symbol: &str, style: Style) {
        self.text(&symbol.repeat(self.room()), style);
    }

    /// Writes a line that is being edited, scrolled so that its cursor shows. Returns the cursor's
    /// position.
    pub(super) fn input(&mut self, input: &Input, style: Style) -> Option<Position> {
        let before: String = input.value().chars().take(input.cursor()).collect();
        let cursor = width_of(&before);
        let (start, room) = (self.columns.start, self.room());
        let (mut hidden, wanted) = (0, (cursor + 1).saturating_sub(room));
        for glyph in glyphs(input.value().as_bytes(), 0) {
            if hidden < wanted {
                hidden += glyph.width;
            } else if !self.glyph(&glyph, style) {
                break;
            }
        }
        (room > 0).then(|| {
            Position::new(start + cursor.saturating_sub(hidden).min(room - 1) as u16, self.y)
        })
    }
}
