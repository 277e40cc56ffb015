//! The single lines at the top and bottom: query, filters, alerts, banner and status.

use std::time::Duration;

use bytesize::ByteSize;
use oklog_common::api::Statistics;
use ratatui::buffer::Buffer;
use ratatui::layout::{Position, Rect};
use ratatui::style::Style;

use super::Theme;
use super::pen::Pen;
use crate::app::{App, Focus, Mode, PromptKind, Slot};
use crate::range::format_time;
use crate::text::{counted, grouped, wrap};

/// Below this width, the query has its line to itself.
const ROOM_FOR_TOGGLES: usize = 40;

pub(super) fn draw_query(
    buffer: &mut Buffer,
    area: Rect,
    app: &App,
    theme: &Theme,
) -> Option<Position> {
    let is_editing = matches!(app.focus, Focus::Query);
    let mut pen = Pen::new(buffer, area, 0);
    if pen.room() >= ROOM_FOR_TOGGLES {
        let patterns = &app.view.query.patterns;
        for (name, is_on) in [("any case", patterns.ignore_case), ("regex", patterns.regex)] {
            let style = if is_on { theme.accent.patch(theme.strong) } else { theme.faint };
            pen.right(&format!(" [{}] {name} ", if is_on { 'x' } else { ' ' }), style);
        }
    }
    pen.text(" / ", if is_editing { theme.accent.patch(theme.selected) } else { theme.accent })
        .skip(1);
    let cursor =
        pen.input(&app.input, if app.pattern_error.is_some() { theme.error } else { theme.strong });
    if app.input.value().is_empty() {
        pen.text(if is_editing { "type to search" } else { "everything" }, theme.faint);
    }
    cursor.filter(|_| is_editing)
}

pub(super) fn draw_filters(buffer: &mut Buffer, area: Rect, app: &App, theme: &Theme) {
    let mut pen = Pen::new(buffer, area, 0);
    if pen.room() >= ROOM_FOR_TOGGLES {
        pen.right(" ", Style::new());
        for (name, mode) in [(" records ", Mode::Records), (" stats ", Mode::Statistics)] {
            pen.right(name, if app.view.mode == mode { theme.selected } else { theme.faint });
        }
    }
    pen.skip(1);
    if let Some(record) = app.context.as_ref().and_then(|context| context.current()) {
        pen.text("Context: ", theme.strong)
            .text("all lines of ", Style::new())
            .text(&record.source.short_name(), theme.accent);
        return;
    }
    pen.text(&app.view.range.describe(app.now, app.zone()), theme.accent);
    pen.text(if app.uses_utc { " UTC" } else { "" }, theme.accent);
    let query = &app.view.query;
    query
        .selection
        .streams
        .iter()
        .for_each(|stream| _ = pen.text(&format!("  stream={stream}"), theme.accent));
    query
        .selection
        .labels
        .iter()
        .for_each(|label| _ = pen.text(&format!("  {label}"), theme.accent));
    query
        .patterns
        .and
        .iter()
        .for_each(|pattern| _ = pen.text(&format!("  +{pattern}"), theme.good));
    query
        .patterns
        .not
        .iter()
        .for_each(|pattern| _ = pen.text(&format!("  −{pattern}"), theme.error));
}

pub(super) fn draw_alerts(buffer: &mut Buffer, area: Rect, app: &App, theme: &Theme) {
    let mut pen = Pen::new(buffer, area, 0);
    pen.skip(1).text(&format!(" {} FIRING ", app.firing.len()), theme.error.patch(theme.selected));
    for alert in &app.firing {
        let since = alert.firing_since.unwrap_or(app.now);
        let is_recent = app.now.since(since) < Duration::from_secs(12 * 3600);
        let since =
            format_time(since, app.zone(), if is_recent { "%H:%M" } else { "%b %-d %H:%M" });
        pen.text(&format!("  {}", alert.name), theme.error)
            .text(&format!(" since {since}"), theme.faint);
    }
}

pub(super) fn draw_banner(buffer: &mut Buffer, area: Rect, app: &App, theme: &Theme) {
    let (text, style) = match (&app.pattern_error, &app.banner) {
        (Some(error), _) => (format!(" {error}"), theme.error),
        (None, Some(banner)) => {
            (format!(" r retries. {banner}"), theme.error.patch(theme.selected))
        }
        (None, None) => return,
    };
    let mut rows = wrap(text.as_bytes(), area.width.into());
    for row in 0..area.height.into() {
        Pen::new(buffer, area, row)
            .text(rows.next().map_or("", |bytes| &text[bytes]), style)
            .fill(" ", style);
    }
}

pub(super) fn draw_status(
    buffer: &mut Buffer,
    area: Rect,
    app: &App,
    theme: &Theme,
) -> Option<Position> {
    let mut pen = Pen::new(buffer, area, 0);
    pen.skip(1);
    if let Focus::Prompt(prompt) = &app.focus {
        let question = match prompt.kind {
            PromptKind::Include => "Show only lines with: ",
            PromptKind::Exclude => "Hide lines with: ",
            PromptKind::Time => "Go to time: ",
            PromptKind::Save => "Save all matches to: ",
        };
        let cursor = pen.text(question, theme.accent).input(&prompt.input, theme.strong);
        pen.skip(2).text(prompt.error.as_deref().unwrap_or_default(), theme.error);
        return cursor;
    }
    match &app.follow {
        Some(follow) if follow.is_paused => {
            pen.right(
                &format!(" PAUSED, {} waiting ", grouped(follow.waiting)),
                theme.warning.patch(theme.selected),
            );
        }
        Some(_) => _ = pen.right(" FOLLOWING ", theme.good.patch(theme.selected)),
        None => {}
    }
    if let Some(notice) = &app.notice {
        pen.text(notice, theme.strong);
        return None;
    }

    let statistics = app.timeline.statistics.as_ref();
    if let Some(activity) = activity(app, statistics) {
        pen.right(&format!(" {activity} "), theme.warning);
    }
    // The day is shown here, because the time column seldom has room for it.
    if let Some(record) = app.pager().current().filter(|_| app.view.mode == Mode::Records) {
        let [day, today] =
            [record.id.time(), app.now].map(|time| format_time(time, app.zone(), " %Y-%m-%d "));
        pen.right(if day == today { "" } else { &day }, theme.accent);
    }
    let statistics = statistics?;
    let is_partial = statistics.progress.is_some() || !statistics.summary.complete;
    pen.text(&counted(statistics.matches, "match", "matches"), theme.strong);
    pen.text(if is_partial { " or more" } else { "" }, theme.strong);
    if let Some(warning) =
        statistics.summary.warnings.iter().chain(&statistics.summary.notices).next()
    {
        pen.text(&format!(" · ! {warning}"), theme.warning);
    } else if statistics.progress.is_none() {
        pen.text(&work(statistics), theme.faint);
    }
    None
}

fn activity(app: &App, statistics: Option<&Statistics>) -> Option<String> {
    let progress = statistics.and_then(|statistics| statistics.progress);
    Some(match progress {
        _ if app.is_pending(Slot::Save) => "saving… Esc cancels".to_owned(),
        _ if app.is_pending(Slot::NextError) => "looking for an error… Esc cancels".to_owned(),
        Some(share) if app.is_pending(Slot::Statistics) => {
            format!("searching {:.0}%, Esc cancels", share * 100.0)
        }
        _ if app.is_pending(Slot::Statistics) || app.is_pending(Slot::Debounce) => {
            "searching…".to_owned()
        }
        _ if app.timeline.is_cancelled => "cancelled".to_owned(),
        _ if app.is_pending(Slot::Page) => "loading…".to_owned(),
        _ => return None,
    })
}

fn work(statistics: &Statistics) -> String {
    let summary = &statistics.summary;
    format!(
        " · {} · {} · scanned {} of {} · {:.0} ms",
        counted(summary.nodes_asked.into(), "node", "nodes"),
        counted(summary.work.segments, "segment", "segments"),
        ByteSize(summary.work.bytes_scanned),
        ByteSize(summary.work.bytes_selected),
        summary.elapsed_ms,
    )
}
