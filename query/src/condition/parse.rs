//! Parses a `--where` expression:
//!
//! ```text
//! any   = all { "or" all }
//! all   = unary { "and" unary }
//! unary = "not" unary | "(" any ")" | name [ operator value ]
//! ```

use std::cmp::Ordering::{Equal, Greater, Less};

use oklog_common::visible::Visible;
use regex_automata::meta::Regex;
use unicode_width::UnicodeWidthStr;

use super::{Condition, Literal, Slot, Test};
use crate::name::FieldName;
use crate::number::Number;
use crate::text::unescape;

const MAX_EXPRESSION_BYTES: usize = 16 << 10;
const MAX_DEPTH: usize = 64;
/// An estimate of the memory that a regex does not report, such as its search cache.
const REGEX_OVERHEAD_BYTES: usize = 16 << 10;
const OPERATORS: [&str; 8] = ["!=", "<=", ">=", "!~", "=", "<", ">", "~"];
/// An error shows this many characters on each side of its place.
const SHOWN_CHARS: usize = 60;

/// An expression that cannot be read.
#[derive(Debug, thiserror::Error)]
#[error("{problem}, at character {}", .expression[..*.offset].chars().count() + 1)]
pub struct BadExpression {
    expression: String,
    offset: usize,
    problem: String,
}

impl BadExpression {
    /// Returns the problem, the expression, and a caret under the place, each on its own line. They
    /// are safe to print on a terminal.
    pub fn with_caret(&self) -> String {
        let (before, after) = self.expression.split_at(self.offset);
        let start = before.char_indices().nth_back(SHOWN_CHARS).map_or(0, |(start, _)| start);
        let end = after.char_indices().nth(SHOWN_CHARS).map_or(after.len(), |(end, _)| end);
        let [problem, before, after] = [&self.problem, &before[start..], &after[..end]]
            .map(|text| Visible::line(text).to_string().replace('\t', " "));
        format!("{problem}\n  {before}{after}\n  {}^", " ".repeat(before.width()))
    }
}

/// Compiles a regex, and subtracts its size from `room`. The error says what is wrong.
pub(crate) fn compile_regex(text: &str, room: &mut usize) -> Result<Regex, String> {
    const TOO_LARGE: &str = "the regexes are too large once compiled; use fewer, or smaller counts";
    if text.len() > MAX_EXPRESSION_BYTES {
        return Err(TOO_LARGE.to_owned());
    }
    let syntax = regex_syntax::ParserBuilder::new().utf8(false).build().parse(text);
    let syntax = syntax.map_err(|error| match error {
        regex_syntax::Error::Parse(error) => format!("bad regex: {}", error.kind()),
        regex_syntax::Error::Translate(error) => format!("bad regex: {}", error.kind()),
        _ => "bad regex".to_owned(),
    })?;
    let config = Regex::config().utf8_empty(false).nfa_size_limit(Some(*room));
    let regex = Regex::builder().configure(config).build_from_hir(&syntax).or(Err(TOO_LARGE))?;
    *room = room.checked_sub(regex.memory_usage() + REGEX_OVERHEAD_BYTES).ok_or(TOO_LARGE)?;
    Ok(regex)
}

pub(super) fn is_name_character(character: char) -> bool {
    character.is_alphanumeric() || "_.@-/$".contains(character)
}

/// Whether the text is digits and then letters, as a number with a mistyped unit is.
fn looks_like_number(text: &str) -> bool {
    let unit = text.trim_start_matches(|next: char| next.is_ascii_digit() || ".,_".contains(next));
    unit != text
        && text.matches('.').count() <= 1
        && unit.chars().all(|next| next.is_alphabetic() || next == '%')
}

pub(super) fn is_keyword(word: &str) -> bool {
    ["and", "or", "not"].iter().any(|keyword| word.eq_ignore_ascii_case(keyword))
}

/// What the expressions of one search share.
pub(crate) struct Compiler<'a> {
    pub slot_of: &'a mut dyn FnMut(FieldName) -> Slot,
    /// The memory that is left for regexes.
    pub room: &'a mut usize,
}

impl Compiler<'_> {
    pub(crate) fn compile(&mut self, text: &str) -> Result<Condition, BadExpression> {
        let mut parser = Parser { compiler: self, text, at: 0, depth: 0 };
        if text.len() > MAX_EXPRESSION_BYTES {
            return Err(parser.error("the expression is over the limit of 16 KiB; shorten it"));
        }
        let condition = parser.any()?;
        match parser.rest().chars().next() {
            None => Ok(condition),
            Some(')') => Err(parser.error("this ) closes nothing")),
            Some(_) => Err(parser.error(
                "expected an operator, `and` or `or`; put a value with spaces in double quotes",
            )),
        }
    }
}

struct Parser<'a, 'b> {
    compiler: &'a mut Compiler<'b>,
    text: &'a str,
    at: usize,
    depth: usize,
}

/// A value as it is written, without its quotes.
struct Value<'a> {
    start: usize,
    text: &'a str,
    quote: Option<char>,
}

impl Value<'_> {
    fn bytes(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        match self.quote {
            Some('"') => unescape(self.text.as_bytes(), &mut bytes),
            _ => bytes.extend(self.text.bytes()),
        }
        bytes
    }
}

impl<'a> Parser<'a, '_> {
    fn error(&self, problem: impl ToString) -> BadExpression {
        self.error_at(self.at, problem)
    }

    fn error_at(&self, offset: usize, problem: impl ToString) -> BadExpression {
        BadExpression { expression: self.text.to_owned(), offset, problem: problem.to_string() }
    }

    /// Skips spaces, and returns the text that is left.
    fn rest(&mut self) -> &'a str {
        let rest = self.text[self.at..].trim_start();
        self.at = self.text.len() - rest.len();
        rest
    }

    fn take(&mut self, token: &str) -> bool {
        let is_next = self.rest().starts_with(token);
        self.at += if is_next { token.len() } else { 0 };
        is_next
    }

    fn next_word(&mut self) -> &'a str {
        self.rest().split(|next| !is_name_character(next)).next().unwrap_or_default()
    }

    fn take_keyword(&mut self, keyword: &str) -> bool {
        let word = self.next_word();
        word.eq_ignore_ascii_case(keyword) && self.take(word)
    }

    fn any(&mut self) -> Result<Condition, BadExpression> {
        let mut parts = vec![self.all()?];
        while self.take_keyword("or") {
            parts.push(self.all()?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Condition::Any(parts) })
    }

    fn all(&mut self) -> Result<Condition, BadExpression> {
        let mut parts = vec![self.unary()?];
        while self.take_keyword("and") {
            parts.push(self.unary()?);
        }
        Ok(if parts.len() == 1 { parts.remove(0) } else { Condition::All(parts) })
    }

    fn unary(&mut self) -> Result<Condition, BadExpression> {
        self.depth += 1;
        if self.depth > MAX_DEPTH {
            return Err(self.error(format!("this is nested over {MAX_DEPTH} deep; flatten it")));
        }
        let condition = if self.take_keyword("not") {
            Condition::Not(self.unary()?.into())
        } else if self.take("(") {
            let inner = self.any()?;
            if !self.take(")") {
                return Err(self.error("expected `and`, `or` or a closing )"));
            }
            inner
        } else {
            let name = self.name()?;
            let test = self.test(&name)?;
            Condition::Field((self.compiler.slot_of)(name), test)
        };
        self.depth -= 1;
        Ok(condition)
    }

    fn name(&mut self) -> Result<FieldName, BadExpression> {
        let is_shape = self.take("shape(");
        let (word, start) = (self.next_word(), self.at);
        let name = match self.quoted()? {
            Some(quoted) => String::from_utf8_lossy(&quoted.bytes()).into_owned(),
            None if !word.is_empty() && !is_keyword(word) && self.take(word) => word.to_owned(),
            None => return Err(self.error("expected a field's name, as in status>=500")),
        };
        if is_shape && !self.take(")") {
            return Err(self.error("expected a closing ), as in shape(path)"));
        }
        let name = if is_shape { format!("shape({name})") } else { name };
        name.parse().map_err(|error| self.error_at(start, error))
    }

    fn quoted(&mut self) -> Result<Option<Value<'a>>, BadExpression> {
        let (rest, start) = (self.rest(), self.at);
        let mut characters = rest.char_indices();
        let Some((_, quote @ ('"' | '\''))) = characters.next() else { return Ok(None) };
        while let Some((end, character)) = characters.next() {
            if character == quote {
                self.at += end + 1;
                return Ok(Some(Value { start, text: &rest[1..end], quote: Some(quote) }));
            } else if character == '\\' && quote == '"' {
                characters.next();
            }
        }
        Err(self.error("this quote is never closed"))
    }

    fn value(&mut self) -> Result<Value<'a>, BadExpression> {
        if let Some(quoted) = self.quoted()? {
            return Ok(quoted);
        }
        let (rest, start, mut open) = (self.rest(), self.at, 0);
        let is_end = |next: char| {
            open += i32::from(next == '(') - i32::from(next == ')');
            open < 0 || next.is_whitespace()
        };
        let text = rest.split(is_end).next().unwrap_or_default();
        if text.starts_with(['=', '<', '>', '~', '!']) {
            return Err(self.error("unknown operator; use = != < <= > >= ~ or !~"));
        } else if text.is_empty() || (is_keyword(text) && self.text[..start].ends_with(' ')) {
            return Err(self.error("expected a value; write \"\" for an empty one"));
        }
        self.at += text.len();
        Ok(Value { start, text, quote: None })
    }

    fn test(&mut self, name: &FieldName) -> Result<Test, BadExpression> {
        let Some(operator) = OPERATORS.into_iter().find(|operator| self.take(operator)) else {
            return Ok(Test::Present);
        };
        let value = self.value()?;
        let test = match operator {
            "~" | "!~" => {
                let regex = compile_regex(value.text, self.compiler.room);
                Test::Regex(regex.map_err(|problem| self.error_at(value.start, problem))?)
            }
            "=" | "!=" if value.quote.is_none() && value.text.contains('*') => {
                Test::Glob(value.text.split('*').map(Vec::from).collect())
            }
            "=" | "!=" if value.quote.is_some() && *name != FieldName::Level => {
                Test::Equals(Literal::Text(value.bytes()))
            }
            "=" | "!=" => Test::Equals(self.literal(name, &value, false)?),
            "<" => Test::Order(&[Less], self.literal(name, &value, true)?),
            "<=" => Test::Order(&[Less, Equal], self.literal(name, &value, true)?),
            ">" => Test::Order(&[Greater], self.literal(name, &value, true)?),
            _ => Test::Order(&[Greater, Equal], self.literal(name, &value, true)?),
        };
        Ok(if operator.starts_with('!') { Test::Not(test.into()) } else { test })
    }

    fn literal(
        &self,
        name: &FieldName,
        value: &Value<'_>,
        is_order: bool,
    ) -> Result<Literal, BadExpression> {
        if *name == FieldName::Level {
            let level = value.text.parse().map_err(|problem| self.error_at(value.start, problem));
            return level.map(Literal::Level);
        }
        Ok(match Number::parse(value.text.as_bytes()) {
            Some(written) => Literal::Number {
                written,
                bare: written.in_unit_of(name.key().unwrap_or_default()),
            },
            None if is_order && value.quote.is_none() && looks_like_number(value.text) => {
                let problem = "this is not a number; write one such as 500, 1.5s, 250ms, 2MB or \
                               10KiB, or put it in quotes to compare text";
                return Err(self.error_at(value.start, problem));
            }
            None => Literal::Text(value.bytes()),
        })
    }
}
