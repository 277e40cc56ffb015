//! Typing: in the query bar, with its history, and in the prompts.

use crossterm::event::{Event, KeyCode, KeyEvent, KeyModifiers};
use oklog_common::pattern::Matcher;
use oklog_common::time_text::parse_time;
use tui_input::backend::crossterm::EventHandler;
use tui_input::{Input, InputRequest};

use super::searching::DEBOUNCE;
use super::{App, Effect, Focus, Mode, Request, Slot};

/// The most characters taken from a paste. This is above the longest pattern that a search accepts.
const MAX_PASTED_CHARACTERS: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PromptKind {
    Include,
    Exclude,
    Time,
    Save,
}

/// A question on the status line.
#[derive(Debug)]
pub(crate) struct Prompt {
    pub kind: PromptKind,
    pub input: Input,
    pub error: Option<String>,
}

/// Applies a key to the input, and returns whether its text changed.
pub(super) fn edit(input: &mut Input, key: KeyEvent) -> bool {
    input.handle_event(&Event::Key(key)).is_some_and(|changed| changed.value)
}

impl App {
    pub(super) fn press_in_query(&mut self, key: KeyEvent) {
        let is_control = key.modifiers.contains(KeyModifiers::CONTROL);
        match key.code {
            KeyCode::Enter => self.submit_query(),
            KeyCode::Tab => {
                self.remember_pattern();
                self.switch_mode();
            }
            KeyCode::Up => self.recall(1),
            KeyCode::Char('p') if is_control => self.recall(1),
            KeyCode::Down if self.recalled.is_some() => self.recall(-1),
            KeyCode::Char('n') if is_control => self.recall(-1),
            KeyCode::Esc => {
                self.leave_query();
                self.cancel_searches();
            }
            KeyCode::Down => {
                self.leave_query();
                self.remember_pattern();
            }
            KeyCode::Char('?') if self.input.value().is_empty() => {
                self.focus = Focus::Help { scroll: 0 }
            }
            _ if edit(&mut self.input, key) => {
                self.recalled = None;
                self.note_typing();
            }
            _ => {}
        }
    }

    /// Schedules a search for the edited pattern. Typing updates only the counts; records are
    /// fetched on Enter.
    fn note_typing(&mut self) {
        self.input.value().clone_into(&mut self.view.query.patterns.main);
        self.pattern_error =
            Matcher::new(&self.view.query.patterns).err().map(|error| error.to_string());
        self.cancel(Slot::Debounce);
        if self.pattern_error.is_none() {
            if self.follow.is_none() {
                self.view.mode = Mode::Statistics;
            }
            self.cancel(Slot::Statistics);
            self.request(Slot::Debounce, Request::Wait(DEBOUNCE));
        }
    }

    pub(super) fn enter_query(&mut self) {
        self.record_visit();
        self.focus = Focus::Query;
    }

    pub(super) fn leave_query(&mut self) {
        (self.focus, self.recalled) = (Focus::Browse, None);
        if self.is_pending(Slot::Debounce) {
            self.search(None);
        }
        self.record_visit();
    }

    fn submit_query(&mut self) {
        if self.pattern_error.is_some() {
            return;
        }
        self.view.mode = Mode::Records;
        self.remember_pattern();
        if !self.is_pending(Slot::Debounce) {
            self.close_context();
            self.load_records(None);
        }
        self.leave_query();
    }

    fn remember_pattern(&mut self) {
        if self.pattern_error.is_none() {
            self.remember(&self.view.query.patterns.main.clone());
        }
    }

    pub(super) fn remember(&mut self, pattern: &str) {
        if !pattern.is_empty() && self.history.last().is_none_or(|last| last != pattern) {
            self.history.retain(|earlier| earlier != pattern);
            self.history.push(pattern.to_owned());
            self.effects.push(Effect::Remember(pattern.to_owned()));
        }
    }

    /// Moves `steps` patterns further back in the history, or forwards if `steps` is negative.
    fn recall(&mut self, steps: isize) {
        let (depth, typed) =
            self.recalled.take().unwrap_or_else(|| (0, self.input.value().to_owned()));
        let depth = depth.saturating_add_signed(steps).min(self.history.len());
        self.input =
            Input::new(self.history.get(self.history.len() - depth).unwrap_or(&typed).clone());
        self.recalled = (depth > 0).then_some((depth, typed));
        self.note_typing();
    }

    /// Inserts pasted text into the current input. It is never interpreted as keys.
    pub(super) fn paste(&mut self, text: &str) {
        if matches!(self.focus, Focus::Browse) {
            self.enter_query();
        }
        let input = match &mut self.focus {
            Focus::Query => &mut self.input,
            Focus::Prompt(prompt) => &mut prompt.input,
            Focus::Menu(menu) => &mut menu.input,
            _ => return,
        };
        // Only the first line is kept, because a match never spans lines.
        let line = text.split(['\r', '\n']).find(|line| !line.is_empty()).unwrap_or_default();
        for character in line.chars().take(MAX_PASTED_CHARACTERS) {
            input.handle(InputRequest::InsertChar(character));
        }
        if matches!(self.focus, Focus::Query) {
            self.note_typing();
        }
    }

    pub(super) fn ask(&mut self, kind: PromptKind) {
        let suggestion = if kind == PromptKind::Save { "oklog-results.log" } else { "" };
        self.focus =
            Focus::Prompt(Prompt { kind, input: Input::new(suggestion.to_owned()), error: None });
    }

    pub(super) fn press_in_prompt(&mut self, mut prompt: Prompt, key: KeyEvent) {
        match key.code {
            KeyCode::Esc => return,
            KeyCode::Enter if prompt.input.value().is_empty() => return,
            KeyCode::Enter => match self.answer(prompt.kind, prompt.input.value()) {
                Ok(()) => return,
                Err(error) => prompt.error = Some(error),
            },
            _ if edit(&mut prompt.input, key) => prompt.error = None,
            _ => {}
        }
        self.focus = Focus::Prompt(prompt);
    }

    pub(super) fn answer(&mut self, kind: PromptKind, text: &str) -> Result<(), String> {
        match kind {
            PromptKind::Include | PromptKind::Exclude => {
                let mut patterns = self.view.query.patterns.clone();
                if kind == PromptKind::Include { &mut patterns.and } else { &mut patterns.not }
                    .push(text.to_owned());
                Matcher::new(&patterns).map_err(|error| error.to_string())?;
                self.change(|view| view.query.patterns = patterns);
            }
            PromptKind::Time => {
                // A time of day means that time on the day that is being read.
                let reading = self
                    .pager()
                    .current()
                    .map(|record| record.id.time())
                    .filter(|_| text.contains(':'));
                let day =
                    reading.map(|time| crate::range::format_time(time, self.zone(), "%Y-%m-%d"));
                let on_that_day = day.and_then(|day| {
                    parse_time(&format!("{day} {text}"), self.now, self.zone()).ok()
                });
                let ids = on_that_day.map_or_else(|| parse_time(text, self.now, self.zone()), Ok);
                self.go_to_time(ids.map_err(|error| error.to_string())?.first.time());
            }
            PromptKind::Save => {
                self.request(Slot::Save, Request::Save(self.query.clone(), text.into()))
            }
        }
        Ok(())
    }
}
