//! The flags of `oklog grep`. Those that GNU grep has too have its letters and its long names.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{ArgAction, Args, ValueEnum};
use oklog_common::query::MAX_CONTEXT;

use crate::flags::client::ClientArgs;
use crate::flags::search::{FilterArgs, RangeArgs};

/// Search the stored logs with grep's flags, patterns, output and exit status
#[derive(Debug, Args)]
#[command(disable_help_flag = true, after_help = AFTER_HELP)]
pub(crate) struct GrepArgs {
    /// Print help
    #[arg(long, action = ArgAction::Help)]
    help: Option<bool>,
    #[command(flatten)]
    pub(super) filter: FilterArgs,
    #[command(flatten)]
    pub(super) range: RangeArgs,
    #[command(flatten)]
    pub(super) patterns: PatternArgs,
    #[command(flatten)]
    pub(super) report: ReportArgs,
    #[command(flatten)]
    pub(super) context: ContextArgs,
    #[command(flatten)]
    pub(super) server: ClientArgs,
}

const AFTER_HELP: &str = "\
Examples:
  oklog grep -iw timeout                       in the last hour
  oklog grep --from 2d -E 'ERROR|FATAL' -A 3
  oklog grep --stream 'prod/*' -v healthcheck
  oklog grep --all -l 7f3a9c1e5b2d

Exit status: 0 a match, 1 no match, 2 failure or usage, 3 partial answer.";

#[derive(Debug, Args)]
#[command(next_help_heading = "Patterns")]
pub(super) struct PatternArgs {
    /// A basic regular expression, or several on separate lines. '' matches every record
    #[arg(help_heading = None)]
    pub pattern: Option<OsString>,
    /// The files that grep would read. They are parsed only so that the refusal can give advice.
    #[arg(hide = true)]
    pub operands: Vec<OsString>,
    /// Read patterns as extended regular expressions
    #[arg(short = 'E', long, conflicts_with_all = ["fixed_strings", "basic_regexp"])]
    pub extended_regexp: bool,
    /// Read patterns as literal text
    #[arg(short = 'F', long, alias = "fixed-regexp", conflicts_with = "basic_regexp")]
    pub fixed_strings: bool,
    /// Read patterns as basic regular expressions, which is the default
    #[arg(short = 'G', long)]
    basic_regexp: bool,
    /// Search for this pattern (repeatable; any one may match)
    #[arg(short = 'e', long, value_name = "PATTERN")]
    pub regexp: Vec<OsString>,
    /// Search for each line of this file, or of stdin for - (repeatable)
    #[arg(short, long, value_name = "FILE")]
    pub file: Vec<PathBuf>,
    /// Ignore case
    #[arg(short, long)]
    pub ignore_case: bool,
    /// Cancel an earlier -i
    #[arg(long, overrides_with = "ignore_case")]
    no_ignore_case: bool,
    /// Select the records that do not match
    #[arg(short = 'v', long)]
    pub invert_match: bool,
    /// Match only whole words
    #[arg(short, long)]
    pub word_regexp: bool,
    /// Match only whole lines
    #[arg(short = 'x', long)]
    pub line_regexp: bool,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Output")]
pub(super) struct ReportArgs {
    /// Print only the number of selected records; with -H, for each source
    #[arg(short, long)]
    pub count: bool,
    /// Stop after N selected records; with -H, after N of each source
    #[arg(short, long, value_name = "N", value_parser = max_count)]
    pub max_count: Option<u64>,
    /// Print only the matching parts, each on its own line
    #[arg(short, long)]
    pub only_matching: bool,
    /// Print nothing, and stop at the first selected record
    #[arg(short, long, visible_alias = "silent")]
    pub quiet: bool,
    /// Print only the names of the sources that have a selected record
    #[arg(short = 'l', long)]
    pub files_with_matches: bool,
    /// Print only the names of the sources that have none
    #[arg(short = 'L', long, overrides_with = "files_with_matches")]
    pub files_without_match: bool,
    /// Put the source's name before each line: its file label, if it has one
    #[arg(short = 'H', long)]
    pub with_filename: bool,
    /// Put no name before each line, which is the default
    #[arg(short = 'h', long, overrides_with = "with_filename")]
    no_filename: bool,
    /// When to highlight matches and names
    #[arg(long, alias = "colour", value_name = "WHEN", default_value = "auto")]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "auto")]
    pub color: When,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(super) enum When {
    #[value(aliases = ["tty", "if-tty"])]
    Auto,
    #[value(aliases = ["yes", "force"])]
    Always,
    #[value(aliases = ["no", "none"])]
    Never,
}

#[derive(Debug, Args)]
#[command(next_help_heading = "Context")]
pub(super) struct ContextArgs {
    /// Also print N records of the same source after each selected one
    #[arg(short = 'A', long, value_name = "N", value_parser = context_size)]
    pub after_context: Option<u32>,
    /// Also print N records of the same source before each selected one
    #[arg(short = 'B', long, value_name = "N", value_parser = context_size)]
    pub before_context: Option<u32>,
    /// Also print N records on both sides; -3 is short for -C 3
    #[arg(short = 'C', long, value_name = "N", value_parser = context_size)]
    pub context: Option<u32>,
    /// The line between groups of context
    #[arg(long, value_name = "TEXT", default_value = "--")]
    pub group_separator: String,
    /// Print no line between groups of context
    #[arg(long, overrides_with = "group_separator")]
    pub no_group_separator: bool,
}

/// Parses the value of `-m`. To grep, a negative or huge number means that there is no limit.
fn max_count(text: &str) -> Result<u64, String> {
    let number = text.parse::<i128>().map(|number| number.try_into().unwrap_or(u64::MAX));
    number.map_err(|_| format!("{text:?} is not a whole number; write one such as 100"))
}

fn context_size(text: &str) -> Result<u32, String> {
    text.parse().ok().filter(|&size| size <= MAX_CONTEXT).ok_or_else(|| {
        format!("{text:?} is not a whole number up to {MAX_CONTEXT}; write one such as 3")
    })
}
