//! Splits a command line into settings. It also accepts Go's style of flags: `-from 1h`,
//! `-regex=false`, `-q -x`.

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;

use clap::Command;

use super::flag::{Flag, long_flag, short_flags};
use super::{Setting, grep, is_switch, variable_of};
use crate::failure::Failure;
use crate::flags::secrets::is_secret;

#[derive(Debug, Default)]
pub(super) struct CommandLine {
    pub settings: Vec<Setting>,
    /// The words that are left to clap: positional arguments, requests for help, and unknown flags.
    pub others: Vec<OsString>,
    pub has_positional: bool,
    /// `oklog query` was given `-v` and then a pattern, as grep is to invert a search.
    pub looks_inverted: bool,
}

impl CommandLine {
    /// Reads the words that follow the name of `command`, which is `root` or a subcommand of it.
    pub(super) fn read(
        root: &Command,
        command: &Command,
        mut words: Vec<OsString>,
    ) -> Result<Self, Failure> {
        let is_grep = grep::is_grep(command);
        let grep_beside_query =
            root.find_subcommand("grep").filter(|_| command.get_name() == "query");
        // Without a pattern, grep's `-h` can only be a request for help.
        if is_grep && words == ["-h"] {
            words = vec!["--help".into()];
        }
        let mut line = Self::default();
        let mut follows_v = false;
        let mut words = words.iter();
        while let Some(word) = words.next() {
            if word == "--" {
                line.has_positional |= words.len() > 0;
                line.looks_inverted |= follows_v && words.len() > 0;
                line.others.extend(std::iter::once(word).chain(words).cloned());
                break;
            }
            let flags = if is_grep {
                grep::flags(command, word)?
            } else {
                long_flag(command, word)
                    .map(|flag| vec![flag])
                    .or_else(|| short_flags(command, word))
            };
            let Some(flags) = flags else {
                line.looks_inverted |= follows_v && !word.as_bytes().starts_with(b"-");
                line.has_positional |= !word.as_bytes().starts_with(b"-")
                    && !line
                        .others
                        .iter()
                        .chain([word])
                        .any(|word| command.find_subcommand(word).is_some());
                let is_help = word == "-help" || word == "-version";
                if let Some(grep) = grep_beside_query.filter(|_| !is_help) {
                    grep::point_to_grep(command, grep, word)?;
                }
                line.others.push(if is_help {
                    format!("-{}", word.display()).into()
                } else {
                    word.clone()
                });
                continue;
            };
            follows_v |= grep_beside_query.is_some() && grep::has_letter_v(word, &flags);
            for Flag { arg, value } in flags {
                line.looks_inverted |= follows_v && arg.get_id() == "query";
                let name = arg.get_long().unwrap_or_default();
                if is_secret(arg) {
                    let variable = variable_of(arg);
                    return Err(Failure::Usage(format!(
                        "--{name}: every user can see a command line; use --{name}-file or {variable}"
                    )));
                }
                let implied = || {
                    if is_switch(arg) {
                        Some("true".as_ref())
                    } else {
                        words.next().map(|word| &**word)
                    }
                };
                let setting = value
                    .or_else(implied)
                    .map_or(Err("it needs a value".into()), |v| Setting::new(arg, v));
                line.settings.push(
                    setting.map_err(|problem| Failure::Usage(format!("--{name}: {problem}")))?,
                );
            }
        }
        Ok(line)
    }
}
