//! Works out what each wording of a block does to a record's row, once for each state of the lexer
//! in which the wording occurs. Blocks share most wordings, so steps are kept from one to the next.

use foldhash::HashMap;

use super::keys::{Keys, OpenValue, Role, Uses, level_of};
use super::row::Row;
use crate::condition::Slot;
use crate::level::Level;
use crate::text::{Alphabet, ESCAPE, FieldSink, Lexer, Syntax};

/// Beyond this, the steps are forgotten before the next block.
const MAX_MEMORY_BYTES: usize = 2 << 20;
/// An estimate of what an entry of a map costs beside its text.
const ENTRY_BYTES: usize = 96;

/// Identifies a state of the lexer between two wordings. The default is that at a line's start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct StateId(u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct StepId(pub u32);

/// What follows a wording.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) enum Sequel {
    Wording,
    Value(Alphabet),
    LineEnd,
}

/// One thing that a wording does to the row.
#[derive(Debug)]
pub(super) enum Action {
    /// A decoded value lies wholly within the wording.
    Set(Slot, Box<[u8]>),
    /// A decoded message lies wholly within the wording.
    Message(Role, Box<[u8]>),
    LevelField(Level),
    LevelWord(Level),
    Unlisted,
    /// A value starts with this text, and goes on after the wording.
    Open(Uses, Syntax, Box<[u8]>),
    /// The open value goes on through the whole wording.
    Extend,
    /// The open value ends with this text.
    Close(Box<[u8]>),
    /// The record must be read from its text.
    Unsure,
    /// The record must be read from its text, unless it has had a level word.
    UnsureOfLevel,
}

#[derive(Debug)]
pub(super) struct Step {
    pub actions: Box<[Action]>,
    pub next: StateId,
}

impl Step {
    /// Whether the step is likely to give its line a message.
    pub(super) fn has_message(&self) -> bool {
        self.actions.iter().any(|action| match action {
            Action::Message(..) => true,
            Action::Open(uses, syntax, _) => {
                uses.role > Some(Role::Level) && *syntax == Syntax::Quoted
            }
            _ => false,
        })
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
struct State {
    lexer: Lexer,
    is_in_wanted_value: bool,
}

type StepsByWording = HashMap<Box<[u8]>, StepId>;

#[derive(Debug, Default)]
pub(super) struct Steps {
    states: Vec<State>,
    state_ids: HashMap<State, StateId>,
    pub all: Vec<Step>,
    step_ids: HashMap<(StateId, Sequel), StepsByWording>,
    /// The pattern of each message that has been seen, with `0` for its values.
    pub message_patterns: HashMap<Box<[u8]>, Box<[u8]>>,
    /// The pattern of each line that has been seen, by its steps.
    pub line_patterns: HashMap<Box<[StepId]>, Box<[u8]>>,
    memory_bytes: usize,
}

impl Steps {
    /// Prepares for a block. All identifiers from earlier blocks are void.
    pub(super) fn start_block(&mut self, have_keys_changed: bool) {
        if have_keys_changed || self.memory_bytes > MAX_MEMORY_BYTES || self.states.is_empty() {
            *self = Self::default();
            self.state_id(State::default());
        }
    }

    /// Notes that an entry with `bytes` of text has been added to one of the maps.
    pub(super) fn note_entry(&mut self, bytes: usize) {
        self.memory_bytes += ENTRY_BYTES + bytes;
    }

    /// Whether one block has added so much that the rest of it is better read as text.
    pub(super) fn is_full(&self) -> bool {
        self.memory_bytes > 2 * MAX_MEMORY_BYTES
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
        let State { mut lexer, is_in_wanted_value } = self.states[from.0 as usize].clone();
        let mut recorder = Recorder {
            wording,
            keys,
            row,
            actions: Vec::new(),
            open: None,
            is_continuing: is_in_wanted_value,
        };
        if lexer.feed(wording, 0, &mut recorder).is_some() || wording.contains(&ESCAPE) {
            recorder.unsure();
        }
        match sequel {
            Sequel::Wording => {}
            Sequel::Value(alphabet) => lexer.skip_value(alphabet, wording.len(), &mut recorder),
            Sequel::LineEnd => lexer.finish(wording.len(), &mut recorder),
        }
        let Recorder { mut actions, open, is_continuing, .. } = recorder;
        if let Some(OpenValue { uses, syntax, start }) = open {
            actions.push(Action::Open(uses, syntax, wording[start..].into()));
        } else if is_continuing {
            actions.push(Action::Extend);
        }
        let is_in_wanted_value = open.is_some() || is_continuing;
        let next = self.state_id(State { lexer, is_in_wanted_value });
        self.note_entry(2 * wording.len() + size_of_val(&actions[..]));
        let id = StepId(self.all.len() as u32);
        self.all.push(Step { actions: actions.into(), next });
        self.step_ids.entry((from, sequel)).or_default().insert(wording.into(), id);
        id
    }
}

/// Turns what the lexer finds in one wording into actions.
struct Recorder<'a> {
    wording: &'a [u8],
    keys: &'a mut Keys,
    row: &'a mut Row,
    actions: Vec<Action>,
    open: Option<OpenValue>,
    /// A wanted value from an earlier wording is still open.
    is_continuing: bool,
}

impl FieldSink for Recorder<'_> {
    fn open(&mut self, key: &[u8], syntax: Syntax, start: usize) {
        let uses = self.keys.of_text(key, self.row);
        self.open = uses.is_wanted().then_some(OpenValue { uses, syntax, start });
    }

    fn close(&mut self, offset: usize, behind: usize) {
        let end = offset.checked_sub(behind);
        if std::mem::take(&mut self.is_continuing) {
            let close = |end| Action::Close(self.wording[..end].into());
            self.actions.push(end.map_or(Action::Unsure, close));
        }
        let Some(OpenValue { uses, syntax, start }) = self.open.take() else { return };
        let written = self.wording.get(start..end.unwrap_or(0)).unwrap_or_default();
        let mut value = Vec::new();
        syntax.decode(written, &mut value);
        self.actions.extend(uses.slots().map(|slot| Action::Set(slot, value[..].into())));
        self.actions.extend(uses.is_unlisted.then_some(Action::Unlisted));
        self.actions.extend(uses.role.and_then(|role| match role {
            Role::Level => level_of(syntax, written).map(Action::LevelField),
            _ => {
                role.takes_as_message(syntax, written).then(|| Action::Message(role, value.into()))
            }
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
