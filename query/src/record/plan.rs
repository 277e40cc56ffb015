//! The fields that one search reads, and the condition that they must meet.

use std::collections::BTreeSet;

use oklog_common::pattern::{Matcher, Patterns};
use oklog_common::query::FieldFilter;
use regex_automata::meta::Regex;

use crate::condition::{BadExpression, Compiler, Condition, Slot, compile_regex};
use crate::name::FieldName;

/// The most memory that the regexes of one search may take once compiled.
const MAX_REGEX_BYTES: usize = 8 << 20;
const MAX_FIELDS: usize = 200;
/// Further texts would hardly let the filters skip more.
const MAX_NEEDS: usize = 8;

/// Why a search's fields cannot be read.
#[derive(Debug, thiserror::Error)]
pub enum BadFields {
    #[error("where: {0}")]
    Condition(#[from] BadExpression),
    #[error("extract: {0}")]
    Extraction(String),
    #[error("where: a search can name up to {MAX_FIELDS} fields; name fewer")]
    TooMany,
}

/// A compiled [`FieldFilter`]. The default passes every record.
#[derive(Debug, Default)]
pub struct FieldPlan {
    /// The fields that the condition names, by slot.
    pub(super) names: Vec<FieldName>,
    pub(super) condition: Option<Condition>,
    pub(super) extractions: Vec<Regex>,
    needed_text: Option<Matcher>,
    needed_keys: BTreeSet<String>,
    memory_bytes: usize,
}

/// Returns the slot of `name` among `names`, to which it is added if it is new.
pub(super) fn slot_among(names: &mut Vec<FieldName>, name: FieldName) -> Slot {
    Slot(names.iter().position(|known| *known == name).unwrap_or_else(|| {
        names.push(name);
        names.len() - 1
    }))
}

impl FieldPlan {
    pub fn new(filter: &FieldFilter) -> Result<Self, BadFields> {
        let (mut plan, mut room) = (Self::default(), MAX_REGEX_BYTES);
        let mut parts = Vec::new();
        for text in &filter.conditions {
            let slot_of = &mut |name| slot_among(&mut plan.names, name);
            parts.push(Compiler { slot_of, room: &mut room }.compile(text)?);
            if plan.names.len() > MAX_FIELDS {
                return Err(BadFields::TooMany);
            }
        }
        plan.condition = if parts.len() > 1 { Some(Condition::All(parts)) } else { parts.pop() };
        for text in &filter.extractions {
            let regex = compile_regex(text, &mut room).map_err(BadFields::Extraction)?;
            if regex.group_info().all_names().all(|(.., name)| name.is_none()) {
                let problem = r"the regex has no named group; write one as in took (?<ms>\d+)";
                return Err(BadFields::Extraction(problem.to_owned()));
            }
            plan.extractions.push(regex);
        }
        plan.find_needs();
        let needed_bytes = plan.needed_text.as_ref().map_or(0, Matcher::memory_bytes);
        plan.memory_bytes = MAX_REGEX_BYTES - room + needed_bytes;
        Ok(plan)
    }

    fn find_needs(&mut self) {
        let is_written =
            |slot: Slot| matches!(self.names[slot.0], FieldName::Any(_) | FieldName::Text(_));
        let Some(condition) = &self.condition else { return };
        let mut patterns = Patterns::default();
        patterns.regex = true;
        for alternatives in condition.needs(&is_written).into_iter().take(MAX_NEEDS) {
            let texts = alternatives.iter().map(|needed| regex_syntax::escape(&needed.text));
            patterns.and.push(Vec::from_iter(texts).join("|"));
            for needed in alternatives {
                if let FieldName::Any(key) = &self.names[needed.slot.0] {
                    self.needed_keys.insert(key.clone());
                }
            }
        }
        let matcher = Matcher::within(&patterns, MAX_REGEX_BYTES / 8).ok().flatten();
        self.needed_text = matcher.filter(|matcher| !matcher.need().is_nothing());
    }

    /// Whether some records may fail the condition.
    pub fn has_condition(&self) -> bool {
        self.condition.is_some()
    }

    /// Returns the fields that the condition names.
    pub fn names(&self) -> &[FieldName] {
        &self.names
    }

    /// Whether every passing record has the field.
    pub fn requires(&self, name: &FieldName) -> bool {
        let slot = self.names.iter().position(|known| known == name).map(Slot);
        self.condition.as_ref().zip(slot).is_some_and(|(condition, slot)| condition.requires(slot))
    }

    /// Returns a matcher that every passing record matches once its `\u` escapes are decoded, unless
    /// the record has one of [`Self::needed_keys`] as a label.
    pub fn needed_text(&self) -> Option<&Matcher> {
        self.needed_text.as_ref()
    }

    pub fn needed_keys(&self) -> impl Iterator<Item = &str> {
        self.needed_keys.iter().map(String::as_str)
    }

    /// Returns about how much memory the plan's regexes take.
    pub fn memory_bytes(&self) -> usize {
        self.memory_bytes
    }
}
