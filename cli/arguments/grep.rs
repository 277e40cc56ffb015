//! What GNU grep's flags need from the command line: `oklog grep` reads them as grep does, and
//! `oklog query` answers them by pointing to `oklog grep`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use clap::{Arg, Command};

use super::flag::{Flag, by_letter, by_name, long_flag};
use super::is_switch;
use crate::failure::Failure;

/// The note for someone who may have meant `oklog query -v` as grep's `-v`.
pub(super) const VERBOSE_HINT: &str = "-v means --verbose here; for the records that do not match, \
                                       use `oklog grep -v PATTERN`, or --not PATTERN";

/// A flag of GNU grep's that `oklog grep` lacks: its letters, its long names, and what to do
/// instead.
type Lacking = (&'static str, &'static [&'static str], &'static str);

const LACKING: [Lacking; 10] = [
    ("P", &["perl-regexp"], "use -E, or `oklog query --regex`, which has \\d and lazy repetition"),
    (
        "nbu",
        &["line-number", "byte-offset", "unix-byte-offsets"],
        "a record has no place in a file, but `oklog query --ulid` prints its ID",
    ),
    (
        "rRdD",
        &["recursive", "dereference-recursive", "directories", "devices"],
        "leave it out, because every source is searched; -H prints their names",
    ),
    (
        "",
        &["include", "exclude", "exclude-from", "exclude-dir"],
        "choose sources with --stream, or as in --label 'file=*.log'",
    ),
    (
        "aIU",
        &["text", "binary", "binary-files"],
        "leave it out, because every record is searched and printed as text",
    ),
    ("zZ", &["null-data", "null"], "`oklog query --output json` keeps any text apart"),
    ("sT", &["no-messages", "initial-tab"], "leave it out"),
    ("", &["line-buffered"], "leave it out, because records are printed as they arrive"),
    ("y", &[], "use -i"),
    ("V", &["version"], "use `oklog --version`"),
];

/// One flag as it was typed, without its dashes or its value.
#[derive(Clone, Copy)]
enum Typed<'a> {
    Letter(u8),
    Name(&'a str),
}

impl Typed<'_> {
    fn advice_if_lacking(self) -> Option<&'static str> {
        let is_listed = |(letters, names, _): &&Lacking| match self {
            Self::Letter(letter) => letters.as_bytes().contains(&letter),
            Self::Name(name) => names.contains(&name),
        };
        LACKING.iter().find(is_listed).map(|(.., advice)| *advice)
    }

    /// Fails if this is a flag of GNU grep's that `oklog grep` lacks.
    fn refuse_if_lacking(self) -> Result<(), Failure> {
        self.advice_if_lacking().map_or(Ok(()), |advice| {
            Err(Failure::Usage(format!("grep's {self} is not supported; {advice}")))
        })
    }
}

impl std::fmt::Display for Typed<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Letter(letter) => write!(f, "-{}", letter.escape_ascii()),
            Self::Name(name) => write!(f, "--{name}"),
        }
    }
}

pub(super) fn is_grep(command: &Command) -> bool {
    command.get_name() == "grep"
}

/// Returns whether only the command line may set `arg`. Other commands have flags with the names
/// of grep's, so a variable such as `OKLOG_FILE` or `OKLOG_COUNT` is meant for one of those.
pub(super) fn has_no_variable(command: &Command, arg: &Arg) -> bool {
    is_grep(command) && (arg.get_short().is_some() || arg.is_positional())
}

/// Parses a word for `oklog grep`. Returns `None` if it is not made of the command's flags.
pub(super) fn flags<'a>(
    grep: &'a Command,
    word: &'a OsStr,
) -> Result<Option<Vec<Flag<'a>>>, Failure> {
    // To grep, `-e=x` is a search for `=x`.
    let is_letter_and_equals = matches!(word.as_bytes(), [b'-', _, b'=', ..]);
    if let Some(mut flag) = long_flag(grep, word).filter(|_| !is_letter_and_equals) {
        // A bare `--color` does not take the next word.
        if flag.arg.is_require_equals_set() {
            flag.value = flag.value.or(flag.arg.get_default_values().first().map(AsRef::as_ref));
        }
        return Ok(Some(vec![flag]));
    }
    if let Some(name) = long_name(word) {
        return Typed::Name(name).refuse_if_lacking().map(|()| None);
    }
    let Some(mut letters) = letters_of(word).filter(|_| word != "-help") else { return Ok(None) };
    let mut flags = Vec::new();
    while let Some(&letter) = letters.first() {
        let digits = letters.iter().take_while(|letter| letter.is_ascii_digit()).count();
        let Some(arg) = by_letter(grep, if digits > 0 { b'C' } else { letter }) else {
            return Typed::Letter(letter).refuse_if_lacking().map(|()| None);
        };
        let (value, rest) = match digits {
            0 if is_switch(arg) => (&[][..], &letters[1..]),
            0 => (&letters[1..], &[][..]),
            _ => letters.split_at(digits),
        };
        flags.push(Flag { arg, value: (!value.is_empty()).then(|| OsStr::from_bytes(value)) });
        letters = rest;
    }
    Ok(Some(flags))
}

/// Fails with a pointer to `oklog grep` if `word`, which `query` cannot parse, has a flag of
/// grep's.
pub(super) fn point_to_grep(query: &Command, grep: &Command, word: &OsStr) -> Result<(), Failure> {
    let is_unknown = |letter: &&u8| !by_letter(query, **letter).is_some_and(is_switch);
    let (typed, is_offered) = match (long_name(word), letters_of(word)) {
        (Some(name), _) => (Typed::Name(name), by_name(grep, name).is_some()),
        (None, Some(letters)) => match letters.iter().find(is_unknown) {
            // In `query`, `-h` asks for help.
            None | Some(b'h') => return Ok(()),
            Some(&letter) => {
                let is_offered = letter.is_ascii_digit() || by_letter(grep, letter).is_some();
                (Typed::Letter(letter), is_offered)
            }
        },
        (None, None) => return Ok(()),
    };
    let remedy = match typed.advice_if_lacking() {
        Some(advice) => {
            format!("`oklog grep` takes most of grep's flags, but not this one: {advice}")
        }
        None if is_offered => "use `oklog grep`, which takes grep's flags and patterns".to_owned(),
        None => return Ok(()),
    };
    Err(Failure::Usage(format!("`oklog query` lacks grep's {typed}; {remedy}")))
}

/// Returns whether `word`, which was parsed as `flags`, has the letter `-v`.
pub(super) fn has_letter_v(word: &OsStr, flags: &[Flag<'_>]) -> bool {
    let is_spelled_out =
        word.as_bytes().trim_prefix(b"-").trim_prefix(b"-").starts_with(b"verbose");
    !is_spelled_out && flags.iter().any(|flag| flag.arg.get_short() == Some('v'))
}

fn long_name(word: &OsStr) -> Option<&str> {
    let flag = word.as_bytes().strip_prefix(b"--")?;
    str::from_utf8(flag.split(|&byte| byte == b'=').next()?).ok()
}

fn letters_of(word: &OsStr) -> Option<&[u8]> {
    word.as_bytes().strip_prefix(b"-").filter(|letters| !letters.is_empty())
}
