//! Finds the flags in one word of a command line.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use clap::{Arg, Command};

use super::{is_switch, settable};

/// A flag, with its value if that was part of the same word.
pub(super) struct Flag<'a> {
    pub arg: &'a Arg,
    pub value: Option<&'a OsStr>,
}

pub(super) fn by_name<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    settable(command).find(|arg| {
        arg.get_long() == Some(name)
            || arg.get_all_aliases().is_some_and(|aliases| aliases.contains(&name))
            || arg.get_short().is_some_and(|short| name.chars().eq([short]))
    })
}

pub(super) fn by_letter(command: &Command, letter: u8) -> Option<&Arg> {
    settable(command).find(|arg| arg.get_short() == Some(letter.into()))
}

pub(super) fn long_flag<'a>(command: &'a Command, word: &'a OsStr) -> Option<Flag<'a>> {
    let flag = word.as_bytes().strip_prefix(b"-")?;
    let mut parts = flag.trim_prefix(b"-").splitn(2, |&byte| byte == b'=');
    let name = str::from_utf8(parts.next()?).ok()?;
    Some(Flag { arg: by_name(command, name)?, value: parts.next().map(OsStr::from_bytes) })
}

/// Parses a group of short flags, such as `-ic` or `-C3`.
pub(super) fn short_flags<'a>(command: &'a Command, word: &'a OsStr) -> Option<Vec<Flag<'a>>> {
    let mut letters = word.as_bytes().strip_prefix(b"-").filter(|letters| !letters.is_empty())?;
    let mut flags = Vec::new();
    while let Some(&letter) = letters.split_off_first() {
        let arg = by_letter(command, letter)?;
        let value = (!is_switch(arg) && !letters.is_empty())
            .then(|| OsStr::from_bytes(std::mem::take(&mut letters)));
        flags.push(Flag { arg, value });
    }
    Some(flags)
}
