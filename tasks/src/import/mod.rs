//! Loads OK Log's data folders into a running server, and keeps the records' IDs.
//!
//! The first pass (`survey`) finds which parts of which files hold which IDs. The second (`merge`)
//! sorts the lines by ID, drops duplicates and builds batches. The folders are only read.

mod merge;
mod progress;
mod survey;

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use oklog_common::api::{Acknowledgement, Mode};
use oklog_common::client::{Client, ClientError};
use oklog_common::frame::Frame;
use oklog_common::retry::Backoff;
use oklog_common::source::StreamName;

use self::merge::Merge;
pub use self::progress::{Progress, TopicUse};
use self::survey::{Survey, live_segments};
use crate::error::TaskError;

/// How long one batch is retried while the server is unreachable or pushes back.
const RETRY_TIMEOUT: Duration = Duration::from_secs(120);

/// What to import.
#[derive(Debug)]
pub struct Settings {
    /// The folders to search for segments, at any depth.
    pub folders: Vec<PathBuf>,
    /// Whether a topic follows each line's ID. If `None`, this is guessed for each file.
    pub has_topics: Option<bool>,
    /// The stream of the lines that have no topic.
    pub stream: StreamName,
}

/// The totals of a finished import.
#[derive(Debug, Default)]
pub struct Totals {
    pub records: u64,
    /// The lines that were skipped because another had the same ID.
    pub duplicates: u64,
    /// The records that the server refused because of their time.
    pub refused: u64,
    /// The server's reason for the last refusal.
    pub refusal: Option<String>,
}

/// Imports the folders. Running the same import again repeats no record.
pub async fn run(
    client: &Client,
    settings: &Settings,
    mut report: impl FnMut(Progress<'_>),
) -> Result<Totals, TaskError> {
    let files = find_segments(&settings.folders)?;
    // An empty batch tests the server and the token before the long first pass.
    client.send_batch(None, Mode::Durable).await?;
    let survey = survey(&files, settings.has_topics, &mut report)?;
    report(Progress::Sending {
        segments: files.len(),
        topics: survey.topic_use(),
        total_bytes: survey.stretches.iter().map(|part| part.bytes.end - part.bytes.start).sum(),
    });
    Ok(send_all(client, Merge::new(survey.stretches, settings.stream.clone()), report).await?)
}

fn find_segments(folders: &[PathBuf]) -> anyhow::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    folders.iter().try_for_each(|folder| live_segments(folder, &mut files))?;
    ensure!(
        !files.is_empty(),
        "there is no segment of OK Log's there; name the folder that holds its ingest and store \
         folders"
    );
    files.sort();
    Ok(files)
}

fn survey(
    files: &[PathBuf],
    has_topics: Option<bool>,
    mut report: impl FnMut(Progress<'_>),
) -> anyhow::Result<Survey> {
    let total_bytes = files.iter().flat_map(|path| path.metadata()).map(|file| file.len()).sum();
    report(Progress::Surveying { total_bytes });
    let mut survey = Survey::default();
    for path in files {
        survey.add(path, &mut report).with_context(|| format!("cannot read {}", path.display()))?;
    }
    match has_topics {
        Some(given) => survey.stretches.iter_mut().for_each(|stretch| stretch.has_topics = given),
        None => survey.guess_topics(),
    }
    Ok(survey)
}

async fn send_all(
    client: &Client,
    mut merge: Merge,
    mut report: impl FnMut(Progress<'_>),
) -> anyhow::Result<Totals> {
    let mut totals = Totals::default();
    while let frames @ [_, ..] = &merge.next_frames()?[..] {
        for frame in frames {
            let taken = send(client, frame)
                .await
                .context("the import stopped; running it again repeats no record")?;
            totals.records += taken.records;
            totals.refused += taken.refused;
            totals.refusal = taken.refusal.or(totals.refusal);
        }
        report(Progress::Sent { records: totals.records, read_bytes: merge.read_bytes });
    }
    Ok(Totals { duplicates: merge.duplicates, ..totals })
}

async fn send(client: &Client, frame: &Frame) -> Result<Acknowledgement, ClientError> {
    let (mut backoff, started) =
        (Backoff::new(Duration::from_millis(100), Duration::from_secs(2)), Instant::now());
    loop {
        match client.send_batch(Some(frame), Mode::Durable).await {
            Err(error) if !error.is_lasting() && started.elapsed() < RETRY_TIMEOUT => {
                tokio::time::sleep(backoff.next_pause()).await
            }
            outcome => return outcome,
        }
    }
}
