//! `oklog stream`.

use std::io;
use std::path::PathBuf;

use clap::Args;
use oklog_common::client::{Start, Tail, TailEvent};
use oklog_common::query::Past;
use oklog_common::record::Record;
use oklog_common::time::local_zone;
use oklog_common::visible::Visible;
use oklog_tasks::exact_read::{self, Notice, Sink};

use crate::failure::{Outcome, tell};
use crate::flags::client::ClientArgs;
use crate::flags::search::{RangeArgs, SearchArgs};
use crate::flags::values;
use crate::output::{OutputArgs, Printer};
use crate::process::{self, StopSignals};

/// Print matching records as they arrive
#[derive(Debug, Args)]
#[command(
    visible_alias = "tail",
    after_help = "\
Examples:
  oklog stream ERROR
  oklog stream --last 20 --stream 'prod/*'
  oklog stream --from 10m -i timeout
  oklog stream --cursor billing.cursor --stream 'billing/*' --output json

It reconnects by itself, and fetches what it has missed. With --cursor it prints each match
exactly once, across runs too, and waits while a node that may hold one is missing."
)]
pub(crate) struct StreamArgs {
    #[command(flatten)]
    search: SearchArgs,
    /// Start with the stored matches from this time on: 15m, yesterday, 10:30, RFC 3339…
    #[arg(long, value_name = "TIME")]
    from: Option<String>,
    /// Start with all stored matches
    #[arg(long, conflicts_with = "from")]
    all: bool,
    /// Start with the newest N stored matches, however old
    #[arg(long, value_name = "N", value_parser = values::number)]
    last: Option<u64>,
    /// Resume exactly where the last run with this file stopped. If the file does not exist, start
    /// now, or with --from or --all by time of arrival
    #[arg(long, value_name = "FILE", conflicts_with = "last")]
    cursor: Option<PathBuf>,
    /// Exit once all that has arrived so far is printed
    #[arg(long, requires = "cursor")]
    once: bool,
    #[command(flatten)]
    output: OutputArgs,
    /// Accepted as in OK Log; has no effect
    #[arg(long, hide = true, value_name = "DURATION", value_parser = values::duration)]
    window: Option<std::time::Duration>,
    /// Say on stderr when live records begin
    #[arg(short, long)]
    verbose: bool,
    #[command(flatten)]
    server: ClientArgs,
}

pub(crate) fn run(args: &StreamArgs) -> Outcome {
    if args.window.is_some() {
        tell("oklog: -window has no effect: records are printed as they arrive, each once");
    }
    let (query, matcher) = args.search.query()?;
    let range = RangeArgs { from: args.from.clone(), to: None, all: args.from.is_none() }
        .range(&local_zone())?;
    let wants_past = args.all || args.from.is_some() || args.last.is_some();
    let past = if wants_past { Past::Range { range, last: args.last } } else { Past::None };
    let (client, printer) =
        (args.server.client()?, Printer::new(&args.output, matcher, &query.fields));
    if let Some(path) = &args.cursor {
        let start = if wants_past { Start::Arrival(range.first.time()) } else { Start::Now };
        let settings = exact_read::Settings {
            query: &query,
            cursor_file: path,
            start,
            once: args.once,
            reports_caught_up: args.verbose,
        };
        return process::run_single_threaded(async {
            let mut stop = StopSignals::catch()?;
            Ok(exact_read::run(&client, &settings, StdoutSink(printer), stop.received()).await?)
        })?;
    }
    process::exit_on_sigterm()?;
    process::run_single_threaded(async {
        let tail = client.tail(&query, past).await?;
        if args.verbose && !wants_past {
            tell(FOLLOWING);
        }
        print(tail, printer, args.verbose).await
    })?
}

const FOLLOWING: &str = "oklog: following";
const DISCONNECTED: &str = "oklog: the connection is lost; reconnecting";
const RECONNECTED: &str = "oklog: reconnected";

async fn print(mut tail: Tail, mut printer: Printer, is_verbose: bool) -> Outcome {
    loop {
        // The output is flushed whenever the next event is not ready at once.
        let event = tokio::select! {
            biased;
            event = tail.next(), if tail.is_ready() => event,
            () = std::future::ready(()) => {
                printer.flush()?;
                tail.next().await
            }
        };
        let notice = match event {
            TailEvent::Record(record) => {
                printer.print(&record)?;
                continue;
            }
            TailEvent::CaughtUp(summary) if !summary.complete => {
                format!("oklog: stored records may be missing: {}", summary.problems.join("; "))
            }
            TailEvent::CaughtUp(_) if is_verbose => FOLLOWING.to_owned(),
            TailEvent::Gap(gap) => format!("oklog: {gap}"),
            TailEvent::Disconnected(error) if error.is_lasting() => {
                printer.flush()?;
                return Err(error.into());
            }
            TailEvent::Disconnected(_) => DISCONNECTED.to_owned(),
            TailEvent::Reconnected => RECONNECTED.to_owned(),
            _ => continue,
        };
        printer.flush()?;
        tell(Visible::line(&notice));
    }
}

/// The output of `--cursor`: records go to stdout, and notices to stderr.
struct StdoutSink(Printer);

impl Sink for StdoutSink {
    fn write(&mut self, record: &Record) -> io::Result<()> {
        self.0.print(record)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }

    fn sync(&mut self) -> io::Result<()> {
        // A pipe or a terminal cannot be synced, and need not be.
        match rustix::fs::fdatasync(io::stdout()) {
            Ok(()) | Err(rustix::io::Errno::INVAL | rustix::io::Errno::ROFS) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn notify(&mut self, notice: Notice) {
        match notice {
            Notice::CaughtUp => tell(FOLLOWING),
            Notice::Waiting(reason) => {
                tell(format_args!("oklog: waiting: {}", Visible::line(&reason)))
            }
            Notice::Disconnected => tell(DISCONNECTED),
            Notice::Reconnected => tell(RECONNECTED),
        }
    }
}
