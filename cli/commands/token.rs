//! `oklog token`.

use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::Args;
use oklog_common::secret::Secret;

use crate::failure::{Failure, Outcome};

/// Make a token, or a cluster's secret
#[derive(Debug, Args)]
#[command(after_help = "\
Examples:
  oklog token ingest --append /etc/oklog/tokens > agent.token
  oklog token read 'prod/*' --append /etc/oklog/tokens
  oklog token > cluster-secret

A running server takes up a changed tokens file within a second.")]
pub(crate) struct TokenArgs {
    /// ingest, read, admin, or a list such as ingest,read. Without scopes, only a secret is printed
    scopes: Option<String>,
    /// Limit the token to the streams that match this glob
    #[arg(value_name = "GLOB", num_args = 0.., action = clap::ArgAction::Set)]
    streams: Vec<String>,
    /// Add the token's line to this tokens file, and print the token alone
    #[arg(long, value_name = "FILE", requires = "scopes")]
    append: Option<PathBuf>,
}

pub(crate) fn run(args: &TokenArgs) -> Outcome {
    let grant =
        Vec::from_iter(args.scopes.iter().chain(&args.streams).map(String::as_str)).join(" ");
    if args.scopes.is_some() {
        oklog_server::check_grant(&grant).map_err(Failure::usage)?;
    }
    let secret = Secret::generate()?;
    let line = format!("{} {grant}", secret.expose());
    if let Some(path) = &args.append {
        append(path, &line).with_context(|| format!("cannot add to {}", path.display()))?;
    }
    Ok(writeln!(
        std::io::stdout(),
        "{}",
        if args.append.is_some() { secret.expose() } else { line.trim_end() }
    )?)
}

fn append(path: &Path, line: &str) -> std::io::Result<()> {
    let mut file =
        std::fs::File::options().read(true).append(true).create(true).mode(0o640).open(path)?;
    let mut before = Vec::new();
    file.read_to_end(&mut before)?;
    let separator = if before.last().is_none_or(|&byte| byte == b'\n') { "" } else { "\n" };
    file.write_all(format!("{separator}{line}\n").as_bytes())?;
    file.sync_all()
}
