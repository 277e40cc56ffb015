//! What the commands print.

mod alerts;
mod csv;
pub(crate) mod figures;
mod progress;
mod records;
mod selected;
mod statistics;
mod status;
mod table;

use clap::{Args, ValueEnum};
use oklog_query::FieldName;

pub(crate) use self::alerts::write_alerts;
pub(crate) use self::csv::Csv;
pub(crate) use self::progress::SearchProgress;
pub(crate) use self::records::Printer;
pub(crate) use self::statistics::{tell_of_search, write_statistics};
pub(crate) use self::status::write_status;
pub(crate) use self::table::{Align, Table, write_table};

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
}

/// The format of an output that has rows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum RowFormat {
    Text,
    Json,
    Csv,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum When {
    Auto,
    Always,
    Never,
}

#[derive(Clone, Debug, Args)]
pub(crate) struct OutputArgs {
    /// The output format. Piped text is the records' bytes and nothing else
    #[arg(short, long, default_value = "text")]
    pub output: RowFormat,
    /// Print these fields of each record, and not its text
    #[arg(long, value_name = "FIELD,...", value_delimiter = ',')]
    select: Vec<FieldName>,
    /// Put each record's ID before its text
    #[arg(long)]
    ulid: bool,
    /// Put each record's time before its text
    #[arg(long)]
    time: bool,
    /// Put each record's source before its text, also when piped
    #[arg(long)]
    source: bool,
    /// When to print in colour, with each record's time and source and with matches highlighted
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    color: When,
}

/// Whether the environment allows colour on a terminal.
fn wants_colour() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|term| term != "dumb")
}
