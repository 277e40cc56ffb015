//! The detail pane: one record's labels, fields and whole text.

use std::ops::Range;

use crossterm::event::{KeyCode, KeyEvent};
use oklog_common::record::Record;

use super::{App, Effect, Focus, PromptKind};
use crate::fields::{Field, fields_of};
use crate::text::wrap;

const PAGE_ROWS: isize = 10;
/// The cursor starts on the first field whose key holds one of these, in this order.
const LIKELY_KEYS: [&str; 4] = ["trace", "request", "correlation", "id"];
/// The most characters of a value that are searched for. A longer value is not an ID, and its start
/// finds the same records.
const MAX_SEARCHED_CHARACTERS: usize = 1000;

#[derive(Debug)]
pub(crate) enum DetailRow {
    /// The record's stream, or one of its labels.
    About(Field),
    Field(Field),
    Heading(&'static str),
    /// One row of the text, as a range of its bytes.
    Text(Range<usize>),
}

#[derive(Debug)]
pub(crate) struct Detail {
    pub record: Record,
    pub rows: Vec<DetailRow>,
    pub cursor: usize,
}

impl Detail {
    fn new(record: &Record, width: u16) -> Self {
        let field =
            |key: &str, value: &str| Field { key: key.to_owned(), value: Some(value.to_owned()) };
        let mut rows = vec![DetailRow::About(field("stream", record.source.stream().as_str()))];
        rows.extend(
            record.source.labels().iter().map(|(key, value)| DetailRow::About(field(key, value))),
        );
        let mut fields = fields_of(&record.text);
        fields.extend(
            record.attributes.iter().map(|attribute| field(&attribute.key, &attribute.value)),
        );
        rows.extend((!fields.is_empty()).then_some(DetailRow::Heading("fields")));
        let likely = LIKELY_KEYS
            .iter()
            .find_map(|likely| fields.iter().position(|f| f.key.to_lowercase().contains(likely)));
        let cursor = if fields.is_empty() { 0 } else { rows.len() + likely.unwrap_or(0) };
        rows.extend(fields.into_iter().map(DetailRow::Field));
        rows.push(DetailRow::Heading("text"));
        let mut detail = Self { record: record.clone(), rows, cursor };
        detail.lay_out(width);
        detail
    }

    pub(super) fn lay_out(&mut self, width: u16) {
        self.rows.retain(|row| !matches!(row, DetailRow::Text(_)));
        self.rows.extend(
            wrap(&self.record.text, usize::from(width).saturating_sub(2)).map(DetailRow::Text),
        );
        self.move_by(0);
    }

    pub(super) fn move_by(&mut self, rows: isize) {
        self.cursor = self.cursor.saturating_add_signed(rows).min(self.rows.len() - 1);
        if matches!(self.rows[self.cursor], DetailRow::Heading(_)) {
            self.move_by(if rows < 0 { -1 } else { 1 });
        }
    }

    fn value(&self) -> Option<String> {
        match &self.rows[self.cursor] {
            DetailRow::About(field) | DetailRow::Field(field) => field.value.clone(),
            DetailRow::Text(row) => {
                Some(String::from_utf8_lossy(&self.record.text[row.clone()]).trim().to_owned())
            }
            DetailRow::Heading(_) => None,
        }
    }

    /// Returns as much of the value under the cursor as a pattern can hold.
    fn searchable(&self) -> Option<String> {
        let value = self.value()?;
        let characters =
            value.chars().take_while(|&c| c != '\n' && c != char::REPLACEMENT_CHARACTER);
        Some(characters.take(MAX_SEARCHED_CHARACTERS).collect::<String>())
            .filter(|value| !value.is_empty())
    }
}

impl App {
    pub(super) fn open_detail(&mut self) {
        self.pause_following();
        if let Some(record) = self.pager().current() {
            self.focus = Focus::Detail(Detail::new(record, self.size.width));
        }
    }

    pub(super) fn press_in_detail(&mut self, mut detail: Detail, key: KeyEvent) {
        match (key.code, &detail.rows[detail.cursor]) {
            (KeyCode::Esc | KeyCode::Char('q'), _) => return,
            (KeyCode::Char('c'), _) => return self.open_context(),
            (KeyCode::Char('?'), _) => return self.focus = Focus::Help { scroll: 0 },
            (KeyCode::Up | KeyCode::Char('k'), _) => detail.move_by(-1),
            (KeyCode::Down | KeyCode::Char('j'), _) => detail.move_by(1),
            (KeyCode::PageUp, _) => detail.move_by(-PAGE_ROWS),
            (KeyCode::PageDown | KeyCode::Char(' '), _) => detail.move_by(PAGE_ROWS),
            (KeyCode::Home | KeyCode::Char('g'), _) => detail.move_by(isize::MIN),
            (KeyCode::End | KeyCode::Char('G'), _) => detail.move_by(isize::MAX),
            (KeyCode::Left | KeyCode::Char('h') | KeyCode::Right | KeyCode::Char('l'), _) => {
                self.pager_mut().move_by(
                    if matches!(key.code, KeyCode::Left | KeyCode::Char('h')) { -1 } else { 1 },
                );
                return self.open_detail();
            }
            (KeyCode::Char('y'), _) if let Some(value) = detail.value() => {
                self.effects.push(Effect::Copy(value.into_bytes()));
                self.say("Copied the value");
            }
            (KeyCode::Enter, DetailRow::About(field)) => {
                let (key, value) = (&field.key, field.value.clone().unwrap_or_default());
                return self.change(|view| match oklog_common::source::Label::new(key, &value) {
                    Ok(label) if detail.cursor > 0 => {
                        view.query.selection.labels.retain(|other| other.key() != key);
                        view.query.selection.labels.push(label);
                    }
                    _ => view.query.selection.streams = vec![value],
                });
            }
            (KeyCode::Enter, _) if let Some(value) = detail.searchable() => {
                return self.look_up(value, detail.record.id);
            }
            (KeyCode::Char(letter @ ('i' | 'x')), DetailRow::Field(_) | DetailRow::Text(_))
                if let Some(value) = detail.searchable() =>
            {
                let pattern =
                    if self.view.query.patterns.regex { regex::escape(&value) } else { value };
                let kind = if letter == 'i' { PromptKind::Include } else { PromptKind::Exclude };
                return self.answer(kind, &pattern).unwrap_or_else(|error| self.say(error));
            }
            _ => {}
        }
        self.focus = Focus::Detail(detail);
    }
}
