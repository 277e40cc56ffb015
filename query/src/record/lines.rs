//! Finds the fields of all lines of a block of columns, one node of its tree at a time.
//!
//! The lines at one node nearly always do the same thing, and none waits for another. That is much
//! faster than following each line to its end.

use foldhash::HashMap;
use oklog_common::codec::Malformed;
use oklog_common::file_format::FileError;
use oklog_segment::{ColumnValues, Edge, NodeIndex, Tree};

use super::keys::{Keys, Role, Uses, level_of};
use super::patterns::{KnownPatterns, StepId};
use super::row::{Buffer, Row, Span};
use super::shortcuts::{Shortcut, shortcuts};
use super::steps::{Action, Closing, Sequel, StateId, Steps};
use crate::condition::Slot;
use crate::level::Level;
use crate::text::{Alphabet, Syntax};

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
    /// The value at the line's node is part of a wanted value.
    reads_value: bool,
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

        let mut arrivals = vec![Arrivals::default(); self.sequels.len()];
        arrivals[0].lines.extend(0..self.all.len() as u32);
        let (mut choices, mut column) = (Vec::new(), ColumnValues::default());
        for node in tree.nodes() {
            if self.shortcuts[node.get()].to != node {
                continue;
            }
            let Arrivals { lines, reads_values, states } =
                std::mem::take(&mut arrivals[node.get()]);
            if lines.len() != tree.lines_at(node) {
                return Err(MISCOUNTED.into());
            }
            if reads_values {
                tree.read_values(node, &mut column)?;
                self.add_values(&lines, &column, lexicon.row);
            }
            let edges = Vec::from_iter(tree.edges(node));
            if let ([edge], 0 | 1) = (&edges[..], states.len()) {
                let only =
                    self.move_of(tree, *edge, states.first().copied().unwrap_or_default(), lexicon);
                self.act(&only, &lines, lexicon);
                arrivals[only.to.get()].note(&only).lines = lines;
                continue;
            }
            tree.read_choices(node, &mut choices)?;
            for (taken, own) in self.divide(tree, &edges, &lines, &choices, lexicon) {
                self.act(&taken, &own, lexicon);
                arrivals[taken.to.get()].note(&taken);
            }
            let targets = Vec::from_iter(
                edges.iter().map(|&edge| self.shortcuts[tree.target(edge).get()].to),
            );
            if targets.iter().all(|&to| to == targets[0]) {
                arrivals[targets[0].get()].lines = lines;
            } else {
                for (line, &choice) in lines.into_iter().zip(&choices) {
                    arrivals[targets[choice as usize].get()].lines.push(line);
                }
            }
        }
        Ok(())
    }

    /// Adds a node's values to the open values of its lines.
    fn add_values(&mut self, lines: &[u32], column: &ColumnValues, row: &mut Row) {
        let all = row.store(Buffer::Block, column.text());
        for (rank, &index) in lines.iter().enumerate() {
            let line = &mut self.all[index as usize];
            if line.reads_value {
                line.written =
                    join(line.written, all.part(column.range_of(rank)), row, &mut line.is_unsure);
            }
        }
    }

    /// Divides a node's lines by their state and their edge.
    fn divide(
        &self,
        tree: &Tree<'_>,
        edges: &[Edge],
        lines: &[u32],
        choices: &[u64],
        lexicon: &mut Lexicon<'_>,
    ) -> Vec<(Move, Vec<u32>)> {
        let mut parts: Vec<(Move, Vec<u32>)> = Vec::new();
        // The part that each edge's previous line was put in.
        let mut latest = vec![usize::MAX; edges.len()];
        let mut positions = HashMap::default();
        for (&line, &choice) in lines.iter().zip(choices) {
            let (state, position) = (self.all[line as usize].state, &mut latest[choice as usize]);
            if parts.get(*position).is_none_or(|(known, _)| known.from != state) {
                *position = *positions.entry((choice, state)).or_insert_with(|| {
                    let own = Vec::with_capacity(2 * lines.len() / (edges.len() + parts.len()));
                    parts.push((self.move_of(tree, edges[choice as usize], state, lexicon), own));
                    parts.len() - 1
                });
            }
            parts[*position].1.push(line);
        }
        parts
    }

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

    /// Makes the same move with each of `lines`.
    fn act(&mut self, taken: &Move, lines: &[u32], Lexicon { steps, keys, row }: &mut Lexicon<'_>) {
        let (mut each, found) = (Each { all: &mut self.all, lines }, &mut self.found);
        each.apply(|line| (line.state, line.reads_value) = (taken.next, taken.reads_value));
        if keys.wants_pattern {
            each.apply(|line| {
                if line.message_role.is_none() {
                    self.taken.push(Taken {
                        step: taken.step,
                        edge: taken.edge,
                        previous: line.last_taken,
                    });
                    line.last_taken = Link(self.taken.len() as u32);
                }
            });
        }
        for action in &steps.all[taken.step.get()].actions {
            match *action {
                Action::Set(slot, value) => each.apply(|line| line.add(slot, value, found)),
                Action::Message(role, pattern) => each.apply(|line| line.offer(role, pattern)),
                Action::LevelField(level) => {
                    each.apply(|line| _ = line.level_field.get_or_insert(level))
                }
                Action::LevelWord(level) => {
                    each.apply(|line| _ = line.level_word.get_or_insert(level))
                }
                Action::Unlisted => each.apply(|line| line.has_unlisted = true),
                Action::Open(start) => {
                    each.apply(|line| (line.written, line.outline) = (start, start))
                }
                Action::Extend { text, is_message } => {
                    each.apply(|line| line.extend(text, is_message, row))
                }
                Action::Close(ref closing) => each.close(closing, found, &mut steps.patterns, row),
                Action::Unsure => each.apply(|line| line.is_unsure = true),
                Action::UnsureOfLevel => {
                    each.apply(|line| line.is_unsure_of_level |= line.level_word.is_none())
                }
            }
        }
        if taken.extends_message {
            each.apply(|line| {
                line.outline = join(line.outline, Span::ANY_VALUE, row, &mut line.is_unsure)
            });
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

/// The lines that have reached a node, in order.
#[derive(Clone, Debug, Default)]
struct Arrivals {
    lines: Vec<u32>,
    reads_values: bool,
    /// The state that the lines are in, or two of their states.
    states: Vec<StateId>,
}

impl Arrivals {
    fn note(&mut self, taken: &Move) -> &mut Self {
        self.reads_values |= taken.reads_value;
        if self.states.len() < 2 && !self.states.contains(&taken.next) {
            self.states.push(taken.next);
        }
        self
    }
}

/// Some of a block's lines.
struct Each<'a> {
    all: &'a mut [Line],
    lines: &'a [u32],
}

impl Each<'_> {
    #[inline]
    fn apply(&mut self, mut change: impl FnMut(&mut Line)) {
        self.lines.iter().for_each(|&index| change(&mut self.all[index as usize]));
    }

    fn close(
        &mut self,
        closing: &Closing,
        found: &mut Vec<Found>,
        patterns: &mut KnownPatterns,
        row: &mut Row,
    ) {
        let Closing { ref slots, syntax, role } = *closing;
        match role {
            Some(Role::Level) => self.apply(|line| {
                line.level_field =
                    line.level_field.or_else(|| level_of(syntax, row.text(line.written)));
            }),
            Some(role) => self.apply(|line| {
                if role.takes_as_message(syntax, row.text(line.outline)) {
                    let message = row.decoded(line.outline, syntax);
                    line.offer(role, patterns.of_message(message, row));
                }
            }),
            None => {}
        }
        if !slots.is_empty() && syntax != Syntax::Verbatim {
            self.apply(|line| line.written = row.decoded(line.written, syntax));
        }
        slots.iter().for_each(|&slot| self.apply(|line| line.add(slot, line.written, found)));
    }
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
