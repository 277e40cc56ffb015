//! The groups of flags that commands and config files share, and the parsers of their values.

pub(crate) mod access;
pub(crate) mod alert;
pub(crate) mod client;
pub(crate) mod old;
pub(crate) mod search;
pub(crate) mod secrets;
pub(crate) mod server;
mod shipper;
pub(crate) mod source;
pub(crate) mod values;

use std::path::PathBuf;

use clap::Args;

/// The `--config` flag, which every command with settings has.
#[derive(Clone, Debug, Args)]
pub(crate) struct ConfigArg {
    /// Read settings from this TOML file; its keys are the long flags
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
}

/// Overwrites `setting` if the flag was given, and otherwise leaves its default.
fn set<T: Clone>(setting: &mut T, flag: &Option<T>) {
    flag.iter().for_each(|value| setting.clone_from(value));
}
