//! `oklog-agent status`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::anyhow;
use bytesize::ByteSize;
use clap::Args;
use oklog_agent::{Dating, FileStatus, Status, ask_status};
use oklog_common::record::write_json_line;
use oklog_common::visible::Visible;

use crate::failure::Outcome;
use crate::output::Format;

#[derive(Clone, Debug, Args)]
pub(crate) struct AgentStatusArgs {
    /// The output format
    #[arg(long, default_value = "text")]
    output: Format,
    /// Exit with status 1 if anything is wrong, for monitors and scripts
    #[arg(long)]
    check: bool,
}

pub(super) fn run(state_dirs: &[PathBuf], args: &AgentStatusArgs) -> Outcome {
    let nowhere = Err(anyhow!("there is no state folder"));
    let status =
        state_dirs.iter().fold(nowhere, |found, dir| found.or_else(|_| ask_status(dir)))?;
    let mut text = Vec::new();
    match args.output {
        Format::Json => write_json_line(&status, &mut text),
        Format::Text => write_text(&status, &mut text)?,
    }
    let written = io::stdout().write_all(&text);
    match worst_problem(&status).filter(|_| args.check) {
        Some(problem) => Err(anyhow!("the agent is not healthy: {problem}").into()),
        None => Ok(written?),
    }
}

fn worst_problem(status: &Status) -> Option<&str> {
    let is_connected = status.targets.iter().any(|target| target.is_healthy);
    let unconnected = (!is_connected).then_some("no ingester has answered yet");
    status.problems.first().map(String::as_str).or(unconnected)
}

/// Describes a file's timestamps. The share of dated records is rounded down, so that 100% means
/// every record.
pub(super) fn describe_dating(dating: &Dating) -> String {
    let percent = dating.dated_records.saturating_mul(100) / dating.records.max(1);
    format!("{}, {percent}% dated", dating.form.as_deref().unwrap_or("none found"))
}

fn write_file(file: &FileStatus, out: &mut impl Write) -> io::Result<()> {
    let (position, lag) = match file.skipped {
        Some(_) => ("-".to_owned(), "-".to_owned()),
        None => (file.position.to_string(), ByteSize(file.lag).to_string()),
    };
    let notes = [
        file.is_deleted.then(|| "deleted".to_owned()),
        file.skipped.as_ref().map(|reason| format!("not read: {reason}")),
        file.dating.as_ref().map(|dating| format!("timestamps: {}", describe_dating(dating))),
    ];
    let notes: String = notes.into_iter().flatten().map(|note| format!(" ({note})")).collect();
    writeln!(
        out,
        "{position:>14} {lag:>10}  {}{}",
        Visible::line(&file.path),
        Visible::line(&notes)
    )
}

fn write_text(status: &Status, out: &mut impl Write) -> io::Result<()> {
    let Status { spool, .. } = status;
    writeln!(out, "Records  {} read, {} acknowledged", status.read_records, status.sent_records)?;
    writeln!(out, "Spool    {} of {} waiting", ByteSize(spool.bytes), ByteSize(spool.capacity))?;
    if spool.kept_records + spool.resent_records + spool.displaced_records > 0 {
        writeln!(
            out,
            "Kept     {} records until they are stored ({}); {} resent, {} let go for room",
            spool.kept_records,
            ByteSize(spool.kept_bytes),
            spool.resent_records,
            spool.displaced_records
        )?;
    }
    if spool.dropped_records + spool.refused_records + spool.damaged_bytes > 0 {
        let (dropped, refused, damaged) =
            (spool.dropped_records, spool.refused_records, ByteSize(spool.damaged_bytes));
        writeln!(
            out,
            "Lost     {dropped} records dropped, {refused} refused, {damaged} of the spool damaged"
        )?;
    }
    if status.pinned_bytes > 0 {
        writeln!(
            out,
            "Pinned   {} in deleted files that are still open",
            ByteSize(status.pinned_bytes)
        )?;
    }

    writeln!(out, "\n{:<8} {:>10}  INGESTER", "HEALTH", "BATCHES")?;
    for target in &status.targets {
        let (health, error) = match &target.last_error {
            Some(error) => ("down", format!(": {error}")),
            None => (if target.is_healthy { "up" } else { "unknown" }, String::new()),
        };
        writeln!(
            out,
            "{health:<8} {:>10}  {}{}",
            target.batches,
            target.address,
            Visible::line(&error)
        )?;
    }
    if !status.files.is_empty() {
        writeln!(out, "\n{:>14} {:>10}  FILE", "POSITION", "LAG")?;
    }
    status.files.iter().try_for_each(|file| write_file(file, out))?;
    if status.problems.is_empty() && status.notices.is_empty() {
        return writeln!(out, "\nNo problems.");
    }
    for (heading, lines) in [("Notices", &status.notices), ("Problems", &status.problems)] {
        if !lines.is_empty() {
            writeln!(out, "\n{heading}:")?;
        }
        lines.iter().try_for_each(|line| writeln!(out, "  {}", Visible::line(line)))?;
    }
    Ok(())
}
