//! Styles. They use the terminal's own palette and background, so they suit light and dark alike.

use ratatui::style::{Color, Style};

#[derive(Clone, Copy, Debug)]
pub(crate) struct Theme {
    pub(super) faint: Style,
    pub(super) strong: Style,
    pub(super) accent: Style,
    pub(super) selected: Style,
    pub(super) found: Style,
    pub(super) error: Style,
    pub(super) warning: Style,
    pub(super) good: Style,
    pub(super) escape: Style,
    pub(super) bar: Style,
    pub(super) chosen_bar: Style,
}

impl Theme {
    pub(crate) fn new(has_colour: bool) -> Self {
        let plain = Style::new();
        let coloured =
            |color: Color, fallback: Style| if has_colour { plain.fg(color) } else { fallback };
        Self {
            faint: plain.dim(),
            strong: plain.bold(),
            accent: coloured(Color::Cyan, plain),
            selected: plain.reversed(),
            found: if has_colour {
                plain.black().on_light_yellow().not_dim()
            } else {
                plain.reversed()
            },
            error: coloured(Color::Red, plain).bold(),
            warning: coloured(Color::Yellow, plain).bold(),
            good: coloured(Color::Green, plain).bold(),
            escape: coloured(Color::Magenta, plain.underlined()),
            bar: coloured(Color::Cyan, plain.dim()),
            chosen_bar: coloured(Color::Magenta, plain).bold(),
        }
    }
}
