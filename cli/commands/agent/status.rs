//! `oklog-agent status`.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::anyhow;
use bytesize::ByteSize;
use oklog_agent::{Status, ask_status};
use oklog_common::record::write_json_line;
use oklog_common::visible::Visible;

use crate::failure::Outcome;
use crate::output::Format;

pub(super) fn run(state_dirs: &[PathBuf], format: Format) -> Outcome {
    let nowhere = Err(anyhow!("there is no state folder"));
    let status =
        state_dirs.iter().fold(nowhere, |found, dir| found.or_else(|_| ask_status(dir)))?;
    let mut text = Vec::new();
    match format {
        Format::Json => write_json_line(&status, &mut text),
        Format::Text => write_text(&status, &mut text)?,
    }
    Ok(io::stdout().write_all(&text)?)
}

fn write_text(status: &Status, out: &mut impl Write) -> io::Result<()> {
    let Status { spool, .. } = status;
    writeln!(out, "Records  {} read, {} acknowledged", status.read_records, status.sent_records)?;
    writeln!(out, "Spool    {} of {} waiting", ByteSize(spool.bytes), ByteSize(spool.capacity))?;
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
    for file in &status.files {
        let (lag, deleted) =
            (ByteSize(file.lag).to_string(), if file.is_deleted { " (deleted)" } else { "" });
        writeln!(out, "{:>14} {lag:>10}  {}{deleted}", file.position, Visible::line(&file.path))?;
    }
    writeln!(out, "\n{}", if status.problems.is_empty() { "No problems." } else { "Problems:" })?;
    status.problems.iter().try_for_each(|problem| writeln!(out, "  {}", Visible::line(problem)))
}
