//! OK Log's server flags that have no counterpart in oklog. Each is accepted, with a notice.

use std::time::Duration;

use clap::{Args, ValueEnum};

use super::values;

#[derive(Clone, Debug, Args)]
#[command(next_help_heading = "From OK Log")]
pub(crate) struct OldArgs {
    /// With any value but real, keep the data in a temporary folder that is removed at exit
    #[arg(long, hide = true, default_value = "real")]
    filesystem: Filesystem,
    /// Has no effect
    #[arg(long = "store.segment-consumers", hide = true, value_name = "N")]
    consumers: Option<u32>,
    /// Has no effect
    #[arg(long = "store.segment-delay", hide = true, value_name = "DURATION", value_parser = values::duration)]
    delay: Option<Duration>,
    /// Has no effect
    #[arg(long = "store.segment-buffer-size", hide = true, value_name = "SIZE", value_parser = values::size)]
    buffer_size: Option<u64>,
    /// Has no effect
    #[arg(long = "ui.local", hide = true)]
    ui_local: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum Filesystem {
    Real,
    Virtual,
    Nop,
}

impl OldArgs {
    pub(crate) fn is_temporary(&self) -> bool {
        self.filesystem != Filesystem::Real
    }

    /// Returns a notice for each of these flags that was given.
    pub(crate) fn notices(&self) -> impl Iterator<Item = &'static str> {
        let notices = [
            self.is_temporary().then_some("-filesystem: the data is kept in a temporary folder, and removed at the exit"),
            self.consumers.map(|_| "-store.segment-consumers has no effect: a store pulls from all ingesters at once"),
            self.delay.map(|_| "-store.segment-delay has no effect: a store pulls as fast as it can write"),
            self.buffer_size.map(|_| "-store.segment-buffer-size has no effect: searches read a block at a time"),
            self.ui_local.then_some("-ui.local has no effect: oklog-tui replaces the web page"),
        ];
        notices.into_iter().flatten()
    }
}
