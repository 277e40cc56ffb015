//! What each key does. `layout/help.rs` lists them for the user.

use crossterm::event::{KeyCode, KeyEvent, KeyModifiers};

use super::{App, Effect, Focus, Mode, PromptKind};
use crate::layout::help;
use crate::range::TimeRange;
use crate::shell::query_command;

const SIDEWAYS_STEP: usize = 16;

impl App {
    pub(super) fn press(&mut self, key: KeyEvent) {
        let is_searching = matches!(self.focus, Focus::Query | Focus::Browse);
        match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
            (KeyCode::Char('c'), true) => return self.effects.push(Effect::Quit),
            (KeyCode::Char('z'), true) => return self.effects.push(Effect::Suspend),
            (KeyCode::Char('l'), true) => return self.effects.push(Effect::Redraw),
            (KeyCode::Char('r'), true) if is_searching => {
                return self.change(|view| view.query.patterns.regex ^= true);
            }
            (KeyCode::Char('s'), true) if is_searching => {
                return self.change(|view| view.query.patterns.ignore_case ^= true);
            }
            (KeyCode::Char('t'), true) if is_searching => return self.open_range_menu(),
            (KeyCode::F(1), _) => return self.focus = Focus::Help { scroll: 0 },
            _ => {}
        }
        // The focus is taken out here. A handler puts it back if it should stay.
        match std::mem::replace(&mut self.focus, Focus::Browse) {
            Focus::Query => {
                self.focus = Focus::Query;
                self.press_in_query(key);
            }
            Focus::Prompt(prompt) => self.press_in_prompt(prompt, key),
            Focus::Menu(menu) => self.press_in_menu(menu, key),
            Focus::Detail(detail) => self.press_in_detail(detail, key),
            Focus::Help { scroll } => self.press_in_help(scroll, key),
            Focus::Browse => {
                let is_taken = match self.view.mode {
                    Mode::Statistics => self.press_on_timeline(key),
                    Mode::Records => self.press_on_records(key),
                };
                if !is_taken && !key.modifiers.contains(KeyModifiers::CONTROL) {
                    self.press_anywhere(key);
                }
            }
        }
    }

    fn press_in_help(&mut self, scroll: usize, key: KeyEvent) {
        let rows = match key.code {
            KeyCode::Up | KeyCode::Char('k') => -1,
            KeyCode::Down | KeyCode::Char('j') => 1,
            KeyCode::PageUp => -10,
            KeyCode::PageDown | KeyCode::Char(' ') => 10,
            _ => return,
        };
        self.focus = Focus::Help {
            scroll: scroll.saturating_add_signed(rows).min(help::max_scroll(self.size)),
        };
    }

    fn press_on_timeline(&mut self, key: KeyEvent) -> bool {
        let is_shifted = key.modifiers.contains(KeyModifiers::SHIFT);
        match key.code {
            KeyCode::Left | KeyCode::Char('h') => self.timeline.step(-1, is_shifted),
            KeyCode::Right | KeyCode::Char('l') => self.timeline.step(1, is_shifted),
            KeyCode::Char('H') => self.timeline.step(-1, true),
            KeyCode::Char('L') => self.timeline.step(1, true),
            KeyCode::PageUp => self.timeline.step(-10, false),
            KeyCode::PageDown => self.timeline.step(10, false),
            KeyCode::Home | KeyCode::Char('g') => self.timeline.select(0, false),
            KeyCode::End | KeyCode::Char('G') => self.timeline.select(usize::MAX, false),
            KeyCode::Char(' ' | 'v') if self.timeline.drop_anchor() => {}
            KeyCode::Char(' ' | 'v') => self.timeline.step(0, true),
            KeyCode::Up | KeyCode::Char('k') => self.enter_query(),
            KeyCode::Enter => self.zoom_in(Some(Mode::Records)),
            _ => return false,
        }
        true
    }

    fn press_on_records(&mut self, key: KeyEvent) -> bool {
        match (key.code, key.modifiers.contains(KeyModifiers::CONTROL)) {
            (KeyCode::Char('u'), true) => self.scroll_pages(-1),
            (KeyCode::Char('d'), true) => self.scroll_pages(1),
            (KeyCode::PageUp, _) | (KeyCode::Char('b'), _) => self.scroll_pages(-2),
            (KeyCode::PageDown | KeyCode::Char(' '), _) | (KeyCode::Char('f'), true) => {
                self.scroll_pages(2)
            }
            (KeyCode::Char(_), true) => return false,
            (KeyCode::Up | KeyCode::Char('k'), _) => self.scroll(-1),
            (KeyCode::Down | KeyCode::Char('j'), _) => self.scroll(1),
            (KeyCode::Home | KeyCode::Char('g'), _) => self.go_to_oldest(),
            (KeyCode::End | KeyCode::Char('G'), _) => self.go_to_newest(),
            (KeyCode::Left | KeyCode::Char('h'), _) => {
                self.sideways = self.sideways.saturating_sub(SIDEWAYS_STEP)
            }
            (KeyCode::Right | KeyCode::Char('l'), _) if !self.wraps => {
                self.sideways += SIDEWAYS_STEP
            }
            (KeyCode::Char('0'), _) => self.sideways = 0,
            (KeyCode::Char('w'), _) => (self.wraps, self.sideways) = (!self.wraps, 0),
            (KeyCode::Char('e'), _) => self.go_to_error(true),
            (KeyCode::Char('E'), _) => self.go_to_error(false),
            (KeyCode::Enter, _) => self.open_detail(),
            (KeyCode::Char('c') | KeyCode::Esc, _) if self.close_context() => {}
            (KeyCode::Char('c'), _) => self.open_context(),
            (KeyCode::Char('y'), _) if let Some(record) = self.pager().current() => {
                self.effects.push(Effect::Copy(record.text.clone()));
                self.say("Copied the record");
            }
            _ => return false,
        }
        true
    }

    fn press_anywhere(&mut self, key: KeyEvent) {
        match key.code {
            KeyCode::Char('q') => self.effects.push(Effect::Quit),
            KeyCode::Char('?') => self.focus = Focus::Help { scroll: 0 },
            KeyCode::Char('/') => self.enter_query(),
            KeyCode::Tab => self.switch_mode(),
            KeyCode::Esc if self.cancel_searches() || self.timeline.drop_anchor() => {}
            KeyCode::Esc if self.earlier.is_empty() => {}
            KeyCode::Esc | KeyCode::Backspace | KeyCode::Char('[') => {
                self.step_through_visits(true)
            }
            KeyCode::Char(']') => self.step_through_visits(false),
            KeyCode::Char('+' | '=' | 'z') => self.zoom_in(None),
            KeyCode::Char('-' | 'Z') => self.zoom_out(),
            KeyCode::Char('<' | ',') => self.pan(true),
            KeyCode::Char('>' | '.') => self.pan(false),
            KeyCode::Char('t') => self.open_range_menu(),
            KeyCode::Char('a') => self.change(|view| view.range = TimeRange::ALL),
            KeyCode::Char('s') => self.open_source_menu(),
            KeyCode::Char('i') => self.ask(PromptKind::Include),
            KeyCode::Char('x') => self.ask(PromptKind::Exclude),
            KeyCode::Char('X') => self.remove_filter(),
            KeyCode::Char('@') => self.ask(PromptKind::Time),
            KeyCode::Char('S') => self.ask(PromptKind::Save),
            KeyCode::Char('f') => self.toggle_following(),
            KeyCode::Char('r') => self.retry(),
            KeyCode::Char('u') => self.uses_utc ^= true,
            KeyCode::Char('m') => {
                self.captures_mouse ^= true;
                self.effects.push(Effect::CaptureMouse(self.captures_mouse));
                self.say(if self.captures_mouse {
                    "The mouse works oklog"
                } else {
                    "The mouse selects text; m gives it back"
                });
            }
            KeyCode::Char('Y') => {
                let command = query_command(
                    &self.query,
                    self.view.range,
                    &self.stores,
                    self.view.mode == Mode::Statistics,
                );
                self.say(format!("Copied: {command}"));
                self.effects.push(Effect::Copy(command.into_bytes()));
            }
            _ => {}
        }
    }
}
