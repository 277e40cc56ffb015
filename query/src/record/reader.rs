//! What both ways of reading a record share: its labels, its derived fields and its condition.

use std::sync::Arc;

use oklog_common::source::Source;

use super::keys::{Keys, Role, Uses, level_of};
use super::lines::Lines;
use super::plan::{FieldPlan, slot_among};
use super::row::Row;
use super::steps::Steps;
use crate::condition::Slot;
use crate::level::Level;
use crate::mask::push_shape;
use crate::name::FieldName;
use crate::text::{Lexer, Syntax};

/// Reads records one at a time. It learns from each, so keep it for many.
#[derive(Debug)]
pub struct RecordReader {
    pub(super) plan: Arc<FieldPlan>,
    pub(super) keys: Keys,
    pub(super) row: Row,
    pub(super) derived: Derived,
    pub(super) message: Message,
    pub(super) lexer: Lexer,
    pub(super) steps: Steps,
    pub(super) lines: Lines,
    pub(super) buffer: Vec<u8>,
    pub(super) pattern: Vec<u8>,
}

/// The slots of the fields that oklog works out.
#[derive(Debug, Default)]
pub(super) struct Derived {
    streams: Vec<Slot>,
    levels: Vec<Slot>,
    pub pattern: Option<Slot>,
    shapes: Vec<Shape>,
}

#[derive(Clone, Copy, Debug)]
struct Shape {
    slot: Slot,
    of: Slot,
}

/// The field from which the current record's pattern is made.
#[derive(Debug, Default)]
pub(super) struct Message {
    pub role: Option<Role>,
    pub text: Vec<u8>,
}

impl Message {
    /// Takes a field as the message, unless a better one has been found.
    #[inline]
    pub(super) fn offer(&mut self, role: Role, syntax: Syntax, written: &[u8]) {
        if self.role < Some(role) && role.takes_as_message(syntax, written) {
            self.role = Some(role);
            self.text.clear();
            syntax.decode(written, &mut self.text);
        }
    }
}

/// The wanted fields that all records of one source have. They suit only the reader that made them.
#[derive(Debug, Default)]
pub struct SourceFields {
    values: Vec<(Slot, Box<[u8]>)>,
    level: Option<Level>,
}

impl RecordReader {
    /// Creates a reader for the plan's condition and for the fields in `asked`.
    pub fn new(plan: Arc<FieldPlan>, asked: &[FieldName]) -> Self {
        Self::listing(plan, asked, false)
    }

    /// As [`Self::new`]. With `lists_all`, a row also lists every field of its record.
    pub(crate) fn listing(plan: Arc<FieldPlan>, asked: &[FieldName], lists_all: bool) -> Self {
        let (mut row, mut derived, mut keys) =
            (Row::default(), Derived::default(), Keys::default());
        row.names.clone_from(&plan.names);
        row.asked = asked.iter().map(|name| slot_among(&mut row.names, name.clone())).collect();
        for index in 0..row.names.len() {
            if let FieldName::Shape(inner) = row.names[index].clone() {
                let of = slot_among(&mut row.names, *inner);
                derived.shapes.push(Shape { slot: Slot(index), of });
            }
        }
        row.first_listed = row.names.len();
        if lists_all {
            row.names.extend([FieldName::Stream, FieldName::Level]);
        }
        row.grow();
        for (slot, name) in (0..).map(Slot).zip(&row.names) {
            match name {
                FieldName::Stream => derived.streams.push(slot),
                FieldName::Level => derived.levels.push(slot),
                FieldName::Pattern => derived.pattern = Some(slot),
                _ => {}
            }
        }
        keys.wants_level = !derived.levels.is_empty();
        (keys.wants_pattern, keys.lists_all) = (derived.pattern.is_some(), lists_all);
        let (message, lexer, steps, lines, buffer, pattern) = Default::default();
        Self { plan, keys, row, derived, message, lexer, steps, lines, buffer, pattern }
    }

    pub fn source_fields(&mut self, source: &Source) -> SourceFields {
        let mut fields = SourceFields::default();
        let stream = source.stream().as_str().as_bytes();
        fields.values.extend(self.derived.streams.iter().map(|&slot| (slot, stream.into())));
        for (key, value) in source.labels() {
            let uses = self.keys.of_label(key, &mut self.row);
            fields.values.extend(uses.slots().map(|slot| (slot, value.as_bytes().into())));
            if uses.role.is_some() {
                fields.level = fields.level.or(Level::of_value(value.as_bytes()));
            }
        }
        fields
    }

    #[inline]
    pub(super) fn start_record(&mut self, source: &SourceFields) {
        self.row.clear();
        source.values.iter().for_each(|(slot, value)| self.row.set(*slot, value));
        (self.row.level_field, self.message.role) = (source.level, None);
    }

    /// Adds the level and the shapes. Returns whether the record meets the condition.
    #[inline]
    pub(super) fn finish_record(&mut self) -> bool {
        let row = &mut self.row;
        if let Some(level) = row.level_field.or(row.level_word) {
            self.derived.levels.iter().for_each(|&slot| row.set(slot, level.as_str().as_bytes()));
        }
        for &Shape { slot, of } in &self.derived.shapes {
            if let Some(value) = row.at(of) {
                self.buffer.clear();
                push_shape(value, &mut self.buffer);
                row.set(slot, &self.buffer);
            }
        }
        let condition = self.plan.condition.as_ref();
        condition.is_none_or(|condition| condition.holds(&|slot| row.at(slot)))
    }
}

impl Row {
    /// Puts a value, which is still as it was written, to its `uses`, except that of the message.
    #[inline]
    pub(super) fn put(&mut self, uses: Uses, syntax: Syntax, written: &[u8]) {
        uses.slots().for_each(|slot| self.fill(slot, |bytes| syntax.decode(written, bytes)));
        self.has_unlisted |= uses.is_unlisted;
        if uses.role == Some(Role::Level) && self.level_field.is_none() {
            self.level_field = level_of(syntax, written);
        }
    }
}
