//! A substring filter for a batch in memory, which saves many live tails from each scanning it.

use oklog_common::entries::Entries;
use oklog_common::pattern::Need;

use super::{Cells, cell_of};

/// The text is hashed in pieces of about this size. A larger piece would set too many cells to rule
/// much out.
const PIECE_BYTES: usize = 256 << 10;

/// The cells of each piece of the text. No record spans two pieces.
#[derive(Debug)]
pub struct BatchFilter(Vec<Cells>);

impl BatchFilter {
    pub fn of(entries: &Entries) -> Self {
        let (mut pieces, mut start, mut end) = (Vec::new(), 0, 0);
        for entry in entries.iter() {
            end += entry.bytes.len() + 1;
            if end - start >= PIECE_BYTES || end == entries.text().len() {
                pieces.push(Cells::of(&entries.text()[start..end]));
                start = end;
            }
        }
        Self(pieces)
    }

    pub fn may_hold(&self, need: &Need) -> bool {
        self.0.iter().any(|cells| meets(cells, need))
    }
}

fn meets(cells: &Cells, need: &Need) -> bool {
    match need {
        Need::Window(window) => {
            let cell = cell_of(*window);
            cells.words[cell / 64] >> (cell % 64) & 1 == 1
        }
        Need::All(parts) => parts.iter().all(|part| meets(cells, part)),
        Need::Any(parts) => parts.iter().any(|part| meets(cells, part)),
    }
}
