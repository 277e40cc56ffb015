//! `oklog manual`.

use std::path::PathBuf;

use clap::{Args, CommandFactory};

use crate::failure::Outcome;

/// Write the man pages
#[derive(Debug, Args)]
pub(crate) struct ManualArgs {
    /// The folder to write them in
    folder: PathBuf,
}

pub(crate) fn run(args: &ManualArgs) -> Outcome {
    Ok(clap_mangen::generate_to(crate::Oklog::command(), &args.folder)?)
}
