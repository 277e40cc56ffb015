//! Tests that need root or other programs. `tests/system/run` installs those and runs these.

mod alertmanager;
mod archive;
mod clocks;
mod cluster;
mod container;
mod dns;
mod full_disk;
mod grep;
mod journal;
mod logrotate;
mod monitoring;
mod packages;
mod permissions;
mod shippers;

use std::process::Command;

use crate::support::{Finished, run};

/// Runs a shell line, which must succeed.
#[track_caller]
pub(crate) fn sh(line: &str) -> Finished {
    run(Command::new("sh").args(["-ec", line])).success()
}
