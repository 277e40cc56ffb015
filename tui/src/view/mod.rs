//! Draws the state. Nothing here changes it.

mod bars;
mod chart;
mod detail;
mod help;
mod menu;
mod pen;
mod records;
mod sources;
mod theme;

use ratatui::Frame;

pub(crate) use self::theme::Theme;
use crate::app::{App, Focus, Mode};

pub(crate) fn draw(frame: &mut Frame<'_>, app: &App, theme: &Theme) {
    let areas = app.areas_within(frame.area());
    let buffer = frame.buffer_mut();
    let mut cursor = bars::draw_query(buffer, areas.query, app, theme);
    bars::draw_filters(buffer, areas.filters, app, theme);
    bars::draw_alerts(buffer, areas.alerts, app, theme);
    bars::draw_banner(buffer, areas.banner, app, theme);
    chart::draw(buffer, &areas, app, theme);
    match app.view.mode {
        Mode::Statistics => sources::draw(buffer, areas.body, app, theme),
        Mode::Records => records::draw(buffer, areas.body, app, theme),
    }
    cursor = bars::draw_status(buffer, areas.status, app, theme).or(cursor);
    help::draw_hints(buffer, areas.hints, app, theme);
    match &app.focus {
        Focus::Detail(detail) => detail::draw(buffer, areas.detail, app, detail, theme),
        Focus::Menu(menu) => cursor = menu::draw(buffer, areas.overlay, app, menu, theme),
        Focus::Help { scroll } => help::draw(buffer, areas.overlay, *scroll, theme),
        Focus::Query | Focus::Browse | Focus::Prompt(_) => {}
    }
    if let Some(cursor) = cursor {
        frame.set_cursor_position(cursor);
    }
}
