//! Translates one of grep's patterns into Rust's regex syntax.
//!
//! The result matches the lines that GNU grep matches in a UTF-8 locale, also where POSIX leaves
//! the meaning open. Plain text stays plain text, so the store's filters work as they do for
//! `query`.

use std::fmt;

use super::bracket::{self, BadBracket, SPACE};

/// The longest translation. It leaves room for `-w` within the server's limit of 16 KiB.
pub(super) const MAX_REGEX_BYTES: usize = (16 << 10) - 64;
/// The largest count in an interval, as in GNU grep.
const MAX_COUNT: u32 = 32_767;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Dialect {
    Basic,
    Extended,
    Fixed,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub(super) enum BadRegex {
    #[error(
        "the back-reference \\{0} is not supported; write out what it repeats, or pipe a wider \
         search through grep"
    )]
    BackReference(char),
    #[error("it ends in a backslash; write \\\\ to match one")]
    TrailingBackslash,
    #[error("a group is not closed; close it, or write [(] to match a parenthesis")]
    UnclosedGroup,
    #[error("\\) closes no group; write ) to match a parenthesis")]
    UnopenedGroup,
    #[error(
        "an interval is not valid; write a count, or the least and the most as in 2,5, or [{{] to \
         match a brace"
    )]
    Interval,
    #[error("a count is over the limit of {MAX_COUNT}; use a smaller one")]
    LargeCount,
    #[error(
        "the patterns are over the limit of 16 KiB for one search; search for fewer at a time, or \
         pipe a wider search through grep"
    )]
    TooLong,
    #[error(transparent)]
    Bracket(#[from] BadBracket),
}

/// Something that grep accepts, but that probably does not mean what its writer intended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Warning {
    StrayBackslash(char),
    NothingToRepeat(char),
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::StrayBackslash('d') => write!(f, "\\d matches just d; write [0-9] for a digit"),
            Self::StrayBackslash(letter) => write!(f, "\\{letter} matches just {letter}"),
            Self::NothingToRepeat(sign) => {
                write!(f, "{sign} has nothing to repeat; write \\{sign} to match it")
            }
        }
    }
}

#[derive(Debug)]
pub(super) struct Translation {
    pub regex: String,
    pub warning: Option<Warning>,
}

pub(super) fn translate(
    pattern: &[u8],
    dialect: Dialect,
    ignore_case: bool,
) -> Result<Translation, BadRegex> {
    let mut translator = Translator {
        dialect,
        ignore_case,
        rest: pattern,
        regex: String::new(),
        open_groups: Vec::new(),
        last: None,
        has_operand: false,
        warning: None,
    };
    while !translator.rest.is_empty() {
        translator.step()?;
        if translator.regex.len() > MAX_REGEX_BYTES {
            return Err(BadRegex::TooLong);
        }
    }
    if !translator.open_groups.is_empty() {
        return Err(BadRegex::UnclosedGroup);
    }
    Ok(Translation { regex: translator.regex, warning: translator.warning })
}

/// The part of the translation that a repetition would apply to.
#[derive(Clone, Copy)]
struct Piece {
    start: usize,
    /// Rust would misread a repetition that followed directly, as it does in `a+?` and `\b{2}`.
    needs_group: bool,
}

struct Translator<'a> {
    dialect: Dialect,
    ignore_case: bool,
    rest: &'a [u8],
    regex: String,
    /// Where each group that is not yet closed starts in `regex`.
    open_groups: Vec<usize>,
    /// `None` at the start of a branch.
    last: Option<Piece>,
    /// The branch has more than anchors so far.
    has_operand: bool,
    warning: Option<Warning>,
}

impl Translator<'_> {
    fn step(&mut self) -> Result<(), BadRegex> {
        let is_escaped = self.dialect != Dialect::Fixed && self.skip(b"\\");
        let Some(character) = bracket::take_character(&mut self.rest) else {
            let byte = self.rest.split_off_first().ok_or(BadRegex::TrailingBackslash)?;
            self.operand(&format!(r"(?-u:\x{byte:02x})"));
            return Ok(());
        };
        let is_basic = self.dialect == Dialect::Basic;
        match (character, is_escaped) {
            _ if self.dialect == Dialect::Fixed => self.literal(character),
            // The dialects differ in which form of these is the operator.
            ('(' | ')' | '|' | '+' | '?' | '{', _) if is_escaped == is_basic => {
                self.operator(character)?;
            }
            ('*', false) => self.operator(character)?,
            ('.', false) => self.operand("."),
            ('[', false) => {
                let class = bracket::translate(&mut self.rest, self.ignore_case)?;
                self.operand(&class);
            }
            ('^', false) if !is_basic || self.last.is_none() => self.anchor("^"),
            ('$', false) if !is_basic || self.is_at_end_of_basic_branch() => self.anchor("$"),
            ('1'..='9', true) => return Err(BadRegex::BackReference(character)),
            ('<' | '>' | 'b' | 'B', true) => self.anchor(&format!("\\{character}")),
            ('`', true) => self.anchor("^"),
            ('\'', true) => self.anchor("$"),
            ('w' | 'W', true) => self.operand(&format!("\\{character}")),
            ('s', true) => self.operand(SPACE),
            ('S', true) => self.operand(&format!("[^{SPACE}]")),
            _ => {
                if is_escaped && character.is_ascii_alphabetic() {
                    self.warning.get_or_insert(Warning::StrayBackslash(character));
                }
                self.literal(character);
            }
        }
        Ok(())
    }

    fn operator(&mut self, sign: char) -> Result<(), BadRegex> {
        let is_basic = self.dialect == Dialect::Basic;
        match sign {
            '(' => {
                self.open_groups.push(self.regex.len());
                self.start_branch("(?:");
            }
            '|' => self.start_branch("|"),
            ')' => match self.open_groups.pop() {
                Some(start) => {
                    self.operand(")");
                    self.last = Some(Piece { start, needs_group: false });
                }
                None if is_basic => return Err(BadRegex::UnopenedGroup),
                None => self.literal(sign),
            },
            _ if is_basic && !self.has_operand => self.literal(sign),
            '{' => match self.interval() {
                Ok(Some(interval)) => self.repeat(sign, &interval),
                Ok(None) if is_basic => return Err(BadRegex::Interval),
                Ok(None) => self.literal(sign),
                Err(BadRegex::Interval) if !self.has_operand => self.literal(sign),
                Err(problem) => return Err(problem),
            },
            _ => self.repeat(sign, &sign.to_string()),
        }
        Ok(())
    }

    /// Reads what follows an opening brace. Returns `None`, and reads nothing, if that does not
    /// even look like an interval, as in `{"level"`.
    fn interval(&mut self) -> Result<Option<String>, BadRegex> {
        let len = self.rest.iter().take_while(|byte| matches!(byte, b'0'..=b'9' | b',')).count();
        let (inside, after) = self.rest.split_at(len);
        let closing: &[u8] = if self.dialect == Dialect::Basic { b"\\}" } else { b"}" };
        let counts: Vec<_> = inside.split(|&byte| byte == b',').map(count_of).collect();
        let (least, most, after) = match (&counts[..], after.strip_prefix(closing)) {
            (&[Some(exact)], Some(after)) => (exact, Some(exact), after),
            (&[least, most], Some(after)) => (least.unwrap_or(0), most, after),
            ([_] | [_, _], None) => return Ok(None),
            _ => return Err(BadRegex::Interval),
        };
        let interval = match most {
            Some(most) if most < least => return Err(BadRegex::Interval),
            _ if most.unwrap_or(least) > MAX_COUNT => return Err(BadRegex::LargeCount),
            Some(most) => format!("{{{least},{most}}}"),
            None => format!("{{{least},}}"),
        };
        self.rest = after;
        Ok(Some(interval))
    }

    fn repeat(&mut self, sign: char, repetition: &str) {
        if !self.has_operand {
            self.warning.get_or_insert(Warning::NothingToRepeat(sign));
        }
        let Some(piece) = &mut self.last else { return };
        if piece.needs_group {
            self.regex.insert_str(piece.start, "(?:");
            self.regex.push(')');
        }
        self.regex.push_str(repetition);
        piece.needs_group = true;
    }

    fn literal(&mut self, character: char) {
        self.operand(&regex_syntax::escape(character.encode_utf8(&mut [0; 4])));
    }

    fn operand(&mut self, regex: &str) {
        self.last = Some(Piece { start: self.regex.len(), needs_group: false });
        self.has_operand = true;
        self.regex.push_str(regex);
    }

    fn anchor(&mut self, regex: &str) {
        self.last = Some(Piece { start: self.regex.len(), needs_group: true });
        self.regex.push_str(regex);
    }

    fn start_branch(&mut self, regex: &str) {
        (self.last, self.has_operand) = (None, false);
        self.regex.push_str(regex);
    }

    fn is_at_end_of_basic_branch(&self) -> bool {
        matches!(self.rest, [] | [b'\\', b')' | b'|', ..])
    }

    fn skip(&mut self, prefix: &[u8]) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }
}

/// Returns the number that the ASCII digits spell, or `None` if there are none.
fn count_of(digits: &[u8]) -> Option<u32> {
    let values = digits.iter().map(|digit| u32::from(digit - b'0'));
    values.reduce(|count, digit| count.saturating_mul(10).saturating_add(digit))
}

#[cfg(test)]
mod tests {
    use oklog_common::pattern::syntax_of;

    use super::*;

    #[test]
    fn plain_text_compiles_as_it_does_for_query() {
        for dialect in [Dialect::Basic, Dialect::Extended, Dialect::Fixed] {
            let text = "user-17 café=/a#b&c";
            let regex = translate(text.as_bytes(), dialect, false).unwrap().regex;
            assert_eq!(
                syntax_of(&regex, true, false).unwrap(),
                syntax_of(text, false, false).unwrap()
            );
        }
    }

    #[test]
    fn any_pattern_is_refused_or_becomes_a_valid_regex() {
        let parts = br"\ \ \ ( ) | * + ? { } {2} , 0 1 [ [ ] ] ^ $ . - : = & ~ a b w s < [:punct:]";
        let mut parts: Vec<&[u8]> = parts.split(|&byte| byte == b' ').collect();
        parts.extend(["é".as_bytes(), b"\xff", b" ", b"\0"]);
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..30_000 {
            let pattern: Vec<_> =
                (0..rng.usize(..9)).map(|_| parts[rng.usize(..parts.len())]).collect();
            let pattern = pattern.concat();
            for dialect in [Dialect::Basic, Dialect::Extended, Dialect::Fixed] {
                if let Ok(Translation { regex, .. }) = translate(&pattern, dialect, false) {
                    let parsed = syntax_of(&regex, true, false);
                    assert!(parsed.is_ok(), "{dialect:?} {}: {parsed:?}", pattern.escape_ascii());
                }
            }
        }
    }
}
