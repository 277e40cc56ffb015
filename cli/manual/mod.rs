//! `oklog manual`: man pages and shell completions, from the definitions that `--help` prints.
//!
//! The rest of each page, above all its examples, is in `pages.toml`.

mod commands;
mod completions;
mod configs;
mod page;
mod prose;

use std::path::PathBuf;

use anyhow::Context;
use clap::{Args, Command, CommandFactory};

use self::prose::Prose;
use crate::commands::{agent::AgentArgs, tui::TuiArgs};
use crate::failure::Outcome;

/// Write the man pages or the shell completions of all three programs
#[derive(Debug, Args)]
pub(crate) struct ManualArgs {
    /// The folder to write the files in
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// Write completions for bash, zsh and fish, and no pages
    #[arg(long)]
    completions: bool,
}

/// A file's name and content.
type GeneratedFile = (String, Vec<u8>);

pub(crate) fn run(args: &ManualArgs) -> Outcome {
    let files = if args.completions {
        programs().iter().flat_map(completions::scripts).collect()
    } else {
        pages()?
    };
    let write = || {
        std::fs::create_dir_all(&args.folder)?;
        files.iter().try_for_each(|(name, content)| std::fs::write(args.folder.join(name), content))
    };
    Ok(write().with_context(|| format!("cannot write in {}", args.folder.display()))?)
}

fn programs() -> [Command; 3] {
    [crate::Oklog::command(), AgentArgs::command(), TuiArgs::command()].map(|program| {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        program
    })
}

fn pages() -> anyhow::Result<Vec<GeneratedFile>> {
    let (prose, [oklog, agent, tui]) = (Prose::load()?, programs());
    let mut files = configs::pages(&oklog, &agent, &prose)?;
    for command in [&oklog, &agent, &tui].into_iter().chain(visible_subcommands(&oklog)) {
        files.push(commands::page(command, &prose)?);
    }
    Ok(files)
}

fn visible_subcommands(command: &Command) -> impl Iterator<Item = &Command> {
    command.get_subcommands().filter(|command| !command.is_hide_set())
}
