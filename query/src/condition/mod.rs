//! A `--where` expression, compiled.

mod parse;
#[cfg(test)]
mod tests;

use std::cmp::Ordering;
use std::fmt::Write;

use regex_automata::meta::Regex;

pub use self::parse::BadExpression;
pub(crate) use self::parse::{Compiler, compile_regex};
use crate::level::Level;
use crate::name::FieldName;
use crate::number::{Number, Unit};
use crate::text::is_plain;

/// Shorter texts have no window that a filter could look up.
const MIN_NEEDED_BYTES: usize = 5;

/// The position of a field's value in a row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Slot(pub usize);

#[derive(Debug)]
pub(crate) enum Condition {
    All(Vec<Condition>),
    Any(Vec<Condition>),
    Not(Box<Condition>),
    /// The record has the field, and its value passes the test.
    Field(Slot, Test),
}

#[derive(Debug)]
pub(crate) enum Test {
    Present,
    Not(Box<Test>),
    Equals(Literal),
    /// The value is in one of these orders to the literal.
    Order(&'static [Ordering], Literal),
    /// The value consists of these parts, with any text between them.
    Glob(Vec<Vec<u8>>),
    Regex(Regex),
}

#[derive(Debug)]
pub(crate) enum Literal {
    Text(Vec<u8>),
    /// `bare` is the same amount as the field would write it without a unit.
    Number {
        written: Number,
        bare: Number,
    },
    Level(Level),
}

/// A text that every record which meets a condition holds in the field at `slot`.
#[derive(Debug)]
pub(crate) struct NeededText {
    pub slot: Slot,
    pub text: String,
}

impl Condition {
    pub(crate) fn holds<'a>(&self, value_of: &impl Fn(Slot) -> Option<&'a [u8]>) -> bool {
        match self {
            Self::All(parts) => parts.iter().all(|part| part.holds(value_of)),
            Self::Any(parts) => parts.iter().any(|part| part.holds(value_of)),
            Self::Not(inner) => !inner.holds(value_of),
            Self::Field(slot, test) => value_of(*slot).is_some_and(|value| test.passes(value)),
        }
    }

    /// Whether only records that have the field at `slot` can meet the condition.
    pub(crate) fn requires(&self, slot: Slot) -> bool {
        match self {
            Self::All(parts) => parts.iter().any(|part| part.requires(slot)),
            Self::Any(parts) => parts.iter().all(|part| part.requires(slot)),
            Self::Not(_) => false,
            Self::Field(own, _) => *own == slot,
        }
    }

    /// Returns lists of texts. A record that meets the condition holds a text of each list, given
    /// that `is_written` tells which fields are written in the record.
    pub(crate) fn needs(&self, is_written: &impl Fn(Slot) -> bool) -> Vec<Vec<NeededText>> {
        match self {
            Self::All(parts) => parts.iter().flat_map(|part| part.needs(is_written)).collect(),
            Self::Any(parts) => {
                let firsts = parts.iter().map(|part| part.needs(is_written).into_iter().next());
                let firsts: Option<Vec<_>> = firsts.collect();
                Vec::from_iter(firsts.map(|lists| lists.into_iter().flatten().collect()))
            }
            Self::Field(slot, test) if is_written(*slot) => {
                let texts = test.needed_texts();
                let runs = texts.iter().flat_map(|text| text.split(|&byte| !is_plain(byte)));
                runs.filter(|run| run.len() >= MIN_NEEDED_BYTES)
                    .map(|run| String::from_utf8_lossy(run).into_owned())
                    .map(|text| vec![NeededText { slot: *slot, text }])
                    .collect()
            }
            Self::Field(..) | Self::Not(_) => Vec::new(),
        }
    }
}

impl Test {
    #[inline]
    fn passes(&self, value: &[u8]) -> bool {
        match self {
            Self::Present => true,
            Self::Not(inner) => !inner.passes(value),
            Self::Equals(Literal::Text(text)) => value == text,
            // A bare number equals no duration or size, so its digits are in every equal value.
            Self::Equals(Literal::Number { written, .. }) if written.unit == Unit::None => {
                let value = Number::parse(value).filter(|value| value.unit == Unit::None);
                value.and_then(|value| value.compare(*written)) == Some(Ordering::Equal)
            }
            Self::Equals(literal) => literal.order_of(value) == Some(Ordering::Equal),
            Self::Order(orders, literal) => {
                literal.order_of(value).is_some_and(|order| orders.contains(&order))
            }
            Self::Glob(parts) => fits_glob(parts, value).is_some(),
            Self::Regex(regex) => regex.is_match(value),
        }
    }

    fn needed_texts(&self) -> Vec<Vec<u8>> {
        match self {
            Self::Equals(Literal::Text(text)) => vec![text.clone()],
            Self::Glob(parts) => parts.clone(),
            // A value may be written with an exponent: 1.23456e+08 is 123456000.
            Self::Equals(Literal::Number { written, .. }) if written.unit == Unit::None => {
                let billionths = written.billionths.filter(|all| all % crate::number::SCALE == 0);
                let digits = billionths.unwrap_or(0).unsigned_abs().to_string();
                vec![digits[1..].trim_end_matches('0').into()]
            }
            _ => Vec::new(),
        }
    }
}

impl Literal {
    /// Returns the order of `value` to the literal, if they can be compared.
    #[inline]
    fn order_of(&self, value: &[u8]) -> Option<Ordering> {
        match self {
            Self::Text(text) => Some(value.cmp(text)),
            Self::Level(level) => Some(Level::of_word(value)?.cmp(level)),
            Self::Number { written, bare } => {
                let value = Number::parse(value)?;
                value.compare(if value.unit == Unit::None { *bare } else { *written })
            }
        }
    }
}

fn fits_glob(parts: &[Vec<u8>], value: &[u8]) -> Option<()> {
    let [first, middle @ .., last] = parts else { return None };
    let mut rest = value.strip_prefix(&first[..])?.strip_suffix(&last[..])?;
    for part in middle {
        rest = &rest[memchr::memmem::find(rest, part)? + part.len()..];
    }
    Some(())
}

/// Returns the expression that selects the records which have the field.
pub fn has_field(name: &FieldName) -> String {
    let name = name.to_string();
    let is_bare = name.chars().all(parse::is_name_character) && !parse::is_keyword(&name);
    if is_bare { name } else { quoted(name.as_bytes()) }
}

/// Returns the expression that selects the records in which the field has exactly this value.
pub fn equals(name: &FieldName, value: &[u8]) -> String {
    let name = has_field(name);
    // Unquoted, a number would also equal its other forms, such as 007 for 7.
    let is_word = value.first().is_some_and(u8::is_ascii_alphabetic)
        && value.iter().all(|&byte| is_plain(byte));
    if is_word {
        format!("{name}={}", String::from_utf8_lossy(value))
    } else {
        format!("{name}={}", quoted(value))
    }
}

fn quoted(text: &[u8]) -> String {
    let mut quoted = String::from('"');
    for chunk in text.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '"' | '\\' => quoted.extend(['\\', character]),
                _ if character.is_control() => _ = write!(quoted, "\\u{:04x}", character as u32),
                _ => quoted.push(character),
            }
        }
        chunk.invalid().iter().for_each(|byte| _ = write!(quoted, "\\x{byte:02x}"));
    }
    quoted + "\""
}
