//! Compiles one pattern so that it matches within lines only.

use std::ops::Range;

use memchr::memmem::Finder;
use regex_automata::{Input, meta};
use regex_syntax::hir::{
    Class, ClassBytes, ClassBytesRange, ClassUnicode, ClassUnicodeRange, Hir, HirKind, Look,
    Repetition,
};

use super::{BadPattern, Need};
use crate::visible::Visible;

const MAX_PATTERN_BYTES: usize = 16 << 10;
const MAX_COMPILED_BYTES: usize = 16 << 20;

#[derive(Debug)]
pub(super) struct Pattern {
    engine: Engine,
    need: Need,
}

#[derive(Debug)]
enum Engine {
    Literal(Box<Finder<'static>>),
    Regex(meta::Regex),
}

impl Pattern {
    pub(super) fn new(text: &str, is_regex: bool, ignore_case: bool) -> Result<Self, BadPattern> {
        if text.len() > MAX_PATTERN_BYTES {
            return Err(BadPattern("the pattern is over the limit of 16 KiB; shorten it".into()));
        }
        let hir = if is_regex {
            parse(text, ignore_case)?
        } else {
            parse(&regex_syntax::escape(text), ignore_case)?
        };
        let hir = within_lines(hir).ok_or_else(|| {
            BadPattern(format!(
                "the pattern \"{}\" holds a newline, and a match never spans lines; \
                 give each line as its own --and pattern",
                Visible::line(text)
            ))
        })?;
        let engine = match hir.kind() {
            HirKind::Literal(literal) => {
                Engine::Literal(Finder::new(&literal.0).into_owned().into())
            }
            _ => Engine::Regex(build(&hir)?),
        };
        Ok(Self { engine, need: Need::of(&hir) })
    }

    pub(super) fn need(&self) -> &Need {
        &self.need
    }

    pub(super) fn is_match(&self, text: &[u8]) -> bool {
        match &self.engine {
            Engine::Literal(finder) => finder.find(text).is_some(),
            Engine::Regex(regex) => regex.is_match(text),
        }
    }

    /// An offset in the first matching line from `start` on, its newline included.
    pub(super) fn locate(&self, text: &[u8], start: usize) -> Option<usize> {
        match &self.engine {
            Engine::Literal(finder) => Some(start + finder.find(text.get(start..)?)?),
            Engine::Regex(regex) => {
                let input = Input::new(text).range(start..).earliest(true);
                Some(regex.search_half(&input)?.offset())
            }
        }
    }

    pub(super) fn find_all(&self, text: &[u8]) -> Vec<Range<usize>> {
        match &self.engine {
            Engine::Literal(finder) => {
                finder.find_iter(text).map(|start| start..start + finder.needle().len()).collect()
            }
            Engine::Regex(regex) => regex.find_iter(text).map(|found| found.range()).collect(),
        }
    }
}

fn parse(regex: &str, ignore_case: bool) -> Result<Hir, BadPattern> {
    let mut builder = regex_syntax::ParserBuilder::new();
    builder.utf8(false).multi_line(true).case_insensitive(ignore_case);
    builder.build().parse(regex).map_err(|error| {
        let (reason, offset) = match &error {
            regex_syntax::Error::Parse(error) => {
                (error.kind().to_string(), error.span().start.offset)
            }
            regex_syntax::Error::Translate(error) => {
                (error.kind().to_string(), error.span().start.offset)
            }
            _ => ("it cannot be read".to_owned(), 0),
        };
        let position = regex.get(..offset).map_or(0, |before| before.chars().count()) + 1;
        BadPattern(format!(
            "bad regex \"{}\": {reason}, at character {position}; put \\ before a special \
             character to match it, as in took=[0-9]+ms \\(slow\\), or search without regex",
            Visible::line(regex)
        ))
    })
}

fn build(hir: &Hir) -> Result<meta::Regex, BadPattern> {
    let config = meta::Config::new().utf8_empty(false).nfa_size_limit(Some(MAX_COMPILED_BYTES));
    meta::Builder::new().configure(config).build_from_hir(hir).map_err(|_| {
        BadPattern(
            "the regex is over the limit of 16 MiB once compiled; use smaller counts, \
             as in [a-z]{10} for \\w{1000}"
                .into(),
        )
    })
}

/// Takes the newline out of every class, and ties every anchor to lines.
/// `None` if the pattern spells out a newline.
fn within_lines(hir: Hir) -> Option<Hir> {
    let each = |parts: Vec<Hir>| parts.into_iter().map(within_lines).collect::<Option<Vec<_>>>();
    Some(match hir.into_kind() {
        HirKind::Empty => Hir::empty(),
        HirKind::Literal(literal) if literal.0.contains(&b'\n') => return None,
        HirKind::Literal(literal) => Hir::literal(literal.0),
        HirKind::Class(Class::Unicode(mut class)) => {
            class.difference(&ClassUnicode::new([ClassUnicodeRange::new('\n', '\n')]));
            Hir::class(Class::Unicode(class))
        }
        HirKind::Class(Class::Bytes(mut class)) => {
            class.difference(&ClassBytes::new([ClassBytesRange::new(b'\n', b'\n')]));
            Hir::class(Class::Bytes(class))
        }
        HirKind::Look(Look::Start | Look::StartCRLF) => Hir::look(Look::StartLF),
        HirKind::Look(Look::End | Look::EndCRLF) => Hir::look(Look::EndLF),
        HirKind::Look(look) => Hir::look(look),
        HirKind::Repetition(repetition) => Hir::repetition(Repetition {
            sub: Box::new(within_lines(*repetition.sub)?),
            ..repetition
        }),
        HirKind::Capture(capture) => within_lines(*capture.sub)?,
        HirKind::Concat(parts) => Hir::concat(each(parts)?),
        HirKind::Alternation(parts) => Hir::alternation(each(parts)?),
    })
}
