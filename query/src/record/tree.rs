//! Reads records' fields from a block of columns, without rebuilding their lines.

use oklog_common::file_format::FileError;
use oklog_segment::Tree;

use super::lines::{Lexicon, Line};
use super::reader::{RecordReader, SourceFields};
use super::row::{Row, Span};
use super::steps::Sequel;

/// What a block's columns show about one record.
pub enum TreeOutcome<'a> {
    Passes(&'a mut Row),
    Fails,
    /// The record must be read from its text.
    Unsure,
}

impl RecordReader {
    /// Whether [`Self::read_tree`] can find the fields. Regexes need the text.
    pub fn can_read_trees(&self) -> bool {
        self.plan.extractions.is_empty()
    }

    /// Reads the records for which `source_of` gives a source, and passes each with its position to
    /// `take`, in order.
    pub fn read_tree<'s>(
        &mut self,
        tree: &mut Tree<'_>,
        mut source_of: impl FnMut(u32) -> Option<&'s SourceFields>,
        mut take: impl FnMut(u32, TreeOutcome<'_>),
    ) -> Result<(), FileError> {
        let Self { steps, keys, row, lines, .. } = self;
        steps.start_block(keys.drop_unwanted(row), row);
        lines.find(tree, &mut Lexicon { steps, keys, row })?;
        for position in 0..tree.records() {
            let Some(source) = source_of(position) else { continue };
            let line = tree.only_line_of(position);
            if !line.is_some_and(|line| self.read_line(tree, line, source)) {
                take(position, TreeOutcome::Unsure);
            } else if self.finish_record() {
                take(position, TreeOutcome::Passes(&mut self.row));
            } else {
                take(position, TreeOutcome::Fails);
            }
        }
        Ok(())
    }

    /// Fills the row from a line's findings. Returns false if the line must be read from its text.
    #[inline]
    fn read_line(&mut self, tree: &Tree<'_>, index: usize, source: &SourceFields) -> bool {
        self.start_record(source);
        let (line, row) = (&self.lines.all[index], &mut self.row);
        row.level_field = row.level_field.or(line.level_field);
        (row.level_word, row.has_unlisted) = (line.level_word, line.has_unlisted);
        if line.is_unsure || (line.is_unsure_of_level && row.level_field.is_none()) {
            return false;
        }
        self.lines.fill(line, row);
        let Some(slot) = self.derived.pattern else { return true };
        let pattern = match line.message_role {
            Some(_) => Some(line.pattern),
            None => self.pattern_of_whole(tree, *line),
        };
        pattern.map(|pattern| self.row.set_span(slot, pattern)).is_some()
    }

    /// Returns the pattern of a line without a message, unless it has passed some wordings by.
    fn pattern_of_whole(&mut self, tree: &Tree<'_>, line: Line) -> Option<Span> {
        let Self { steps, row, lines, .. } = self;
        let target = |edge| tree.target(edge).get();
        let outline = |text: &mut Vec<u8>| {
            for taken in Vec::from_iter(lines.steps_of(&line)).into_iter().rev() {
                text.extend_from_slice(tree.wording(taken.edge));
                text.extend(
                    matches!(lines.sequels[target(taken.edge)], Sequel::Value(_)).then_some(b'0'),
                );
            }
        };
        let step_ids = lines
            .steps_of(&line)
            .map(|taken| lines.shortcuts[target(taken.edge)].state.is_none().then_some(taken.step));
        steps.patterns.of_line(step_ids, outline, row)
    }
}
