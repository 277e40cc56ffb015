//! `oklog-agent check`.

use std::io::{self, Write};

use anyhow::anyhow;
use clap::Args;
use oklog_agent::{AgentSettings, IngesterAddress, Preview, PreviewRecord};
use oklog_common::source::Source;
use oklog_common::visible::Visible;

use super::status::describe_dating;
use crate::failure::{Failure, Outcome, tell};
use crate::flags::values;
use crate::process;

/// The most lines shown of one record. A `--multiline` pattern that joins too much makes records of
/// thousands of lines.
const MAX_LINES_SHOWN: usize = 30;
const MAX_LINE_BYTES_SHOWN: usize = 400;
/// Stands in for a record's time, and is padded to the same width.
const READ_TIME: &str = "(the time of reading)   ";

#[derive(Clone, Debug, Args)]
pub(crate) struct CheckArgs {
    /// Where to send, in the same forms as for the agent
    #[arg(value_name = "INGESTER", value_delimiter = ',')]
    pub(super) ingesters: Vec<IngesterAddress>,
    /// Show the first records of each input, with their times, joins and labels
    #[arg(long)]
    preview: bool,
    /// How many records of each input to show
    #[arg(long, value_name = "N", default_value = "5", value_parser = values::number, requires = "preview")]
    records: u64,
    /// Test the connection and the token, and exit with status 1 if they fail
    #[arg(long)]
    connect: bool,
}

pub(super) fn run(settings: &AgentSettings, args: &CheckArgs) -> Outcome {
    let warnings = if args.preview {
        let preview = oklog_agent::preview(settings, args.records as usize);
        let preview = preview.map_err(Failure::usage)?;
        write_preview(&preview, &mut io::stdout().lock())?;
        preview.warnings
    } else {
        oklog_agent::check(settings).map_err(Failure::usage)?
    };
    warnings.iter().for_each(|warning| tell(format_args!("warning: {}", Visible::line(warning))));
    tell("the settings are valid");
    if args.connect { connect(settings) } else { Ok(()) }
}

fn connect(settings: &AgentSettings) -> Outcome {
    let found = process::run_single_threaded(oklog_agent::test_connections(settings))?;
    for target in found.targets.iter().filter(|target| target.is_healthy) {
        tell(format_args!("{} answers, and would take the records", target.address));
    }
    match found.problems.is_empty() {
        true => Ok(()),
        false => Err(anyhow!(found.problems.join("; ")).into()),
    }
}

fn write_preview(preview: &Preview, out: &mut impl Write) -> io::Result<()> {
    for records in preview.records.chunk_by(|a, b| a.source == b.source) {
        let source = &records[0].source;
        writeln!(out, "{}", Visible::line(&describe_source(source)))?;
        let file = preview.files.iter().find(|file| source.label("file") == Some(&file.path));
        if let Some(dating) = file.and_then(|file| file.dating.as_ref()) {
            writeln!(out, "timestamps: {}", Visible::line(&describe_dating(dating)))?;
        }
        records.iter().try_for_each(|record| write_record(record, out))?;
        writeln!(out)?;
    }
    let mut untried = 0;
    for file in &preview.files {
        match &file.skipped {
            Some(reason) => writeln!(
                out,
                "{} is not read: {}",
                Visible::line(&file.path),
                Visible::line(reason)
            )?,
            None => untried += usize::from(file.position == 0 && file.lag > 0),
        }
    }
    if untried > 0 {
        writeln!(out, "{untried} more files would be read, and are not shown")?;
    }
    if preview.records.is_empty() {
        writeln!(out, "no input has a record yet")?;
    }
    Ok(())
}

fn describe_source(source: &Source) -> String {
    let labels = source.labels().iter().map(|(key, value)| format!(" {key}={value}"));
    format!("stream={}{}", source.stream(), labels.collect::<String>())
}

/// Writes a record. Lines that were joined to the first follow it, with a bar in place of the time.
fn write_record(record: &PreviewRecord, out: &mut impl Write) -> io::Result<()> {
    let time = record.time.map_or(READ_TIME.to_owned(), |time| time.to_string());
    let (width, mut lines) = (time.len(), record.text.split(|&byte| byte == b'\n'));
    for (index, line) in lines.by_ref().take(MAX_LINES_SHOWN).enumerate() {
        let shown = Visible::line(&line[..line.len().min(MAX_LINE_BYTES_SHOWN)]);
        let cut = if line.len() > MAX_LINE_BYTES_SHOWN { "…" } else { "" };
        writeln!(out, "  {:>width$}  {shown}{cut}", if index == 0 { &time } else { "|" })?;
    }
    if let more @ 1.. = lines.count() {
        writeln!(out, "  {:>width$}  (and {more} more lines)", "|")?;
    }
    record.attributes.iter().try_for_each(|attribute| {
        let pair = format!("{}={}", attribute.key, attribute.value);
        writeln!(out, "  {:>width$}  {}", "attribute", Visible::line(&pair))
    })
}
