//! Prints columns of text.

use std::io::{self, Write};

use oklog_common::visible::Visible;
use unicode_width::UnicodeWidthStr;

/// Writes a table whose columns are each as wide on a terminal as their widest cell.
/// Control codes are escaped.
pub(crate) fn write_table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
    out: &mut impl Write,
) -> io::Result<()> {
    let rows = [headings.map(str::to_owned)].into_iter().chain(rows);
    let rows: Vec<_> = rows.map(|row| row.map(|cell| Visible::line(&cell).to_string())).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].width()).max().unwrap_or(0));
    for row in &rows {
        // The formatter's own padding would count characters, not terminal cells.
        let pad =
            |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width - cell.width());
        let padded: Vec<_> = row.iter().zip(widths).map(pad).collect();
        writeln!(out, "{}", padded.join("  ").trim_end())?;
    }
    Ok(())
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
