//! What the commands print.

mod alerts;
mod records;
mod statistics;
mod status;
mod table;

use clap::{Args, ValueEnum};

pub(crate) use self::alerts::write_alerts;
pub(crate) use self::records::Printer;
pub(crate) use self::statistics::{describe_work, write_statistics};
pub(crate) use self::status::write_status;
pub(crate) use self::table::write_table;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub(crate) enum Format {
    Text,
    Json,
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
    pub output: Format,
    /// Put each record's ID before its text
    #[arg(long)]
    ulid: bool,
    /// Put each record's time before its text
    #[arg(long)]
    time: bool,
    /// When to print in colour, with each record's time and source and with matches highlighted
    #[arg(long, value_name = "WHEN", default_value = "auto")]
    color: When,
}
