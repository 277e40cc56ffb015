//! `oklog import`.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::anyhow;
use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use oklog_common::source::StreamName;
use oklog_common::visible::Visible;
use oklog_tasks::import::{self, Progress, TopicUse, Totals};

use crate::failure::{Outcome, tell};
use crate::flags::client::ClientArgs;
use crate::process;

/// The most torn lines that are listed. Further ones are only counted.
const MAX_TORN_SHOWN: u64 = 20;
/// How often progress is printed as a line, when stderr is not a terminal.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Load OK Log's data folders into a running server, with their IDs
#[derive(Debug, Args)]
pub(crate) struct ImportArgs {
    /// The folders to search for segments; they are never changed
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    /// Whether a topic follows each line's ID, as in OK Log after v0.3.2
    #[arg(long, default_value = "auto")]
    format: SegmentFormat,
    /// The stream of lines that have no topic
    #[arg(long, value_name = "NAME", default_value = "default")]
    stream: StreamName,
    #[command(flatten)]
    server: ClientArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum SegmentFormat {
    Auto,
    Plain,
    Topics,
}

pub(crate) fn run(args: &ImportArgs) -> Outcome {
    let settings = import::Settings {
        folders: args.folders.clone(),
        has_topics: (args.format != SegmentFormat::Auto)
            .then_some(args.format == SegmentFormat::Topics),
        stream: args.stream.clone(),
    };
    let (client, mut display) = (args.server.client()?, ImportDisplay::new());
    let work = import::run(&client, &settings, |progress| display.show(progress));
    let Totals { records, duplicates, refused, refusal } = process::run_single_threaded(work)??;
    display.bar.finish_and_clear();
    tell(format_args!(
        "Imported {records} records, and passed over {duplicates} copies. Find them with \
         `oklog query --all`."
    ));
    match refusal {
        Some(reason) => Err(anyhow!("the server refused {refused} records: {reason}").into()),
        None => Ok(()),
    }
}

/// Shows an import's progress on stderr: as a bar on a terminal, and otherwise as lines.
struct ImportDisplay {
    bar: ProgressBar,
    torn_lines: u64,
    printed_at: Instant,
}

impl ImportDisplay {
    fn new() -> Self {
        Self { bar: ProgressBar::hidden(), torn_lines: 0, printed_at: Instant::now() }
    }

    fn show(&mut self, progress: Progress<'_>) {
        match progress {
            Progress::Surveying { total_bytes } => self.start_bar("reading", total_bytes),
            Progress::Surveyed { bytes } => self.bar.inc(bytes),
            Progress::TornLine { path, line, has_id } => self.show_torn_line(path, line, has_id),
            Progress::Sending { segments, topics, total_bytes } => {
                self.show_survey(segments, topics);
                self.start_bar("sending", total_bytes);
            }
            Progress::Sent { records, read_bytes } => self.show_sent(records, read_bytes),
        }
    }

    fn start_bar(&mut self, step: &'static str, bytes: u64) {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} ({eta})");
        self.bar = ProgressBar::new(bytes)
            .with_message(step)
            .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        self.printed_at = Instant::now();
    }

    fn show_torn_line(&mut self, path: &Path, line: u64, has_id: bool) {
        self.torn_lines += 1;
        if self.torn_lines > MAX_TORN_SHOWN {
            return;
        }
        let fate = match has_id {
            true => "has no end; it is imported as it is, unless there is a whole copy",
            false => "has no ID, and is left out",
        };
        let path = path.to_string_lossy();
        let path = Visible::line(&*path);
        self.bar.suspend(|| tell(format_args!("{path}:{line}: a torn line {fate}")));
    }

    fn show_survey(&self, segments: usize, topics: TopicUse) {
        self.bar.finish_and_clear();
        if self.torn_lines > 0 {
            tell(format_args!("{} lines are torn.", self.torn_lines));
        }
        let topics = match topics {
            TopicUse::NoLines => "the lines have no topics",
            TopicUse::SomeLines => "some have topics, which become streams",
            TopicUse::AllLines => "topics become streams",
        };
        tell(format_args!("Importing {segments} segments; {topics} (see --format)."));
    }

    fn show_sent(&mut self, records: u64, read_bytes: u64) {
        self.bar.set_position(read_bytes);
        if self.bar.is_hidden() && self.printed_at.elapsed() >= PROGRESS_INTERVAL {
            let percent = read_bytes * 100 / self.bar.length().unwrap_or(1).max(1);
            tell(format_args!("{records} records so far, {percent}%"));
            self.printed_at = Instant::now();
        }
    }
}
