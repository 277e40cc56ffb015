//! `oklog cat`.

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::anyhow;
use clap::Args;
use oklog_common::file_format::FileError;
use oklog_common::pattern::Matcher;
use oklog_common::query::FieldFilter;
use oklog_common::record::Record;
use oklog_common::visible::Visible;

use crate::failure::{Failure, Outcome, tell};
use crate::output::{OutputArgs, Printer};
use crate::process;

/// Print or verify segment and spool files, with no server
#[derive(Debug, Args)]
#[command(after_help = "\
Records come in the order in which each file holds them, resent ones too.

Exit status: 0 whole, 1 a file could not be read, 3 a file is damaged in part.")]
pub(crate) struct CatArgs {
    /// Store segments (.seg), ingest segments (.active, .flushed, .pending) or spool files (.spool)
    #[arg(value_name = "FILE", required = true)]
    files: Vec<PathBuf>,
    /// Check every checksum, and print a line for each file instead of its records
    #[arg(long, conflicts_with_all = ["output", "ulid", "time"])]
    verify: bool,
    #[command(flatten)]
    output: OutputArgs,
}

pub(crate) fn run(args: &CatArgs) -> Outcome {
    process::exit_on_sigterm()?;
    let mut printer = Printer::new(&args.output, Matcher::default(), &FieldFilter::default());
    let (mut damaged, mut unreadable) = (Vec::new(), 0);
    for path in &args.files {
        let name = Visible::line(path.as_os_str().as_encoded_bytes());
        let (mut records, mut damages, mut output_error) = (0u64, 0, None);
        let mut on_record = |record: Record| {
            records += 1;
            let printed = if args.verify { Ok(()) } else { printer.print(&record) };
            printed.map_err(|error| output_error.insert(error).kind().into())
        };
        let mut on_damage = |damage: String| {
            damages += 1;
            tell(format_args!("oklog: {name}: {damage}"));
        };
        let inspected = inspect(path, &mut on_record, &mut on_damage);
        output_error.map_or_else(|| printer.flush(), Err)?;
        match inspected {
            Ok(true) if args.verify => {
                writeln!(
                    io::stdout(),
                    "{name}: {}, {records} records",
                    if damages == 0 { "ok" } else { "damaged" }
                )?;
            }
            Ok(true) => {}
            Ok(false) => tell(format_args!("oklog: {name} is not a segment or a spool file")),
            Err(ref error) => tell(format_args!("oklog: cannot read {name}: {error}")),
        }
        unreadable += usize::from(!matches!(inspected, Ok(true)));
        damaged.extend((damages > 0).then(|| format!("{name} is damaged")));
    }
    if unreadable > 0 {
        return Err(anyhow!("{unreadable} of {} files could not be read", args.files.len()).into());
    }
    if damaged.is_empty() { Ok(()) } else { Err(Failure::Partial(damaged)) }
}

fn inspect(
    path: &Path,
    on_record: &mut dyn FnMut(Record) -> io::Result<()>,
    on_damage: &mut dyn FnMut(String),
) -> Result<bool, FileError> {
    Ok(oklog_agent::inspect_file(path, on_record, on_damage)?
        || oklog_server::inspect_file(path, on_record, on_damage)?)
}
