//! Prints columns of text.

use std::io::{self, IsTerminal, Write};

use oklog_common::visible::Visible;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// On a terminal, the widest columns of text are cut to fit, but to no fewer cells than this.
const MIN_CELLS: usize = 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Align {
    #[default]
    Left,
    Right,
}

struct Line {
    cells: Vec<String>,
    /// The line adds to the row above it, in the last column.
    is_note: bool,
}

/// A table for stdout, whose columns are each as wide on a terminal as their widest cell. Control
/// codes are escaped.
pub(crate) struct Table {
    aligns: Vec<Align>,
    lines: Vec<Line>,
}

impl Table {
    pub(crate) fn new(columns: impl IntoIterator<Item = (impl Into<String>, Align)>) -> Self {
        let (headings, aligns): (Vec<_>, _) = columns.into_iter().unzip();
        let mut table = Self { aligns, lines: Vec::new() };
        table.push(headings.into_iter().map(Into::into));
        table
    }

    /// Adds a row. Cells beyond the last column are left out.
    pub(crate) fn push(&mut self, cells: impl IntoIterator<Item = String>) {
        let cells = cells.into_iter().take(self.aligns.len());
        let cells = cells.map(|cell| Visible::line(&cell).to_string());
        self.lines.push(Line { cells: cells.collect(), is_note: false });
    }

    /// Adds a dimmed line below the previous row's last cell.
    pub(crate) fn push_note(&mut self, note: &str) {
        let blanks = std::iter::repeat_n(String::new(), self.aligns.len() - 1);
        self.push(blanks.chain([format!("  {}", note.replace('\t', " "))]));
        self.lines.last_mut().into_iter().for_each(|line| line.is_note = true);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.lines.len() == 1
    }

    /// Writes the table. On a terminal, it is cut to fit.
    pub(crate) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let size = rustix::termios::tcgetwinsize(io::stdout()).ok();
        self.write_within(size.map(|size| size.ws_col.into()).filter(|&cells| cells > 0), out)
    }

    fn write_within(&self, cells: Option<usize>, out: &mut impl Write) -> io::Result<()> {
        let width_of =
            |column: usize| self.lines.iter().map(|line| line.cells[column].width()).max();
        let mut widths =
            Vec::from_iter((0..self.aligns.len()).map(|column| width_of(column).unwrap_or(0)));
        let total = widths.iter().map(|width| width + 2).sum::<usize>().saturating_sub(2);
        for _ in cells.unwrap_or(total)..total {
            let texts =
                widths.iter_mut().zip(&self.aligns).filter(|(_, align)| **align == Align::Left);
            let widest = texts.map(|(width, _)| width).filter(|width| **width > MIN_CELLS).max();
            let Some(widest) = widest else { break };
            *widest -= 1;
        }
        let dims = io::stdout().is_terminal() && super::wants_colour();
        for line in &self.lines {
            // The formatter's own padding would count characters, not terminal cells.
            let pad = |((cell, &width), align): ((&String, &usize), &Align)| {
                let cell = cut(cell, width);
                let padding = " ".repeat(width.saturating_sub(cell.width()));
                if *align == Align::Left { cell + &padding } else { padding + &cell }
            };
            let padded = Vec::from_iter(line.cells.iter().zip(&widths).zip(&self.aligns).map(pad));
            let text = cut(padded.join("  ").trim_end(), cells.unwrap_or(usize::MAX));
            if line.is_note && dims {
                writeln!(out, "\x1b[2m{text}\x1b[0m")?;
            } else {
                writeln!(out, "{text}")?;
            }
        }
        Ok(())
    }
}

fn cut(text: &str, cells: usize) -> String {
    if text.width() <= cells {
        return text.to_owned();
    }
    let mut used = 0;
    let fits = |character: &char| {
        used += character.width().unwrap_or(0);
        used < cells
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

/// Writes a [`Table`] whose columns are all aligned to the left, and are never cut.
pub(crate) fn write_table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    out: &mut impl Write,
) -> io::Result<()> {
    let mut table = Table::new(headings.map(|heading| (heading, Align::Left)));
    rows.into_iter().for_each(|row| table.push(row));
    table.write_within(None, out)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_after_wide_and_combining_characters() {
        let rows = [["日本語", "wide"], ["cafe\u{301}", "combining"], ["a\tb", "escaped"]];
        let mut text = Vec::new();
        write_table(["NAME", "KIND"], rows.map(|row| row.map(str::to_owned)), &mut text).unwrap();
        assert_eq!(
            Vec::from_iter(str::from_utf8(&text).unwrap().lines()),
            ["NAME    KIND", "日本語  wide", "cafe\u{301}    combining", r"a\tb    escaped"]
        );
    }
}
