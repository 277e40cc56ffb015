//! `oklog import`.

mod merge;
mod survey;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use clap::{Args, ValueEnum};
use indicatif::{ProgressBar, ProgressStyle};
use oklog_common::api::{Acknowledgement, Mode};
use oklog_common::client::{Client, ClientError};
use oklog_common::frame::Frame;
use oklog_common::retry::Backoff;
use oklog_common::source::StreamName;
use oklog_common::visible::Visible;

use self::merge::Merge;
use self::survey::{Survey, Torn, live_segments};
use crate::failure::{Failure, Outcome, tell};
use crate::flags::client::ClientArgs;
use crate::process;

/// Further ones are only counted.
const MAX_TORN_SHOWN: u64 = 20;
/// How long a server that has taken batches may be away, or push back.
const PATIENCE: Duration = Duration::from_secs(120);
/// Where no bar can be drawn.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Load OK Log's data folders into a running server, with their IDs
#[derive(Debug, Args)]
pub(crate) struct ImportArgs {
    /// Each is searched for segments, and only read
    #[arg(value_name = "DIR", required = true)]
    folders: Vec<PathBuf>,
    /// Whether a topic follows each line's ID, as it does after v0.3.2
    #[arg(long, default_value = "auto")]
    format: LineFormat,
    /// The stream of lines that have no topic
    #[arg(long, value_name = "NAME", default_value = "default")]
    stream: StreamName,
    #[command(flatten)]
    asked: ClientArgs,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
enum LineFormat {
    Auto,
    Plain,
    Topics,
}

pub(crate) fn run(args: &ImportArgs) -> Outcome {
    let (client, mut files) = (args.asked.client()?, Vec::new());
    args.folders.iter().try_for_each(|folder| live_segments(folder, &mut files))?;
    if files.is_empty() {
        return Err(anyhow!("there is no segment of OK Log's there; name the folder that holds its ingest and store folders").into());
    }
    files.sort();
    process::run_single_threaded(async {
        // Before the long first pass.
        client.send_batch(None, Mode::Durable).await?;
        let mut survey = survey(&files)?;
        match args.format {
            LineFormat::Auto => survey.guess_topics(),
            LineFormat::Plain => {}
            LineFormat::Topics => {
                survey.stretches.iter_mut().for_each(|stretch| stretch.has_topics = true)
            }
        }
        let reading = match survey.stretches.iter().filter(|stretch| stretch.has_topics).count() {
            0 => "the lines have no topics",
            all if all == survey.stretches.len() => "topics become streams",
            _ => "some have topics, which become streams",
        };
        tell(format_args!("Importing {} segments; {reading} (see --format).", files.len()));
        let bar = progress_bar(
            "sending",
            survey.stretches.iter().map(|stretch| stretch.bytes.end - stretch.bytes.start).sum(),
        );
        send_all(Merge::new(survey.stretches, args.stream.clone()), &client, &bar).await
    })?
}

fn progress_bar(step: &'static str, bytes: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {bytes}/{total_bytes} ({eta})");
    ProgressBar::new(bytes)
        .with_message(step)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}

fn survey(files: &[PathBuf]) -> anyhow::Result<Survey> {
    let bar = progress_bar(
        "reading",
        files.iter().flat_map(|path| path.metadata()).map(|file| file.len()).sum(),
    );
    let (mut survey, mut torn_lines) = (Survey::default(), 0);
    let mut report = |Torn { path, line, has_id }| {
        torn_lines += 1;
        let fate = if has_id {
            "has no end; it is imported as it is, unless there is a whole copy"
        } else {
            "has no ID, and is left out"
        };
        if torn_lines <= MAX_TORN_SHOWN {
            bar.suspend(|| {
                tell(format_args!(
                    "{}:{line}: a torn line {fate}",
                    Visible::line(&*path.to_string_lossy())
                ))
            });
        }
    };
    for path in files {
        survey
            .add(path, &bar, &mut report)
            .with_context(|| format!("cannot read {}", path.display()))?;
    }
    bar.finish_and_clear();
    if torn_lines > 0 {
        tell(format_args!("{torn_lines} lines are torn."));
    }
    Ok(survey)
}

async fn send_all(mut merge: Merge, client: &Client, bar: &ProgressBar) -> Outcome {
    let (mut total, mut told_at) = (Acknowledgement::default(), Instant::now());
    while let frames @ [_, ..] = &merge.next_frames()?[..] {
        for frame in frames {
            let taken = send(client, frame)
                .await
                .context("the import stopped; running it again repeats no record")?;
            (total.records, total.refused) =
                (total.records + taken.records, total.refused + taken.refused);
            total.refusal = taken.refusal.or(total.refusal);
        }
        bar.set_position(merge.read_bytes);
        if bar.is_hidden() && told_at.elapsed() >= PROGRESS_INTERVAL {
            tell(format_args!(
                "{} records so far, {}%",
                total.records,
                merge.read_bytes * 100 / bar.length().unwrap_or(1).max(1)
            ));
            told_at = Instant::now();
        }
    }
    bar.finish_and_clear();
    tell(format_args!(
        "Imported {} records, and passed over {} copies. Find them with `oklog query --all`.",
        total.records, merge.copies
    ));
    total.refusal.map_or(Ok(()), |reason| {
        Err(Failure::Error(anyhow!("the server refused {} records: {reason}", total.refused)))
    })
}

async fn send(client: &Client, frame: &Frame) -> Result<Acknowledgement, ClientError> {
    let (mut backoff, started) =
        (Backoff::new(Duration::from_millis(100), Duration::from_secs(2)), Instant::now());
    loop {
        match client.send_batch(Some(frame), Mode::Durable).await {
            Err(error) if !error.is_lasting() && started.elapsed() < PATIENCE => {
                tokio::time::sleep(backoff.next_pause()).await
            }
            outcome => return outcome,
        }
    }
}
