//! The timeline: bars, an axis, and a caption for what is selected.

use std::ops::RangeInclusive;
use std::time::Duration;

use oklog_common::api::Histogram;
use oklog_common::time_text::format_duration;
use ratatui::buffer::Buffer;
use ratatui::layout::Rect;
use ratatui::style::Style;

use super::Theme;
use super::pen::Pen;
use crate::app::{App, Focus, Mode};
use crate::layout::{Areas, bucket_of_column};
use crate::range::{describe_span, format_time};
use crate::text::{counted, grouped};

const EIGHTHS: [&str; 9] = [" ", "▁", "▂", "▃", "▄", "▅", "▆", "▇", "█"];
const MINUTE: u64 = 60_000;
const DAY: u64 = 24 * 60 * MINUTE;
/// The round times that the axis is labelled at, in milliseconds.
const TICKS: [u64; 22] = [
    1,
    10,
    50,
    100,
    500,
    1000,
    5000,
    10_000,
    30_000,
    MINUTE,
    2 * MINUTE,
    5 * MINUTE,
    10 * MINUTE,
    15 * MINUTE,
    30 * MINUTE,
    60 * MINUTE,
    120 * MINUTE,
    180 * MINUTE,
    240 * MINUTE,
    360 * MINUTE,
    720 * MINUTE,
    DAY,
];

pub(super) fn draw(buffer: &mut Buffer, areas: &Areas, app: &App, theme: &Theme) {
    let Some(histogram) = app.timeline.histogram() else { return };
    let marked = marked_buckets(app);
    let is_marked = |column: u16| {
        let bucket = bucket_of_column(column, areas.chart.width, histogram.counts.len());
        marked.as_ref().is_some_and(|marked| marked.contains(&bucket))
    };
    let bar_style = |column| if is_marked(column) { theme.chosen_bar } else { theme.bar };
    draw_bars(buffer, areas.chart, histogram, bar_style);

    let has_rule = areas.axis.height > 1;
    if has_rule {
        let mut pen = Pen::new(buffer, areas.axis, 0);
        for column in 0..areas.axis.width {
            if is_marked(column) {
                pen.text("▲", theme.chosen_bar)
            } else {
                pen.text("─", theme.faint)
            };
        }
    }
    draw_labels(Pen::new(buffer, areas.axis, has_rule.into()), histogram, app, theme);

    let mut pen = Pen::new(buffer, areas.caption, 0);
    let (most, step) =
        (histogram.counts.iter().max().unwrap_or(&0), Duration::from_millis(histogram.step_ms));
    pen.right(&format!(" up to {} per {} ", grouped(*most), format_duration(step)), theme.faint);
    if let (Some(marked), Some(span)) = (marked, app.timeline.selected_span()) {
        let matches = counted(histogram.counts[marked].iter().sum(), "match", "matches");
        pen.skip(1)
            .text(&describe_span(span, app.now, app.zone()), theme.chosen_bar)
            .text(&format!("  {matches}"), Style::new());
    }
}

/// Returns the buckets to highlight: the selection, or in records mode the bucket of the current
/// record.
fn marked_buckets(app: &App) -> Option<RangeInclusive<usize>> {
    match app.view.mode {
        Mode::Statistics if matches!(app.focus, Focus::Query) => None,
        Mode::Records if !app.timeline.is_extended() => {
            app.timeline.bucket_at(app.pager().current()?.id.time()).map(|bucket| bucket..=bucket)
        }
        _ => app.timeline.selected(),
    }
}

fn draw_bars(buffer: &mut Buffer, area: Rect, histogram: &Histogram, style: impl Fn(u16) -> Style) {
    let most = u128::from(histogram.counts.iter().copied().max().unwrap_or(0).max(1));
    for row in 0..area.height {
        let mut pen = Pen::new(buffer, area, row.into());
        for column in 0..area.width {
            let count =
                histogram.counts[bucket_of_column(column, area.width, histogram.counts.len())];
            // Rounded up, so that one match among millions still shows.
            let eighths = (u128::from(count) * 8 * u128::from(area.height)).div_ceil(most) as usize;
            let below = 8 * usize::from(area.height - 1 - row);
            pen.text(EIGHTHS[eighths.saturating_sub(below).min(8)], style(column));
        }
    }
}

fn draw_labels(mut pen: Pen<'_>, histogram: &Histogram, app: &App, theme: &Theme) {
    let (width, start) = (pen.room() as u64, histogram.start.get());
    let length = histogram.step_ms.saturating_mul(histogram.counts.len() as u64);
    let format = |tick: u64| match tick {
        ..1000 => "%H:%M:%S%.3f",
        1000..MINUTE => "%H:%M:%S",
        MINUTE..DAY => "%H:%M",
        _ if length < 180 * DAY => "%b %-d",
        _ => "%Y-%m-%d",
    };
    let label = |millis: u64, format: &str| {
        format_time(oklog_common::time::UnixMillis::new(millis), app.zone(), format)
    };
    let has_room = |tick: &u64| {
        tick.saturating_mul(width) / length >= label(start, format(*tick)).len() as u64 + 4
    };
    let Some(tick) =
        TICKS.into_iter().chain((1..20).map(|doublings| DAY << doublings)).find(has_room)
    else {
        return;
    };

    // Ticks fall on round times of the zone that is shown.
    let offset = i64::from(app.zone().to_offset(histogram.start.to_timestamp()).seconds()) * 1000;
    let first = (start as i64 + offset).wrapping_neg().rem_euclid(tick as i64) as u64;
    for since_start in (first..length).step_by(tick as usize) {
        let is_midnight = tick < DAY && ((start + since_start) as i64 + offset) % DAY as i64 == 0;
        let text = format!(
            "▏{}",
            label(start + since_start, if is_midnight { "%b %-d" } else { format(tick) })
        );
        let column = (u128::from(since_start) * u128::from(width)).div_ceil(length.into()) as usize;
        pen.skip(column.saturating_sub(width as usize - pen.room()));
        if text.chars().count() <= pen.room() {
            pen.text(&text, theme.faint);
        }
    }
}
