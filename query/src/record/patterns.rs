//! Remembers the patterns of the messages and lines that a reader has met in columns.

use foldhash::HashMap;

use super::row::{Buffer, Row, Span};
use crate::mask::mask_line;

/// An estimate of what an entry of a map costs beside its text.
pub(super) const ENTRY_BYTES: usize = 96;

/// Identifies what one wording does in one state of the lexer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StepId(pub u32);

impl StepId {
    pub(super) fn get(self) -> usize {
        self.0 as usize
    }
}

/// The patterns lie among a row's constants.
#[derive(Debug, Default)]
pub(super) struct KnownPatterns {
    /// The messages have `0` for each column's value.
    by_message: HashMap<Box<[u8]>, Span>,
    by_steps: HashMap<Box<[StepId]>, Span>,
    pub memory_bytes: usize,
    steps: Vec<StepId>,
}

fn store_pattern(text: &[u8], row: &mut Row) -> Span {
    let mut pattern = Vec::new();
    mask_line(text, &mut pattern);
    row.store(Buffer::Constants, &pattern)
}

impl KnownPatterns {
    pub(super) fn of_message(&mut self, message: Span, row: &mut Row) -> Span {
        self.by_message.get(row.text(message)).copied().unwrap_or_else(|| {
            let message = Box::<[u8]>::from(row.text(message));
            let pattern = store_pattern(&message, row);
            self.memory_bytes += ENTRY_BYTES + message.len();
            self.by_message.insert(message, pattern);
            pattern
        })
    }

    /// Returns the pattern of the line with these steps, if all of them are known. `outline` writes
    /// the line with `0` for each value.
    pub(super) fn of_line(
        &mut self,
        steps: impl Iterator<Item = Option<StepId>>,
        outline: impl FnOnce(&mut Vec<u8>),
        row: &mut Row,
    ) -> Option<Span> {
        self.steps.clear();
        for step in steps {
            self.steps.push(step?);
        }
        Some(self.by_steps.get(&self.steps[..]).copied().unwrap_or_else(|| {
            let mut text = Vec::new();
            outline(&mut text);
            let pattern = store_pattern(&text, row);
            self.memory_bytes += ENTRY_BYTES + size_of_val(&self.steps[..]);
            self.by_steps.insert(self.steps[..].into(), pattern);
            pattern
        }))
    }
}
