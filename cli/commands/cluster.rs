//! `oklog status`, `oklog repair`, `oklog drain` and `oklog forget`.

use std::io::Write;

use anyhow::anyhow;
use clap::Args;
use indicatif::{ProgressBar, ProgressStyle};
use oklog_common::record::write_json_line;
use oklog_common::status::RepairProgress;
use oklog_common::visible::Visible;

use crate::failure::{Outcome, tell};
use crate::flags::client::ClientArgs;
use crate::output::{Format, write_status};
use crate::process;

/// Show every node, the backlog, and what is wrong
#[derive(Debug, Args)]
pub(crate) struct StatusArgs {
    /// A table, or JSON
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: Format,
    /// Exit with status 1 if anything is wrong, for monitors and scripts
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    server: ClientArgs,
}

/// Verify every segment, replace damaged ones, and restore missing copies
#[derive(Debug, Args)]
pub(crate) struct RepairArgs {
    #[command(flatten)]
    server: ClientArgs,
}

/// Copy all of a store's data to the other stores, so that it can be retired
#[derive(Debug, Args)]
pub(crate) struct DrainArgs {
    /// The node's ID or API address, as `oklog status` shows them
    node: String,
    #[command(flatten)]
    server: ClientArgs,
}

/// Forget a dead node, so that its absence no longer makes answers partial
#[derive(Debug, Args)]
pub(crate) struct ForgetArgs {
    /// The node's ID or API address, as `oklog status` shows them
    node: String,
    #[command(flatten)]
    server: ClientArgs,
}

pub(crate) fn status(args: &StatusArgs) -> Outcome {
    let status = process::run_single_threaded(args.server.client()?.status())??;
    let mut text = Vec::new();
    match args.output {
        Format::Json => write_json_line(&status, &mut text),
        Format::Text => write_status(&status, &mut text)?,
    }
    let written = std::io::stdout().write_all(&text);
    match status.problems.first().filter(|_| args.check) {
        Some(problem) => Err(anyhow!("the cluster is not healthy: {problem}").into()),
        None => Ok(written?),
    }
}

pub(crate) fn repair(args: &RepairArgs) -> Outcome {
    let (client, mut display) = (args.server.client()?, RepairDisplay::new());
    process::run_single_threaded(client.repair(|progress| display.show(progress)))??;
    display.finish()
}

pub(crate) fn drain(args: &DrainArgs) -> Outcome {
    let (client, mut display) = (args.server.client()?, RepairDisplay::new());
    process::run_single_threaded(client.drain(&args.node, |progress| display.show(progress)))??;
    display.finish()?;
    tell("The other stores hold all that it does. Stop it, and then `oklog forget` it.");
    Ok(())
}

pub(crate) fn forget(args: &ForgetArgs) -> Outcome {
    let node = process::run_single_threaded(args.server.client()?.forget(&args.node))??;
    tell(format_args!(
        "Forgot {} ({}). If it starts again, it rejoins.",
        Visible::line(&node.api),
        node.id
    ));
    Ok(())
}

/// Shows a repair's progress: a bar on a terminal, and a line for each store that is done.
struct RepairDisplay {
    bar: ProgressBar,
    problems: Vec<String>,
}

impl RepairDisplay {
    fn new() -> Self {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes}");
        Self {
            bar: ProgressBar::new(0)
                .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar())),
            problems: Vec::new(),
        }
    }

    fn show(&mut self, progress: &RepairProgress) {
        let store = Visible::line(&progress.store).to_string();
        if progress.is_done {
            let checked = bytesize::ByteSize(progress.checked_bytes);
            let (copied, replaced) = (progress.copied_segments, progress.replaced_segments);
            self.bar.suspend(|| tell(format_args!("{store}: checked {checked}, made {copied} copies, replaced {replaced} damaged segments")));
            self.problems
                .extend(progress.problems.iter().map(|problem| format!("{store}: {problem}")));
        }
        self.bar.set_length(progress.total_bytes);
        self.bar.set_position(progress.checked_bytes);
        self.bar.set_message(store);
    }

    fn finish(self) -> Outcome {
        self.bar.finish_and_clear();
        if self.problems.is_empty() {
            Ok(())
        } else {
            Err(anyhow!(self.problems.join("; ")).into())
        }
    }
}
