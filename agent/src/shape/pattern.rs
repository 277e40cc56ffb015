//! Compiles the regexes of `--drop`, `--redact` and `--multiline`.

use anyhow::anyhow;
use regex::bytes::{Regex, RegexBuilder};

/// Compiles the value of a flag. The error names the flag, and gives the reason on one line.
pub(super) fn compile(flag: &str, pattern: &str) -> anyhow::Result<Regex> {
    RegexBuilder::new(pattern).multi_line(true).build().map_err(|error| {
        let message = error.to_string();
        let reason = message.lines().last().unwrap_or_default().trim_start_matches("error: ");
        anyhow!("{flag} {pattern:?} is not a regex: {reason}; write one such as ^\\d{{4}}-|password=(\\S+)")
    })
}
