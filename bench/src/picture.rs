//! Makes the README's picture: runs the demo in a pseudo-terminal, and draws two of its screens as
//! SVG.

use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use vt100::{Cell, Color, Screen};

use crate::process::built_binary;
use crate::terminal::Terminal;

const COLUMNS: u16 = 108;
const ROWS: u16 = 19;
const CELL_WIDTH: u32 = 8;
const CELL_HEIGHT: u32 = 17;
const MARGIN: u32 = 12;
const BACKGROUND: &str = "#15181e";
const FOREGROUND: &str = "#d8dee9";
const PALETTE: [&str; 8] =
    ["#15181e", "#f0717b", "#98c379", "#e9c46a", "#61afef", "#d18cf0", "#56b6c2", "#d8dee9"];
const SETTLE: Duration = Duration::from_millis(1500);

pub(crate) fn run(scratch: &Path) -> anyhow::Result<()> {
    let mut command = built_binary("oklog")?;
    command.args(["up", "--demo"]);
    for flag in ["--api", "--ingest.fast", "--ingest.durable", "--ingest.bulk"] {
        command.args([flag, "127.0.0.1:0"]);
    }
    let mut ui = Terminal::start(&command, COLUMNS, ROWS, scratch)?;
    let mut panels = Vec::new();
    for (keys, sign, is_shown) in [
        ("", "gateway", false),
        ("ERROR\x1b[B", "▲", true),
        ("\r", "cannot place", false),
        ("c", "reloaded", true),
    ] {
        ui.press_until(keys, |screen| screen.contains(sign))?;
        ui.watch_for(SETTLE);
        panels.extend(is_shown.then(|| panel(ui.screen())).transpose()?);
    }

    let (width, height) =
        (u32::from(COLUMNS) * CELL_WIDTH + 2 * MARGIN, u32::from(ROWS) * CELL_HEIGHT + 2 * MARGIN);
    let font = "font-family=\"'DejaVu Sans Mono',Menlo,Consolas,monospace\" font-size=\"13.2\"";
    println!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {}" {font}>"#,
        2 * height + MARGIN
    );
    for (top, panel) in [0, height + MARGIN].into_iter().zip(panels) {
        println!(
            r#"<rect y="{top}" width="{width}" height="{height}" rx="8" fill="{BACKGROUND}"/>"#
        );
        println!("<g transform=\"translate({MARGIN} {})\">\n{panel}</g>", top + MARGIN);
    }
    println!("</svg>");
    Ok(())
}

fn colour(colour: Color, default: &'static str) -> &'static str {
    if let Color::Idx(index) = colour { PALETTE[usize::from(index % 8)] } else { default }
}

/// Returns whether two cells can be drawn as one piece: a word, or a run of one block character.
fn belong_together(a: &&Cell, b: &&Cell) -> bool {
    let style =
        |cell: &Cell| (cell.fgcolor(), cell.bgcolor(), cell.bold(), cell.dim(), cell.inverse());
    let is_word = |cell: &Cell| cell.contents().starts_with(|c: char| c.is_ascii_graphic());
    style(a) == style(b) && (a.contents() == b.contents() || (is_word(a) && is_word(b)))
}

fn panel(screen: &Screen) -> anyhow::Result<String> {
    let mut svg = String::new();
    for row in 0..ROWS {
        let cells: Vec<_> = (0..COLUMNS).filter_map(|column| screen.cell(row, column)).collect();
        let (mut x, y) = (0, u32::from(row) * CELL_HEIGHT);
        for piece in cells.chunk_by(belong_together) {
            draw_piece(&mut svg, piece, x, y)?;
            x += piece.len() as u32 * CELL_WIDTH;
        }
        svg.push('\n');
    }
    Ok(svg)
}

fn draw_piece(svg: &mut String, piece: &[&Cell], x: u32, y: u32) -> std::fmt::Result {
    let (cell, width) = (piece[0], piece.len() as u32 * CELL_WIDTH);
    let colours = [colour(cell.fgcolor(), FOREGROUND), colour(cell.bgcolor(), BACKGROUND)];
    let [ink, paper] = if cell.inverse() { [colours[1], colours[0]] } else { colours };
    let mut block = |height: u32, fill: &str| {
        let top = y + CELL_HEIGHT - height;
        write!(
            svg,
            r#"<rect x="{x}" y="{top}" width="{width}" height="{height}" fill="{fill}" shape-rendering="crispEdges"/>"#
        )
    };
    if paper != BACKGROUND {
        block(CELL_HEIGHT, paper)?;
    }
    match cell.contents().chars().next() {
        None | Some(' ') => Ok(()),
        // Blocks are drawn as rectangles, because fonts leave seams between them.
        Some(bar @ '▁'..='█') => block((bar as u32 - '▁' as u32 + 1) * CELL_HEIGHT / 8, ink),
        Some(_) => {
            let text = piece
                .iter()
                .map(|cell| cell.contents())
                .collect::<String>()
                .replace('&', "&amp;")
                .replace('<', "&lt;");
            let weight = if cell.bold() {
                r#" font-weight="bold""#
            } else if cell.dim() {
                r#" opacity=".6""#
            } else {
                ""
            };
            write!(
                svg,
                r#"<text x="{x}" y="{}" textLength="{width}" fill="{ink}"{weight}>{text}</text>"#,
                y + 13
            )
        }
    }
}
