//! What statistics mode shows under the timeline: the sources with most matches.

use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;

use super::Theme;
use super::pen::Pen;
use crate::app::{App, Slot};
use crate::range::moment;
use crate::text::grouped;

const BAR_CELLS: u64 = 12;

pub(super) fn draw(buffer: &mut Buffer, area: Rect, app: &App, theme: &Theme) {
    let Some(statistics) =
        app.timeline.statistics.as_ref().filter(|statistics| statistics.matches > 0)
    else {
        return draw_nothing_found(buffer, area, app, theme);
    };
    let top = usize::from(area.height > 4);
    let heading = format!(" Matches by source ({})", grouped(statistics.source_count));
    Pen::new(buffer, area, top).text(&heading, theme.strong);
    let most = statistics.sources.first().map_or(1, |first| first.matches.max(1));
    let width = grouped(most).len();
    for (row, listed) in (top + 1..).zip(&statistics.sources) {
        let bar =
            "■".repeat(
                listed.matches.saturating_mul(BAR_CELLS).div_ceil(most).min(BAR_CELLS) as usize
            );
        let mut pen = Pen::new(buffer, area, row);
        pen.text(&format!(" {:>width$} ", grouped(listed.matches)), Style::new());
        pen.fitted(&bar, BAR_CELLS as usize + 1, theme.bar)
            .text(&listed.source.short_name(), Style::new());
        for (key, value) in listed
            .source
            .labels()
            .iter()
            .filter(|(key, _)| !matches!(key.as_str(), "host" | "unit"))
        {
            pen.text(&format!("  {key}={value}"), theme.faint);
        }
    }
}

/// Says why the screen is empty, and what to try.
pub(super) fn draw_nothing_found(buffer: &mut Buffer, area: Rect, app: &App, theme: &Theme) {
    let is_waiting =
        [Slot::Statistics, Slot::Page, Slot::Debounce].into_iter().any(|slot| app.is_pending(slot));
    let Some(statistics) = app
        .timeline
        .statistics
        .as_ref()
        .filter(|statistics| statistics.matches == 0 && !is_waiting)
    else {
        return;
    };
    let mut lines = vec![format!("No match in {}.", app.view.range.describe(app.now, app.zone()))];
    let searched = app.query.range.times();
    match statistics.summary.stored {
        None => lines = vec!["Nothing is stored yet.".to_owned()],
        Some(stored) if searched.union(stored) != searched => {
            lines.push(format!(
                "Stored: {} to {}.",
                moment(stored.from, app.zone()),
                moment(stored.to, app.zone())
            ));
            lines.push("Ctrl-T chooses another range.".to_owned());
        }
        Some(_) => {}
    }
    if !app.query.patterns.ignore_case && app.query.patterns.main.contains(char::is_alphabetic) {
        lines.push("Case matters; Ctrl-S matches any case.".to_owned());
    }
    for (row, line) in lines.iter().enumerate() {
        Pen::new(buffer, area, row + usize::from(area.height > 4))
            .skip(1)
            .text(line, if row == 0 { theme.strong } else { theme.faint });
    }
}
