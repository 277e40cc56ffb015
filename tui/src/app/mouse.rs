//! What the mouse does: drag on the timeline to zoom, click a record, scroll.

use crossterm::event::{MouseButton, MouseEvent, MouseEventKind};
use ratatui::layout::Position;

use super::{App, Focus, Mode};
use crate::layout::{Areas, bucket_of_column};

const WHEEL_ROWS: isize = 3;

impl App {
    pub(super) fn point(&mut self, event: MouseEvent) {
        let (areas, at) = (self.areas(), Position::new(event.column, event.row));
        let buckets = self.timeline.histogram().map_or(0, |histogram| histogram.counts.len());
        let bucket =
            bucket_of_column(at.x.saturating_sub(areas.chart.x), areas.chart.width, buckets);
        let is_on_timeline = areas.chart.union(areas.axis).contains(at);
        match (event.kind, &mut self.focus) {
            (MouseEventKind::ScrollUp | MouseEventKind::ScrollDown, focus) => {
                let rows =
                    if event.kind == MouseEventKind::ScrollUp { -WHEEL_ROWS } else { WHEEL_ROWS };
                match focus {
                    Focus::Detail(detail) => detail.move_by(rows),
                    Focus::Menu(menu) => menu.move_by(rows.signum()),
                    Focus::Query | Focus::Browse if self.view.mode == Mode::Records => {
                        self.scroll(rows)
                    }
                    _ => {}
                }
            }
            (MouseEventKind::Down(MouseButton::Left), Focus::Query | Focus::Browse) => {
                if areas.query.contains(at) {
                    return self.enter_query();
                }
                self.leave_query();
                self.timeline.drop_anchor();
                if is_on_timeline {
                    self.timeline.select(bucket, false);
                    self.click_timeline();
                } else if areas.body.contains(at) && self.view.mode == Mode::Records {
                    self.click_record(areas, at);
                }
                self.is_dragging = is_on_timeline;
            }
            (MouseEventKind::Drag(MouseButton::Left), _) if self.is_dragging => {
                self.timeline.select(bucket, true)
            }
            (MouseEventKind::Up(MouseButton::Left), _)
                if std::mem::take(&mut self.is_dragging) && self.timeline.is_extended() =>
            {
                self.zoom_in(None);
            }
            _ => {}
        }
    }

    fn click_timeline(&mut self) {
        if let (Mode::Records, Some(span)) = (self.view.mode, self.timeline.selected_span()) {
            self.go_to_time(span.from.max(self.query.range.first.time()));
        }
    }

    /// Moves the cursor to the clicked record, or opens the record if the cursor is already on it.
    fn click_record(&mut self, areas: Areas, at: Position) {
        let (columns, pager) = (self.columns(areas.body), self.pager());
        let mut row = usize::from(areas.body.y);
        let clicked = columns.visible(&pager.records, pager.bottom).find(|&index| {
            row += columns.height(&pager.records[index]);
            row > usize::from(at.y)
        });
        match clicked {
            Some(index) if index == pager.cursor => self.open_detail(),
            Some(index) => self.scroll(index as isize - pager.cursor as isize),
            None => {}
        }
    }
}
