//! The flags that say what to read, and how to shape its lines.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, ValueEnum};
use oklog_agent::{LineFormat, SourceSettings};
use oklog_common::source::{Label, StreamName};

use super::values;

/// The flags that name an input. A `[[source]]` inherits all other flags from the top level.
pub(crate) const INPUT_FLAGS: [&str; 3] = ["file", "stdin", "journald"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Wrapping {
    /// Unwrap lines in Docker's json-file or CRI's format
    Auto,
    /// Take lines as they are
    Plain,
}

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "Sources")]
pub(crate) struct SourceArgs {
    /// A file, folder or glob to follow; ** crosses folders (repeatable)
    #[arg(long, value_name = "GLOB")]
    file: Vec<String>,
    /// Leave out files and folders that match this glob (repeatable)
    #[arg(long, value_name = "GLOB")]
    exclude: Vec<String>,
    /// Also look for rotated files in this folder, like logrotate's olddir; a relative path starts
    /// at each log's folder (repeatable)
    #[arg(long, value_name = "DIR")]
    olddir: Vec<PathBuf>,
    /// Read stdin, which is the default when no input is named
    #[arg(long)]
    stdin: bool,
    /// Read the systemd journal
    #[arg(long)]
    journald: bool,
    /// Read the journal in this folder, not the host's
    #[arg(long, value_name = "DIR", requires = "journald")]
    journal_dir: Option<PathBuf>,
    /// Only journal entries with this field, as journalctl matches it (repeatable)
    #[arg(long, value_name = "FIELD=VALUE", requires = "journald")]
    journal_match: Vec<String>,
    /// Skip what an input already contains when it is first seen
    #[arg(long)]
    from_end: bool,
    /// The stream that the records go to
    #[arg(long, value_name = "NAME", default_value = "default")]
    stream: StreamName,
    /// A label for the records; host and file are added automatically (repeatable)
    #[arg(long, value_name = "K=V")]
    label: Vec<Label>,
    /// Whether to unwrap the lines of container logs
    #[arg(long, default_value = "auto")]
    format: Wrapping,
    /// The encoding of files that are not UTF-8 or UTF-16, such as latin1 or shift_jis
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// Remove colour codes and other terminal escapes before anything is written
    #[arg(long)]
    strip_ansi: bool,
    /// How to date a record: read for the time of reading, auto for a timestamp found in its line,
    /// or a strftime format [default: read; for `up`, auto]
    #[arg(long, value_name = "read|auto|FORMAT")]
    timestamp: Option<String>,
    /// The time zone for timestamps that have none, or have an ambiguous abbreviation [default: the
    /// host's]
    #[arg(long, value_name = "ZONE")]
    timezone: Option<String>,
    /// Join lines into one record: auto joins stack traces, and a regex matches the first line of
    /// each record
    #[arg(long, value_name = "auto|REGEX")]
    multiline: Option<String>,
    /// End a joined record when no line has come for this long [default: 1s]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    multiline_timeout: Option<Duration>,
    /// Ship a last line that has no newline once it has not grown for this long [default: 3s]
    #[arg(long, value_name = "DURATION", value_parser = values::duration)]
    partial_line_timeout: Option<Duration>,
    /// Put this and a space before each record (repeatable)
    #[arg(long, value_name = "TEXT")]
    prefix: Vec<String>,
    /// Do not ship records that match (repeatable)
    #[arg(long, value_name = "REGEX")]
    drop: Vec<String>,
    /// Blank out the text that matches, or only the regex's groups if it has any (repeatable)
    #[arg(long, value_name = "REGEX")]
    redact: Vec<String>,
}

pub(crate) fn has_input(source: &SourceSettings) -> bool {
    source.stdin || source.journald || !source.files.is_empty()
}

impl SourceArgs {
    pub(crate) fn settings(self, default_timestamp: &str) -> SourceSettings {
        let mut source = SourceSettings::default();
        source.files = self.file;
        source.excludes = self.exclude;
        source.old_dirs = self.olddir;
        source.stdin = self.stdin | (source.files.extract_if(.., |file| file == "-").count() > 0);
        source.journald = self.journald;
        source.journal_dir = self.journal_dir;
        source.journal_matches = self.journal_match;
        source.from_end = self.from_end;
        source.stream = self.stream;
        source.labels = self.label;
        source.format =
            if self.format == Wrapping::Auto { LineFormat::Auto } else { LineFormat::Plain };
        source.encoding = self.encoding;
        source.strips_ansi = self.strip_ansi;
        source.timestamp = self.timestamp.unwrap_or_else(|| default_timestamp.to_owned());
        source.timezone = self.timezone;
        source.multiline = self.multiline;
        source.multiline_timeout = self.multiline_timeout.unwrap_or(source.multiline_timeout);
        source.partial_line_timeout =
            self.partial_line_timeout.unwrap_or(source.partial_line_timeout);
        source.prefixes = self.prefix;
        source.drop = self.drop;
        source.redact = self.redact;
        source
    }
}
