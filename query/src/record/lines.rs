//! Finds the fields of all lines of a block of columns, one node of its tree at a time.
//!
//! The lines at one node nearly always do the same thing, and none waits for another. That is much
//! faster than following each line to its end.

use oklog_common::codec::Malformed;
use oklog_common::file_format::FileError;
use oklog_segment::{ColumnValues, Edge, NodeIndex, Tree};

use super::keys::{Keys, Role, Uses, level_of};
use super::patterns::StepId;
use super::row::{Buffer, Row, Span};
use super::shortcuts::{Shortcut, shortcuts};
use super::steps::{Action, Closing, Sequel, StateId, Steps};
use crate::condition::Slot;
use crate::level::Level;
use crate::text::Alphabet;

const MISCOUNTED: Malformed = Malformed("a block's columns do not agree on its lines");
/// A value is copied each time that it grows, so a longer one is left to be read from its text.
const MAX_JOINED_BYTES: usize = 4 << 10;
/// The lines that come after a block's values have taken this much are read from their text.
const MAX_BLOCK_BYTES: usize = 8 << 20;

/// A position in one of the lists that all lines share. The default, 0, is no item.
#[derive(Clone, Copy, Debug, Default)]
struct Link(u32);

/// One field of one line.
#[derive(Clone, Copy, Debug)]
struct Found {
    slot: Slot,
    value: Span,
    next: Link,
}

/// One step of one line.
#[derive(Clone, Copy, Debug)]
pub(super) struct Taken {
    pub step: StepId,
    pub edge: Edge,
    previous: Link,
}

/// What has been found of one line.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Line {
    state: StateId,
    /// The line must be read from its text.
    pub is_unsure: bool,
    /// A value may hold a level word that comes before `level_word`.
    pub is_unsure_of_level: bool,
    pub has_unlisted: bool,
    pub level_field: Option<Level>,
    pub level_word: Option<Level>,
    /// The role of the line's message, if it has one, and the message's pattern.
    pub message_role: Option<Role>,
    pub pattern: Span,
    /// The open value so far, and the same with `0` for each column's value.
    written: Span,
    outline: Span,
    first_found: Link,
    last_found: Link,
    last_taken: Link,
}

/// The findings for one block. The buffers are kept for the next.
#[derive(Debug, Default)]
pub(super) struct Lines {
    pub all: Vec<Line>,
    found: Vec<Found>,
    taken: Vec<Taken>,
    /// What follows the wordings that lead to each node.
    pub sequels: Vec<Sequel>,
    pub shortcuts: Vec<Shortcut>,
}

/// What the lines that take one edge in one state do.
#[derive(Clone, Copy)]
struct Move {
    from: StateId,
    step: StepId,
    edge: Edge,
    to: NodeIndex,
    next: StateId,
    /// The value at `to` is part of a wanted value, and of a message.
    reads_value: bool,
    extends_message: bool,
}

/// What a reader has learnt, and where the values go.
pub(super) struct Lexicon<'a> {
    pub steps: &'a mut Steps,
    pub keys: &'a mut Keys,
    pub row: &'a mut Row,
}

impl Lines {
    /// Replaces the findings with those for `tree`.
    pub(super) fn find(
        &mut self,
        tree: &mut Tree<'_>,
        lexicon: &mut Lexicon<'_>,
    ) -> Result<(), FileError> {
        let sequel_of = |node| match tree.alphabet(node) {
            _ if node == NodeIndex::ROOT => Sequel::LineEnd,
            Some(bytes) => Sequel::Value(Alphabet::new(|byte| bytes.contains(byte))),
            None => Sequel::Wording,
        };
        self.sequels = tree.nodes().map(sequel_of).collect();
        self.shortcuts = shortcuts(tree, &self.sequels, lexicon.steps, lexicon.keys, lexicon.row);
        self.all.clear();
        self.all.resize(tree.lines_at(NodeIndex::ROOT), Line::default());
        self.found.clear();
        self.taken.clear();
        lexicon.row.buffer(Buffer::Block).clear();

        let mut arrivals = vec![Vec::new(); self.sequels.len()];
        arrivals[0]
            .extend((0..self.all.len() as u32).map(|line| Arrival { line, reads_value: false }));
        let (mut choices, mut column) = (Vec::new(), ColumnValues::default());
        for node in tree.nodes() {
            if self.shortcuts[node.get()].to != node {
                continue;
            }
            let own = std::mem::take(&mut arrivals[node.get()]);
            if own.len() != tree.lines_at(node) {
                return Err(MISCOUNTED.into());
            }
            if own.iter().any(|arrival| arrival.reads_value) {
                tree.read_values(node, &mut column)?;
                self.add_values(&own, &column, lexicon.row);
            }
            tree.read_choices(node, &mut choices)?;
            self.leave(tree, node, &own, &choices, &mut arrivals, lexicon);
        }
        Ok(())
    }

    /// Adds a node's values to the open values of its lines.
    fn add_values(&mut self, arrivals: &[Arrival], column: &ColumnValues, row: &mut Row) {
        let all = row.store(Buffer::Block, column.text());
        for (rank, arrival) in arrivals.iter().enumerate().filter(|(_, own)| own.reads_value) {
            let line = &mut self.all[arrival.line as usize];
            line.written =
                join(line.written, all.part(column.range_of(rank)), row, &mut line.is_unsure);
        }
    }

    /// Moves a node's lines along their edges.
    fn leave(
        &mut self,
        tree: &Tree<'_>,
        node: NodeIndex,
        own: &[Arrival],
        choices: &[u64],
        arrivals: &mut [Vec<Arrival>],
        lexicon: &mut Lexicon<'_>,
    ) {
        let edges = Vec::from_iter(tree.edges(node));
        let mut moves: Vec<Option<Move>> = vec![None; edges.len()];
        for &edge in &edges {
            let to = self.shortcuts[tree.target(edge).get()].to;
            arrivals[to.get()].reserve(if to == NodeIndex::ROOT { 0 } else { tree.lines_at(to) });
        }
        for (&Arrival { line: index, .. }, &choice) in own.iter().zip(choices) {
            let state = self.all[index as usize].state;
            let known = match &mut moves[choice as usize] {
                Some(known) if known.from == state => known,
                other => other.insert(self.move_of(tree, edges[choice as usize], state, lexicon)),
            };
            self.act(index as usize, known, lexicon);
            if known.to != NodeIndex::ROOT {
                arrivals[known.to.get()]
                    .push(Arrival { line: index, reads_value: known.reads_value });
            }
        }
    }

    #[cold]
    fn move_of(
        &self,
        tree: &Tree<'_>,
        edge: Edge,
        from: StateId,
        lexicon: &mut Lexicon<'_>,
    ) -> Move {
        let (Lexicon { steps, keys, row }, target) = (lexicon, tree.target(edge).get());
        let step = steps.find(from, tree.wording(edge), self.sequels[target], keys, row);
        let (found, Shortcut { to, state }) = (steps.get(step), self.shortcuts[target]);
        let open = found.open.filter(|_| matches!(self.sequels[target], Sequel::Value(_)));
        let needs_text = |uses: Uses| {
            uses.role == Some(Role::Level) || uses.slots().any(|slot| !row.is_muted(slot))
        };
        Move {
            from,
            step,
            edge,
            to,
            next: state.unwrap_or(found.next),
            reads_value: open.is_some_and(needs_text),
            extends_message: open.is_some_and(|uses| uses.role > Some(Role::Level)),
        }
    }

    #[inline]
    fn act(&mut self, index: usize, known: &Move, Lexicon { steps, keys, row }: &mut Lexicon<'_>) {
        let (line, found) = (&mut self.all[index], &mut self.found);
        line.state = known.next;
        if keys.wants_pattern && line.message_role.is_none() {
            self.taken.push(Taken {
                step: known.step,
                edge: known.edge,
                previous: line.last_taken,
            });
            line.last_taken = Link(self.taken.len() as u32);
        }
        for action in &steps.all[known.step.get()].actions {
            match *action {
                Action::Set(slot, value) => line.add(slot, value, found),
                Action::Message(role, pattern) => line.offer(role, pattern),
                Action::LevelField(level) => _ = line.level_field.get_or_insert(level),
                Action::LevelWord(level) => _ = line.level_word.get_or_insert(level),
                Action::Unlisted => line.has_unlisted = true,
                Action::Open(start) => (line.written, line.outline) = (start, start),
                Action::Extend { text, is_message } => line.extend(text, is_message, row),
                Action::Close(ref closing) => {
                    let Closing { ref slots, syntax, role } = **closing;
                    let value = row.decoded(line.written, syntax);
                    slots.iter().for_each(|&slot| line.add(slot, value, found));
                    match role {
                        Some(Role::Level) => {
                            line.level_field = line
                                .level_field
                                .or_else(|| level_of(syntax, row.text(line.written)));
                        }
                        Some(role) if role.takes_as_message(syntax, row.text(line.outline)) => {
                            let message = row.decoded(line.outline, syntax);
                            line.offer(role, steps.patterns.of_message(message, row));
                        }
                        _ => {}
                    }
                }
                Action::Unsure => line.is_unsure = true,
                Action::UnsureOfLevel => line.is_unsure_of_level |= line.level_word.is_none(),
            }
        }
        if known.extends_message {
            line.outline = join(line.outline, Span::ANY_VALUE, row, &mut line.is_unsure);
        }
    }

    /// Gives the line's fields to the row.
    #[inline]
    pub(super) fn fill(&self, line: &Line, row: &mut Row) {
        let mut link = line.first_found;
        while let Some(found) = self.found.get((link.0 as usize).wrapping_sub(1)) {
            row.set_span(found.slot, found.value);
            link = found.next;
        }
    }

    /// Returns the steps of a line without a message, from its last to its first.
    pub(super) fn steps_of(&self, line: &Line) -> impl Iterator<Item = Taken> {
        let at = |link: Link| self.taken.get((link.0 as usize).wrapping_sub(1)).copied();
        std::iter::successors(at(line.last_taken), move |taken| at(taken.previous))
    }
}

/// A line that has reached a node.
#[derive(Clone, Copy, Debug)]
struct Arrival {
    line: u32,
    reads_value: bool,
}

impl Line {
    #[inline]
    fn add(&mut self, slot: Slot, value: Span, found: &mut Vec<Found>) {
        found.push(Found { slot, value, next: Link::default() });
        let link = Link(found.len() as u32);
        match found.get_mut((self.last_found.0 as usize).wrapping_sub(1)) {
            Some(last) => last.next = link,
            None => self.first_found = link,
        }
        self.last_found = link;
    }

    #[inline]
    fn offer(&mut self, role: Role, pattern: Span) {
        if self.message_role < Some(role) {
            (self.message_role, self.pattern) = (Some(role), pattern);
        }
    }

    #[inline]
    fn extend(&mut self, text: Span, is_message: bool, row: &mut Row) {
        self.written = join(self.written, text, row, &mut self.is_unsure);
        if is_message {
            self.outline = join(self.outline, text, row, &mut self.is_unsure);
        }
    }
}

/// Returns the text of `start` followed by that of `end`, or sets `is_unsure` if that is too much.
#[inline]
fn join(start: Span, end: Span, row: &mut Row, is_unsure: &mut bool) -> Span {
    if start.len() == 0 {
        end
    } else if start.len() + end.len() > MAX_JOINED_BYTES
        || row.buffer(Buffer::Block).len() > MAX_BLOCK_BYTES
    {
        *is_unsure = true;
        Span::default()
    } else {
        row.joined(start, end)
    }
}
