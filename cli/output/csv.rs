//! Writes CSV in which a spreadsheet takes log text for text.

use std::io::{self, IsTerminal};

use oklog_common::visible::Visible;

/// Writes rows of CSV for stdout.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Csv {
    is_for_terminal: bool,
}

impl Csv {
    pub(crate) fn new() -> Self {
        Self { is_for_terminal: io::stdout().is_terminal() }
    }

    pub(crate) fn write_row(self, cells: impl IntoIterator<Item: AsRef<str>>, out: &mut Vec<u8>) {
        let start = out.len();
        for (index, cell) in cells.into_iter().enumerate() {
            out.extend((index > 0).then_some(b','));
            match self.is_for_terminal {
                true => write_cell(&Visible::line(cell.as_ref()).to_string(), out),
                false => write_cell(cell.as_ref(), out),
            }
        }
        // Readers skip an empty line, so a row of one empty cell needs quotes.
        out.extend(if out.len() == start { &b"\"\"\n"[..] } else { b"\n" });
    }
}

fn write_cell(cell: &str, out: &mut Vec<u8>) {
    let is_number = cell.parse::<f64>().is_ok_and(f64::is_finite) && !cell.starts_with('+');
    let is_formula = !is_number
        && (cell.trim_start().starts_with(['=', '+', '-', '@']) || cell.starts_with(['\t', '\r']));
    // Some spreadsheets split at semicolons and tabs, where a formula could then start.
    let quote = if cell.contains([',', '"', '\n', '\r', ';', '\t']) { "\"" } else { "" };
    let parts = [quote, if is_formula { "'" } else { "" }, &cell.replace('"', "\"\""), quote];
    out.extend(parts.concat().bytes());
}
