//! Where each part of the screen lies. On a small screen, the least important parts are left out
//! first.

use ratatui::layout::Rect;

use crate::text::width_of;

/// The parts of the UI's state that decide how many rows each area gets.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Contents<'a> {
    /// Whether the body shows statistics rather than records.
    pub shows_statistics: bool,
    pub has_firing_alerts: bool,
    pub banner: Option<&'a str>,
    /// The number of rows in the detail pane, if it is open.
    pub detail_rows: Option<usize>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Areas {
    pub query: Rect,
    pub filters: Rect,
    pub alerts: Rect,
    pub banner: Rect,
    pub caption: Rect,
    pub chart: Rect,
    pub axis: Rect,
    /// The records, or the top sources.
    pub body: Rect,
    pub detail: Rect,
    pub status: Rect,
    pub hints: Rect,
    /// All that a menu or the help may cover.
    pub overlay: Rect,
}

fn take_top(rest: &mut Rect, rows: u16) -> Rect {
    let taken = Rect { height: rows.min(rest.height), ..*rest };
    (rest.y, rest.height) = (rest.y + taken.height, rest.height - taken.height);
    taken
}

fn take_bottom(rest: &mut Rect, rows: u16) -> Rect {
    let rows = rows.min(rest.height);
    rest.height -= rows;
    Rect { y: rest.bottom(), height: rows, ..*rest }
}

impl Areas {
    pub(crate) fn new(screen: Rect, contents: Contents<'_>) -> Self {
        let from_height = |least: u16| u16::from(screen.height >= least);
        let mut rest = screen;
        let hints = take_bottom(&mut rest, from_height(8));
        let overlay = rest;
        let query = take_top(&mut rest, 1);
        let filters = take_top(&mut rest, from_height(6));
        let status = take_bottom(&mut rest, from_height(3));
        let alerts =
            take_top(&mut rest, if contents.has_firing_alerts { from_height(8) } else { 0 });
        let banner_rows = |text: &str| {
            (width_of(text) + 12).div_ceil(usize::from(screen.width.max(1))).min(3) as u16
        };
        let banner = take_top(&mut rest, contents.banner.map_or(0, banner_rows));

        let (caption_rows, chart_rows) = match contents.shows_statistics {
            true => (from_height(10), (rest.height / 2).clamp(1, 20)),
            false => (0, (screen.height / 12).min(4)),
        };
        let caption = take_top(&mut rest, caption_rows);
        let inset = |area: Rect| Rect {
            x: area.x + area.width.min(1),
            width: area.width.saturating_sub(2),
            ..area
        };
        let chart = inset(take_top(&mut rest, chart_rows));
        let axis_rows = if contents.shows_statistics { 2 } else { chart_rows.min(1) };
        let axis = inset(take_top(&mut rest, axis_rows));
        let detail_rows = contents
            .detail_rows
            .map_or(0, |rows| (rest.height - rest.height / 5).min(rows.min(999) as u16 + 1));
        let detail = take_bottom(&mut rest, detail_rows);
        Self {
            query,
            filters,
            alerts,
            banner,
            caption,
            chart,
            axis,
            body: rest,
            detail,
            status,
            hints,
            overlay,
        }
    }
}

/// Returns the bucket that a column of the chart shows. The buckets are stretched over the width.
pub(crate) fn bucket_of_column(column: u16, width: u16, buckets: usize) -> usize {
    (usize::from(column) * buckets / usize::from(width.max(1))).min(buckets.saturating_sub(1))
}
