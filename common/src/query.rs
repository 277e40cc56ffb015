//! A search, and its form as URL parameters.

use std::str::FromStr;

use jiff::tz::TimeZone;

use crate::id::{IdRange, RecordId};
use crate::pattern::Patterns;
use crate::selector::Selection;
use crate::time::UnixMillis;
use crate::time_text::parse_time;
use crate::visible::Visible;

/// The start of a search's time range, if none is given.
pub const DEFAULT_FROM: &str = "1h";
/// The most records of context on each side of a match.
pub const MAX_CONTEXT: u32 = 10_000;

/// Which records a search matches.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Query {
    pub patterns: Patterns,
    pub selection: Selection,
    pub range: IdRange,
    pub fields: FieldFilter,
}

/// What a record's fields must be, as typed. The default passes every record.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct FieldFilter {
    /// Expressions such as `status>=500`, all of which must hold.
    pub conditions: Vec<String>,
    /// Regular expressions whose named groups are further fields.
    pub extractions: Vec<String>,
}

/// Matches every record.
impl Default for Query {
    fn default() -> Self {
        let (patterns, selection, fields) = Default::default();
        Self { patterns, selection, range: IdRange::ALL, fields }
    }
}

/// Which of the matches an answer carries. They always come oldest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Take {
    #[default]
    All,
    Oldest(u64),
    Newest(u64),
}

/// What an answer with records holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    pub take: Take,
    /// Records of the same source to add before and after each match.
    pub context: u32,
}

impl Page {
    pub fn new(take: Take, context: u32) -> Self {
        Self { take, context }
    }
}

/// A URL parameter that is wrong.
#[derive(Debug, thiserror::Error)]
#[error("parameter {name}: {problem}")]
pub struct BadParameter {
    name: String,
    problem: String,
}

impl BadParameter {
    pub fn new(name: &str, problem: impl ToString) -> Self {
        Self { name: Visible::line(name).to_string(), problem: problem.to_string() }
    }
}

/// The parameters of a URL. Taking a parameter removes it, so that only unknown ones are left at
/// the end.
#[derive(Debug, Default)]
pub struct Parameters {
    pairs: Vec<Parameter>,
    known: Vec<&'static str>,
}

#[derive(Debug)]
struct Parameter {
    name: String,
    value: String,
}

impl Parameters {
    pub fn parse(query_string: &str) -> Result<Self, BadParameter> {
        let mut parameters = Self::default();
        // Decoding replaces invalid bytes with U+FFFD, and the search would then look for the wrong
        // text.
        let spells_replacement = query_string.to_ascii_uppercase().contains("%EF%BF%BD");
        for (name, value) in form_urlencoded::parse(query_string.as_bytes()) {
            if value.contains(char::REPLACEMENT_CHARACTER) && !spells_replacement {
                let problem = r"it is not UTF-8; match raw bytes with a regex such as (?-u:\xff)";
                return Err(BadParameter::new(&name, problem));
            }
            parameters.push(&name, value);
        }
        Ok(parameters)
    }

    pub fn push(&mut self, name: &str, value: impl ToString) {
        self.pairs.push(Parameter { name: name.to_owned(), value: value.to_string() });
    }

    /// Encodes the parameters as a URL's query string.
    pub fn encode(&self) -> String {
        let pairs = self.pairs.iter().map(|pair| (&pair.name, &pair.value));
        form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
    }

    /// Takes every value of a repeatable parameter.
    pub fn take_all<T: FromStr<Err: ToString>>(
        &mut self,
        name: &'static str,
    ) -> Result<Vec<T>, BadParameter> {
        self.known.push(name);
        let values = self.pairs.extract_if(.., |pair| pair.name == name);
        values
            .map(|pair| pair.value.parse().map_err(|error| BadParameter::new(name, error)))
            .collect()
    }

    pub fn take<T: FromStr<Err: ToString>>(
        &mut self,
        name: &'static str,
    ) -> Result<Option<T>, BadParameter> {
        let mut values = self.take_all(name)?;
        if values.len() > 1 {
            return Err(BadParameter::new(name, "it is given more than once; keep one"));
        }
        Ok(values.pop())
    }

    /// Takes a whole number from 0 to `max`.
    pub fn take_number(
        &mut self,
        name: &'static str,
        max: u64,
    ) -> Result<Option<u64>, BadParameter> {
        let Some(text) = self.take::<String>(name)? else { return Ok(None) };
        let limit = if max == u64::MAX { String::new() } else { format!(" up to {max}") };
        let problem =
            || format!("{text:?} is not a whole number{limit}; write one such as {name}=10");
        let number = text.parse().ok().filter(|&number| number <= max);
        number.map(Some).ok_or_else(|| BadParameter::new(name, problem()))
    }

    /// Takes a switch: `name`, `name=true` or `name=false`.
    pub fn take_switch(&mut self, name: &'static str) -> Result<bool, BadParameter> {
        match self.take::<String>(name)?.as_deref() {
            Some("" | "true" | "1") => Ok(true),
            None | Some("false" | "0") => Ok(false),
            Some(other) => Err(BadParameter::new(name, format!("{other:?} is not true or false"))),
        }
    }

    /// Takes the time range. Returns `None` if none of `from`, `to`, `all`, `after` and `before` is
    /// given.
    pub fn take_range(&mut self, now: UnixMillis) -> Result<Option<IdRange>, BadParameter> {
        take_range(self, now, None)
    }

    /// Fails if a parameter was not taken.
    pub fn finish(self) -> Result<(), BadParameter> {
        let Some(unknown) = self.pairs.first() else { return Ok(()) };
        let problem = format!("it is unknown; this route takes {}", self.known.join(", "));
        Err(BadParameter::new(&unknown.name, problem))
    }
}

impl Query {
    /// Takes a query's parameters. Times without a zone are read as UTC.
    pub fn from_parameters(given: &mut Parameters, now: UnixMillis) -> Result<Self, BadParameter> {
        let query = Self::filter_from_parameters(given)?;
        let range = take_range(given, now, Some(DEFAULT_FROM))?.unwrap_or(IdRange::ALL);
        Ok(Self { range, ..query })
    }

    /// Takes the patterns, the sources and the fields, for a query over all time.
    pub fn filter_from_parameters(given: &mut Parameters) -> Result<Self, BadParameter> {
        let patterns = Patterns {
            main: given.take("q")?.unwrap_or_default(),
            and: given.take_all("and")?,
            not: given.take_all("not")?,
            regex: given.take_switch("regex")?,
            ignore_case: given.take_switch("ignore_case")?,
        };
        let selection = Selection {
            streams: given.take_all("stream")?,
            labels: given.take_all("label")?,
            exact_labels: given.take_switch("exact_labels")?,
        };
        let mut fields = FieldFilter {
            conditions: given.take_all("where")?,
            extractions: given.take_all("extract")?,
        };
        if let Some(level) = given.take::<String>("level")? {
            if !level.bytes().all(|byte| byte.is_ascii_alphabetic()) {
                return Err(BadParameter::new(
                    "level",
                    "it is not a level; write one such as warn",
                ));
            }
            fields.conditions.push(format!("level>={level}"));
        }
        Ok(Self { patterns, selection, range: IdRange::ALL, fields })
    }

    pub fn to_parameters(&self) -> Parameters {
        let mut parameters = self.filter_parameters();
        add_range(self.range, &mut parameters);
        parameters
    }

    pub(crate) fn filter_parameters(&self) -> Parameters {
        let mut parameters = Parameters::default();
        let Self { patterns, selection, fields, .. } = self;
        parameters.push("q", &patterns.main);
        patterns.and.iter().for_each(|pattern| parameters.push("and", pattern));
        patterns.not.iter().for_each(|pattern| parameters.push("not", pattern));
        parameters.push("regex", patterns.regex);
        parameters.push("ignore_case", patterns.ignore_case);
        selection.streams.iter().for_each(|glob| parameters.push("stream", glob));
        selection.labels.iter().for_each(|label| parameters.push("label", label));
        parameters.push("exact_labels", selection.exact_labels);
        fields.conditions.iter().for_each(|condition| parameters.push("where", condition));
        fields.extractions.iter().for_each(|regex| parameters.push("extract", regex));
        parameters
    }
}

fn add_range(range: IdRange, parameters: &mut Parameters) {
    parameters.push("from", range.first);
    parameters.push("to", range.last);
}

/// Takes the time range. Returns `None` if neither the parameters nor `default_from` set one.
fn take_range(
    given: &mut Parameters,
    now: UnixMillis,
    default_from: Option<&str>,
) -> Result<Option<IdRange>, BadParameter> {
    let (from, to) = (given.take::<String>("from")?, given.take::<String>("to")?);
    let all = given.take_switch("all")?;
    if all && (from.is_some() || to.is_some()) {
        return Err(BadParameter::new("all", "it excludes from and to; keep one or the other"));
    }
    let time = |name, text: Option<&str>| {
        let parsed = text.map(|text| parse_time(text, now, &TimeZone::UTC)).transpose();
        parsed.map_err(|error| BadParameter::new(name, error))
    };
    let bounds = [
        all.then_some(IdRange::ALL),
        time("from", from.as_deref().or(default_from).filter(|_| !all))?
            .map(|ids| IdRange { first: ids.first, ..IdRange::ALL }),
        time("to", to.as_deref())?.map(|ids| IdRange { last: ids.last, ..IdRange::ALL }),
        given.take::<RecordId>("after")?.map(IdRange::after),
        given.take::<RecordId>("before")?.map(IdRange::before),
    ];
    Ok(bounds.into_iter().flatten().reduce(IdRange::intersection))
}

/// The stored records that a tail starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Past {
    None,
    /// The matches in `range`, or with `last` only that many of the newest.
    Range {
        range: IdRange,
        last: Option<u64>,
    },
}

impl Past {
    pub fn from_parameters(given: &mut Parameters, now: UnixMillis) -> Result<Self, BadParameter> {
        Ok(match (given.take_range(now)?, given.take_number("last", u64::MAX)?) {
            (None, None) => Self::None,
            (range, last) => Self::Range { range: range.unwrap_or(IdRange::ALL), last },
        })
    }

    pub(crate) fn add_parameters(self, parameters: &mut Parameters) {
        if let Self::Range { range, last } = self {
            add_range(range, parameters);
            last.into_iter().for_each(|last| parameters.push("last", last));
        }
    }
}

impl Page {
    pub fn from_parameters(given: &mut Parameters) -> Result<Self, BadParameter> {
        let take =
            match (given.take_number("limit", u64::MAX)?, given.take_number("last", u64::MAX)?) {
                (None, None) => Take::All,
                (Some(limit), None) => Take::Oldest(limit),
                (None, Some(last)) => Take::Newest(last),
                _ => return Err(BadParameter::new("last", "it excludes limit; keep one of them")),
            };
        let context = given.take_number("context", MAX_CONTEXT.into())?.unwrap_or(0) as u32;
        Ok(Self { take, context })
    }

    pub(crate) fn add_parameters(&self, parameters: &mut Parameters) {
        match self.take {
            Take::All => {}
            Take::Oldest(limit) => parameters.push("limit", limit),
            Take::Newest(last) => parameters.push("last", last),
        }
        parameters.push("context", self.context);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_survives_its_url_form() {
        let mut query = Query::default();
        query.patterns.main = "100% a+b&c=\u{fffd}".into();
        query.patterns.not = vec!["x y".into(), "#".into()];
        query.patterns.ignore_case = true;
        query.selection.labels = vec!["host=a=b".parse().unwrap()];
        query.range = IdRange::after(RecordId::unique_at(UnixMillis::new(7)));
        let mut parameters = Parameters::parse(&query.to_parameters().encode()).unwrap();
        assert_eq!(Query::from_parameters(&mut parameters, UnixMillis::MIN).unwrap(), query);
        parameters.finish().unwrap();
    }
}
