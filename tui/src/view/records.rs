//! The list of records.

use std::ops::Range;

use oklog_common::record::Record;
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;

use super::Theme;
use super::pen::Pen;
use crate::app::App;
use crate::layout::source_name;
use crate::level::{Level, level_of};
use crate::range::format_time;
use crate::text::glyphs;

/// Matches are looked for this far past what is shown, to mark a line that has one out of sight.
const HIGHLIGHT_REACH: usize = 4096;

/// The styles of a record's bytes.
pub(super) struct Painter<'a> {
    theme: &'a Theme,
    level: Option<(Level, Range<usize>)>,
    highlights: Vec<Range<usize>>,
}

impl<'a> Painter<'a> {
    /// Works out the styles of the bytes in `shown`, and of a margin around them.
    pub(super) fn new(record: &Record, shown: Range<usize>, app: &App, theme: &'a Theme) -> Self {
        let from = shown.start.saturating_sub(HIGHLIGHT_REACH);
        let looked_at = &record.text[from..record.text.len().min(shown.end + HIGHLIGHT_REACH)];
        let highlights = app
            .matcher
            .highlights(looked_at)
            .into_iter()
            .map(|span| span.start + from..span.end + from);
        Self { theme, level: level_of(record), highlights: highlights.collect() }
    }

    fn level_style(&self) -> Option<Style> {
        Some(match self.level.as_ref()?.0 {
            Level::Error => self.theme.error,
            Level::Warning => self.theme.warning,
            Level::Debug => self.theme.faint,
        })
    }

    fn has_match_from(&self, offset: usize) -> bool {
        self.highlights.last().is_some_and(|last| last.end > offset)
    }

    /// Writes the bytes of one row, and returns the offset that it got to.
    pub(super) fn write(&self, pen: &mut Pen<'_>, text: &[u8], row: Range<usize>) -> usize {
        for glyph in glyphs(&text[..row.end], row.start) {
            let at = glyph.bytes.start;
            let next_highlight =
                self.highlights.get(self.highlights.partition_point(|span| span.end <= at));
            let style = match &self.level {
                _ if next_highlight.is_some_and(|span| span.start < glyph.bytes.end) => {
                    self.theme.found
                }
                _ if glyph.is_spelled && text[at] != b'\t' => self.theme.escape,
                Some((_, words)) if words.contains(&at) => self.level_style().unwrap_or_default(),
                _ => Style::new(),
            };
            if !pen.glyph(&glyph, style) {
                return at;
            }
        }
        row.end
    }
}

pub(super) fn draw(buffer: &mut Buffer, area: Rect, app: &App, theme: &Theme) {
    let (pager, columns) = (app.pager(), app.columns(area));
    if pager.is_empty() {
        return super::sources::draw_nothing_found(buffer, area, app, theme);
    }
    let mut y = 0;
    for index in columns.visible(&pager.records, pager.bottom) {
        let (record, is_current) = (&pager.records[index], index == pager.cursor);
        let rows: Vec<_> = match app.wraps {
            true => columns.wrapped(record).collect(),
            false => {
                vec![scrolled_row(&record.text, columns.start(record), app.sideways, columns.text)]
            }
        };
        let shown = rows.first().map_or(0, |row| row.start)..rows.last().map_or(0, |row| row.end);
        let painter = Painter::new(record, shown, app, theme);
        for (number, row) in rows.into_iter().enumerate() {
            let mut pen = Pen::new(buffer, area, y + number);
            let gutter = if is_current {
                "▌"
            } else if pager.anchor == Some(record.id) {
                "▸"
            } else {
                " "
            };
            pen.text(gutter, theme.chosen_bar);
            if number == 0 {
                let time_style = painter.level_style().unwrap_or(theme.faint);
                let time = format_time(record.id.time(), app.zone(), columns.time_format);
                pen.text(
                    time.trim_end(),
                    if is_current {
                        time_style.not_dim().patch(theme.selected)
                    } else {
                        time_style
                    },
                );
                let name = source_name(&record.source, area.width.into());
                pen.skip(columns.time.min(1))
                    .fitted(&name, columns.source.saturating_sub(1), theme.accent)
                    .skip(columns.source.min(1));
            } else {
                pen.skip(columns.time + columns.source);
            }
            if app.wraps {
                _ = painter.write(&mut pen, &record.text, row)
            } else {
                write_clipped(pen, &painter, &record.text, row)
            }
        }
        y += columns.height(record);
    }
}

/// Returns the byte range of the first line that is visible after scrolling sideways.
fn scrolled_row(text: &[u8], start: usize, sideways: usize, width: usize) -> Range<usize> {
    let (mut row, mut column) = (start..start, 0);
    for glyph in glyphs(text, start) {
        if column >= sideways + width {
            break;
        }
        row.start = if column < sideways { glyph.bytes.end } else { row.start };
        row.end = glyph.bytes.end;
        column += glyph.width;
    }
    row
}

/// Writes a row, and ends it with a sign if text is cut off. The sign is highlighted if the hidden
/// text has a match.
fn write_clipped(mut pen: Pen<'_>, painter: &Painter<'_>, text: &[u8], row: Range<usize>) {
    let rest = &text[row.end..];
    let sign = match memchr::memchr_iter(b'\n', rest).count() {
        0 if rest.is_empty() => String::new(),
        0 => "›".to_owned(),
        lines => format!(" ↵+{lines}"),
    };
    let theme = painter.theme;
    pen.right(&sign, if painter.has_match_from(row.end) { theme.found } else { theme.faint });
    painter.write(&mut pen, text, row);
}
