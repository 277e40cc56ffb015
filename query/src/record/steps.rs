//! Works out what each wording of a block does to a record's row, once for each state of the lexer
//! in which the wording occurs. Blocks share most wordings, so steps are kept from one to the next.

use foldhash::HashMap;

use super::keys::{Keys, OpenValue, Role, Uses, level_of};
use super::patterns::{ENTRY_BYTES, KnownPatterns, StepId};
use super::row::{Buffer, Row, Span};
use crate::condition::Slot;
use crate::level::Level;
use crate::text::{Alphabet, ESCAPE, FieldSink, Lexer, Syntax};

/// Beyond this, the steps are forgotten before the next block. At twice this, a block's further
/// wordings are not learnt, and their lines are read from their text.
const MAX_MEMORY_BYTES: usize = 2 << 20;

/// Identifies a state of the lexer between two wordings. The default is that at a line's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct StateId(u32);

/// What follows a wording.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Sequel {
    Wording,
    Value(Alphabet),
    LineEnd,
}

/// What is done with a value that has been put together from wordings and columns.
#[derive(Debug)]
pub(super) struct Closing {
    pub slots: Box<[Slot]>,
    pub syntax: Syntax,
    pub role: Option<Role>,
}

/// One thing that a wording does to the row. Its texts lie among the row's constants.
#[derive(Debug)]
pub(super) enum Action {
    /// A decoded value lies wholly within the wording.
    Set(Slot, Span),
    /// A message with this pattern lies wholly within the wording.
    Message(Role, Span),
    LevelField(Level),
    LevelWord(Level),
    Unlisted,
    /// A value starts with this text, and goes on after the wording.
    Open(Span),
    /// The open value goes on with this text.
    Extend {
        text: Span,
        is_message: bool,
    },
    Close(Box<Closing>),
    /// The record must be read from its text.
    Unsure,
    /// The record must be read from its text, unless it has had a level word.
    UnsureOfLevel,
}

#[derive(Debug)]
pub(super) struct Step {
    pub actions: Box<[Action]>,
    pub next: StateId,
    /// The uses of the wanted value that is open after the wording.
    pub open: Option<Uses>,
}

impl Step {
    /// Whether the step is likely to give its line a message.
    pub(super) fn has_message(&self) -> bool {
        self.actions.iter().any(|action| matches!(action, Action::Message(..)))
            || self.open.is_some_and(|uses| uses.role == Some(Role::Message))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    lexer: Lexer,
    /// The wanted value that is open.
    open: Option<(Uses, Syntax)>,
}

type StepsByWording = HashMap<Box<[u8]>, StepId>;

#[derive(Debug, Default)]
pub(super) struct Steps {
    states: Vec<State>,
    state_ids: HashMap<State, StateId>,
    pub all: Vec<Step>,
    step_ids: HashMap<(StateId, Sequel), StepsByWording>,
    pub patterns: KnownPatterns,
    memory_bytes: usize,
}

impl Steps {
    /// The step that gives up on a line.
    const UNSURE: StepId = StepId(0);

    /// Prepares for a block. All identifiers from earlier blocks are void.
    pub(super) fn start_block(&mut self, have_keys_changed: bool, row: &mut Row) {
        let constants = row.buffer(Buffer::Constants);
        let memory_bytes = self.memory_bytes + self.patterns.memory_bytes + constants.len();
        if have_keys_changed || memory_bytes > MAX_MEMORY_BYTES || self.states.is_empty() {
            (*self, *constants) = (Self::default(), b"0".to_vec());
            row.generation += 1;
            let next = self.state_id(State::default());
            self.all.push(Step { actions: [Action::Unsure].into(), next, open: None });
        }
    }

    pub(super) fn get(&self, step: StepId) -> &Step {
        &self.all[step.get()]
    }

    fn state_id(&mut self, state: State) -> StateId {
        *self.state_ids.entry(state).or_insert_with_key(|state| {
            self.memory_bytes += 2 * state.lexer.memory_bytes();
            self.states.push(state.clone());
            StateId(self.states.len() as u32 - 1)
        })
    }

    /// Returns the step that reads `wording` from the state `from`.
    pub(super) fn find(
        &mut self,
        from: StateId,
        wording: &[u8],
        sequel: Sequel,
        keys: &mut Keys,
        row: &mut Row,
    ) -> StepId {
        if let Some(&known) = self.step_ids.get(&(from, sequel)).and_then(|ids| ids.get(wording)) {
            return known;
        }
        if self.memory_bytes > 2 * MAX_MEMORY_BYTES {
            return Self::UNSURE;
        }
        let State { mut lexer, open: continued } = self.states[from.0 as usize].clone();
        let (patterns, actions) = (&mut self.patterns, Vec::new());
        let mut recorder =
            Recorder { wording, keys, row, patterns, actions, open: None, continued };
        if lexer.feed(wording, 0, &mut recorder).is_some() || wording.contains(&ESCAPE) {
            recorder.unsure();
        }
        match sequel {
            Sequel::Wording => {}
            Sequel::Value(alphabet) => lexer.skip_value(alphabet, wording.len(), &mut recorder),
            Sequel::LineEnd => lexer.finish(wording.len(), &mut recorder),
        }
        recorder.extend(wording.len());
        let Recorder { mut actions, open, continued, row, .. } = recorder;
        actions.extend(
            open.map(|open| Action::Open(row.store(Buffer::Constants, &wording[open.start..]))),
        );
        let open = open.map(|open| (open.uses, open.syntax)).or(continued);
        let (next, id) = (self.state_id(State { lexer, open }), StepId(self.all.len() as u32));
        self.memory_bytes += 2 * (ENTRY_BYTES + wording.len()) + size_of_val(&actions[..]);
        self.all.push(Step { actions: actions.into(), next, open: open.map(|(uses, _)| uses) });
        self.step_ids.entry((from, sequel)).or_default().insert(wording.into(), id);
        id
    }
}

/// Turns what the lexer finds in one wording into actions.
struct Recorder<'a> {
    wording: &'a [u8],
    keys: &'a mut Keys,
    row: &'a mut Row,
    patterns: &'a mut KnownPatterns,
    actions: Vec<Action>,
    open: Option<OpenValue>,
    /// The wanted value from an earlier wording that is still open.
    continued: Option<(Uses, Syntax)>,
}

impl Recorder<'_> {
    /// Adds the wording up to `end` to the value that is continued, if there is one.
    fn extend(&mut self, end: usize) {
        if let Some((uses, _)) = self.continued.filter(|_| end > 0) {
            let text = self.row.store(Buffer::Constants, &self.wording[..end]);
            self.actions.push(Action::Extend { text, is_message: uses.role > Some(Role::Level) });
        }
    }
}

impl FieldSink for Recorder<'_> {
    fn open(&mut self, key: &[u8], syntax: Syntax, start: usize) {
        let uses = self.keys.of_text(key, self.row);
        self.open = uses.is_wanted().then_some(OpenValue { uses, syntax, start });
    }

    fn close(&mut self, offset: usize, behind: usize) {
        let end = offset.checked_sub(behind);
        self.extend(end.unwrap_or(0));
        if let Some((uses, syntax)) = self.continued.take() {
            let closing = Closing { slots: uses.slots().collect(), syntax, role: uses.role };
            self.actions.push(end.map_or(Action::Unsure, |_| Action::Close(closing.into())));
            self.actions.extend(uses.is_unlisted.then_some(Action::Unlisted));
        }
        let Some(OpenValue { uses, syntax, start }) = self.open.take() else { return };
        let written = self.wording.get(start..end.unwrap_or(0)).unwrap_or_default();
        let mut value = Vec::new();
        syntax.decode(written, &mut value);
        let value = self.row.store(Buffer::Constants, &value);
        self.actions.extend(uses.slots().map(|slot| Action::Set(slot, value)));
        self.actions.extend(uses.is_unlisted.then_some(Action::Unlisted));
        self.actions.extend(uses.role.and_then(|role| match role {
            Role::Level => level_of(syntax, written).map(Action::LevelField),
            _ if !role.takes_as_message(syntax, written) => None,
            _ => Some(Action::Message(role, self.patterns.of_message(value, self.row))),
        }));
    }

    fn object(&mut self, key: &[u8], _: usize) {
        let uses = self.keys.of_text(key, self.row);
        if uses.any.or(uses.text).is_some() {
            self.unsure();
        }
    }

    fn level_word(&mut self, level: Level) {
        self.actions.extend(self.keys.wants_level.then_some(Action::LevelWord(level)));
    }

    fn unsure(&mut self) {
        self.actions.push(Action::Unsure);
    }

    fn unsure_of_level(&mut self) {
        self.actions.extend(self.keys.wants_level.then_some(Action::UnsureOfLevel));
    }
}
