//! Lays the screen out for the current state.

use ratatui::layout::Rect;

use super::{App, Focus, Mode};
use crate::layout::{Areas, Columns, Contents};

impl App {
    /// Returns the areas of the whole screen, at its last known size.
    pub(super) fn areas(&self) -> Areas {
        self.areas_within(self.size.into())
    }

    pub(crate) fn areas_within(&self, screen: Rect) -> Areas {
        let contents = Contents {
            shows_statistics: self.view.mode == Mode::Statistics,
            has_firing_alerts: !self.firing.is_empty(),
            banner: self.pattern_error.as_deref().or(self.banner.as_deref()),
            detail_rows: match &self.focus {
                Focus::Detail(detail) => Some(detail.rows.len()),
                _ => None,
            },
        };
        Areas::new(screen, contents)
    }

    /// Returns the columns for listing the current records in `area`.
    pub(crate) fn columns(&self, area: Rect) -> Columns {
        let pager = self.pager();
        Columns::new(area, &pager.records, pager.cursor, self.wraps)
    }
}
