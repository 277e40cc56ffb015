//! Where each part of the screen lies. On a small one, the parts that matter least go first.

use ratatui::layout::Rect;

use crate::app::{App, Focus, Mode};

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
    pub(crate) fn of(app: &App) -> Self {
        Self::within(app, Rect::new(0, 0, app.size.width, app.size.height))
    }

    pub(super) fn within(app: &App, screen: Rect) -> Self {
        let from_height = |least: u16| u16::from(screen.height >= least);
        let mut rest = screen;
        let hints = take_bottom(&mut rest, from_height(8));
        let overlay = rest;
        let query = take_top(&mut rest, 1);
        let filters = take_top(&mut rest, from_height(6));
        let status = take_bottom(&mut rest, from_height(3));
        let alerts = take_top(&mut rest, if app.firing.is_empty() { 0 } else { from_height(8) });
        let banner_rows = |text: &String| {
            (crate::text::width_of(text) + 12).div_ceil(usize::from(screen.width.max(1))).min(3)
                as u16
        };
        let banner = take_top(
            &mut rest,
            app.pattern_error.as_ref().or(app.banner.as_ref()).map_or(0, banner_rows),
        );

        let (caption_rows, chart_rows) = match app.view.mode {
            Mode::Statistics => (from_height(10), (rest.height / 2).clamp(1, 20)),
            Mode::Records => (0, (screen.height / 12).min(4)),
        };
        let caption = take_top(&mut rest, caption_rows);
        let inset = |area: Rect| Rect {
            x: area.x + area.width.min(1),
            width: area.width.saturating_sub(2),
            ..area
        };
        let chart = inset(take_top(&mut rest, chart_rows));
        let axis_rows = if app.view.mode == Mode::Statistics { 2 } else { chart_rows.min(1) };
        let axis = inset(take_top(&mut rest, axis_rows));
        let detail_rows = match &app.focus {
            Focus::Detail(detail) => {
                (rest.height - rest.height / 5).min(detail.rows.len().min(999) as u16 + 1)
            }
            _ => 0,
        };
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
