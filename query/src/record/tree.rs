//! Reads records' fields from a block of columns, without rebuilding their lines.

use oklog_common::file_format::FileError;
use oklog_segment::{Edge, Hop, NodeIndex, Paths};

use super::keys::{Role, Uses};
use super::reader::{RecordReader, SourceFields};
use super::row::Row;
use super::shortcuts::{Shortcut, shortcuts};
use super::steps::{Action, Sequel, StateId, StepId};
use crate::mask::mask_line;
use crate::text::{Alphabet, Syntax};

/// What stands for a value in the text from which a pattern is made.
const ANY_VALUE: &[u8] = b"0";

/// What a block's columns show about one record.
pub enum TreeOutcome<'a> {
    Passes(&'a mut Row),
    Fails,
    /// The record must be read from its text.
    Unsure,
}

/// The step that an edge led to when it was last taken, which it nearly always leads to again.
#[derive(Clone, Copy)]
struct LastStep {
    from: StateId,
    step: StepId,
    next: StateId,
    has_actions: bool,
}

/// A value that is being put together from wordings and columns.
#[derive(Default)]
struct Pieces {
    /// The value's uses and syntax, while it is open.
    open: Option<(Uses, Syntax)>,
    /// Whether anything needs the value itself, and not only its presence or its pattern.
    reads_columns: bool,
    is_message: bool,
    written: Vec<u8>,
    /// The same with [`ANY_VALUE`] for each column's value.
    outline: Vec<u8>,
}

impl Pieces {
    #[inline]
    fn start(&mut self, uses: Uses, syntax: Syntax, row: &Row) {
        self.open = Some((uses, syntax));
        self.reads_columns =
            uses.role == Some(Role::Level) || uses.slots().any(|slot| !row.is_muted(slot));
        self.is_message = uses.role > Some(Role::Level);
        self.written.clear();
        self.outline.clear();
    }

    #[inline]
    fn add_wording(&mut self, wording: &[u8]) {
        if self.reads_columns && !wording.is_empty() {
            self.written.extend_from_slice(wording);
        }
        if self.is_message {
            self.outline.extend_from_slice(wording);
        }
    }
}

/// One walk through one block.
struct Walk<'a, 'b> {
    reader: &'a mut RecordReader,
    paths: &'a mut Paths<'b>,
    last_steps: Vec<Option<LastStep>>,
    /// What follows the wordings that lead to each node.
    sequels: Vec<Sequel>,
    shortcuts: Vec<Shortcut>,
    pieces: Pieces,
    /// The current line's steps and edges, if its pattern is wanted.
    line_steps: Vec<StepId>,
    line_edges: Vec<Edge>,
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
        paths: &mut Paths<'_>,
        mut source_of: impl FnMut(u32) -> Option<&'s SourceFields>,
        mut take: impl FnMut(u32, TreeOutcome<'_>),
    ) -> Result<(), FileError> {
        self.steps.start_block(self.keys.drop_unwanted(&mut self.row));
        let sequel_of = |node| match paths.alphabet(node) {
            _ if node == NodeIndex::ROOT => Sequel::LineEnd,
            Some(bytes) => Sequel::Value(Alphabet::new(|byte| bytes.contains(byte))),
            None => Sequel::Wording,
        };
        let sequels = Vec::from_iter(paths.nodes().map(sequel_of));
        let shortcuts = shortcuts(paths, &sequels, &mut self.steps, &mut self.keys, &mut self.row);
        paths.start(|node| shortcuts[node.get()].to)?;
        let mut walk = Walk {
            reader: self,
            last_steps: vec![None; paths.edge_count()],
            sequels,
            shortcuts,
            paths,
            pieces: Pieces::default(),
            line_steps: Vec::new(),
            line_edges: Vec::new(),
        };
        for position in 0..walk.paths.records() {
            let (source, lines) = (source_of(position), walk.paths.lines_of(position));
            let is_readable = lines == 1 && !walk.reader.steps.is_full();
            let is_sure = match source {
                Some(source) if is_readable => walk.read_line(source)?,
                _ => (0..lines)
                    .try_for_each(|_| walk.paths.skip_line(NodeIndex::ROOT))
                    .map(|()| false)?,
            };
            match source {
                None => {}
                Some(_) if !is_sure => take(position, TreeOutcome::Unsure),
                Some(_) if walk.reader.finish_record() => {
                    take(position, TreeOutcome::Passes(&mut walk.reader.row));
                }
                Some(_) => take(position, TreeOutcome::Fails),
            }
        }
        Ok(())
    }
}

impl Walk<'_, '_> {
    /// Fills the row from the next line. Returns false if the line must be read from its text.
    #[inline]
    fn read_line(&mut self, source: &SourceFields) -> Result<bool, FileError> {
        self.reader.start_record(source);
        self.line_steps.clear();
        self.line_edges.clear();
        let wants_pattern = self.reader.keys.wants_pattern;
        let (mut hop, mut state) = (self.paths.leave(NodeIndex::ROOT)?, StateId::default());
        loop {
            let step = match self.last_steps[hop.edge.get()] {
                Some(last) if last.from == state => last,
                _ => self.find_step(state, hop),
            };
            if wants_pattern {
                self.line_steps.push(step.step);
                self.line_edges.push(hop.edge);
            }
            if step.has_actions && !self.act(step.step, hop)? {
                if hop.to != NodeIndex::ROOT {
                    self.paths.skip_line(hop.to)?;
                }
                return Ok(false);
            }
            if hop.to == NodeIndex::ROOT {
                break;
            }
            (hop, state) = (self.paths.leave(hop.to)?, step.next);
        }
        Ok(!wants_pattern || self.add_pattern())
    }

    #[cold]
    fn find_step(&mut self, from: StateId, hop: Hop) -> LastStep {
        let RecordReader { steps, keys, row, .. } = self.reader;
        let (wording, target) = (self.paths.wording(hop.edge), self.paths.target(hop.edge).get());
        let step = steps.find(from, wording, self.sequels[target], keys, row);
        let found = &steps.all[step.0 as usize];
        let has_actions = !found.actions.is_empty();
        *self.last_steps[hop.edge.get()].insert(LastStep {
            from,
            step,
            next: self.shortcuts[target].state.unwrap_or(found.next),
            has_actions,
        })
    }

    /// Takes a step's actions, and adds the value that follows it to the open field. Returns false
    /// if the line must be read from its text.
    #[inline]
    fn act(&mut self, step: StepId, hop: Hop) -> Result<bool, FileError> {
        let (RecordReader { steps, row, message, .. }, pieces) =
            (&mut *self.reader, &mut self.pieces);
        let mut is_open = false;
        for action in &steps.all[step.0 as usize].actions {
            match action {
                Action::Set(slot, value) => row.set(*slot, value),
                Action::Message(role, value) => {
                    message.offer_decoded(*role, |text| text.extend_from_slice(value))
                }
                Action::LevelField(level) => _ = row.level_field.get_or_insert(*level),
                Action::LevelWord(level) => _ = row.level_word.get_or_insert(*level),
                Action::Unlisted => row.has_unlisted = true,
                Action::Open(uses, syntax, start) => {
                    pieces.start(*uses, *syntax, row);
                    pieces.add_wording(start);
                    is_open = true;
                }
                Action::Extend => {
                    pieces.add_wording(self.paths.wording(hop.edge));
                    is_open = true;
                }
                Action::Close(end) => {
                    pieces.add_wording(end);
                    let Some((uses, syntax)) = pieces.open.take() else { continue };
                    row.put(uses, syntax, &pieces.written);
                    if let Some(role) = uses.role.filter(|_| pieces.is_message) {
                        message.offer(role, syntax, &pieces.outline);
                    }
                }
                Action::UnsureOfLevel if row.level_field.or(row.level_word).is_some() => {}
                Action::Unsure | Action::UnsureOfLevel => return Ok(false),
            }
        }
        if is_open && matches!(self.sequels[hop.to.get()], Sequel::Value(_)) {
            if pieces.reads_columns {
                pieces.written.extend_from_slice(self.paths.value(hop.to)?);
            }
            if pieces.is_message {
                pieces.outline.extend_from_slice(ANY_VALUE);
            }
        }
        Ok(true)
    }

    /// Returns false if the pattern needs wordings that the line has passed by.
    fn add_pattern(&mut self) -> bool {
        let RecordReader { steps, row, message, derived, pattern, buffer, .. } = self.reader;
        let Some(slot) = derived.pattern else { return true };
        let takes_shortcut =
            |&edge: &Edge| self.shortcuts[self.paths.target(edge).get()].state.is_some();
        if message.role.is_none() && self.line_edges.iter().any(takes_shortcut) {
            return false;
        }
        let known = match message.role {
            Some(_) => steps.message_patterns.get(&message.text[..]),
            None => steps.line_patterns.get(&self.line_steps[..]),
        };
        if let Some(known) = known {
            row.set(slot, known);
            return true;
        }
        if message.role.is_some() {
            mask_line(&message.text, pattern);
            steps.message_patterns.insert(message.text[..].into(), pattern[..].into());
            steps.note_entry(message.text.len() + pattern.len());
        } else {
            buffer.clear();
            for &edge in &self.line_edges {
                buffer.extend_from_slice(self.paths.wording(edge));
                if matches!(self.sequels[self.paths.target(edge).get()], Sequel::Value(_)) {
                    buffer.extend_from_slice(ANY_VALUE);
                }
            }
            mask_line(buffer, pattern);
            steps.line_patterns.insert(self.line_steps[..].into(), pattern[..].into());
            steps.note_entry(size_of_val(&self.line_steps[..]) + pattern.len());
        }
        row.set(slot, pattern);
        true
    }
}
