//! `oklog-agent check`: a trial run on the start of each input, which keeps and ships nothing.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::record::Attribute;
use oklog_common::source::Source;
use oklog_common::time::UnixMillis;

use super::{Inputs, Journal, Stdin};
use crate::files::{self, FileSettings};
use crate::notices::Topic;
use crate::settings::AgentSettings;
use crate::shape::{RecordSink, Rules, ShapedRecord};
use crate::shared::Shared;
use crate::status::FileStatus;

/// The trial is kept short, because systemd runs `check` before each start.
const MAX_FILES_PER_SOURCE: usize = 20;
const MAX_BYTES_PER_INPUT: u64 = 256 << 10;
const MAX_JOURNAL_ENTRIES: usize = 200;
const STDIN_TIMEOUT: Duration = Duration::from_secs(2);
const STDIN_POLL: Duration = Duration::from_millis(5);

/// What the agent would make of the start of its inputs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Preview {
    /// The first records of each file, of each journal and of stdin.
    pub records: Vec<PreviewRecord>,
    /// Every file that a glob matches. The files that were read in the trial have a position.
    pub files: Vec<FileStatus>,
    pub warnings: Vec<String>,
}

/// A record as it would be shipped.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PreviewRecord {
    /// The record's own time. If it has none, it would get the time at which it is read.
    pub time: Option<UnixMillis>,
    pub source: Arc<Source>,
    pub text: Vec<u8>,
    pub attributes: Vec<Attribute>,
}

#[derive(Default)]
struct Trial {
    records_per_input: usize,
    records: Vec<PreviewRecord>,
    /// How many records were collected, by `file` label. The key is `None` for other inputs.
    shown: HashMap<Option<String>, usize>,
    advice: BTreeMap<Topic, BTreeMap<String, String>>,
}

impl RecordSink for Trial {
    fn record(&mut self, ShapedRecord { time, source, text, attributes, .. }: ShapedRecord<'_>) {
        let shown = self.shown.entry(source.label("file").map(str::to_owned)).or_default();
        if *shown < self.records_per_input {
            *shown += 1;
            let (source, text, attributes) =
                (Arc::clone(source), text.to_vec(), attributes.to_vec());
            self.records.push(PreviewRecord { time, source, text, attributes });
        }
    }

    fn advise(&mut self, topic: Topic, subject: &str, message: &str) {
        self.advice.entry(topic).or_default().insert(subject.to_owned(), message.to_owned());
    }

    fn withdraw(&mut self, topic: Topic, subject: &str) {
        self.advice.entry(topic).or_default().remove(subject);
    }

    fn filtered(&mut self) {}

    fn split(&mut self, _: &Source) {}
}

/// Checks the settings without starting anything. Returns warnings about them, about the files
/// that they name, and about timestamps and multiline patterns that do not fit the first lines.
pub fn check(settings: &AgentSettings) -> anyhow::Result<Vec<String>> {
    Ok(preview(settings, 0)?.warnings)
}

/// Does what [`check`] does, and also returns the first records of each input. Reads stdin if that
/// is an input.
pub fn preview(settings: &AgentSettings, records_per_input: usize) -> anyhow::Result<Preview> {
    settings.credentials.check()?;
    let (inputs, shared) = (Inputs::new(settings)?, Shared::default());
    let mut trial = Trial { records_per_input, ..Trial::default() };
    let mut warnings = inputs.warnings.clone();
    warnings.extend(inputs.files.sources.iter().flat_map(|source| source.warnings()));

    let folders = inputs.journals.iter().filter_map(|rules| rules.settings.journal_dir.as_ref());
    warnings.extend(folders.filter_map(|folder| {
        let error = folder.read_dir().err()?;
        Some(format!("--journal-dir {} cannot be read: {error}", folder.display()))
    }));

    let (is_shown, joins) =
        (records_per_input > 0, |rules: &Rules| rules.settings.multiline.is_some());
    let mut sources = inputs.files.sources.clone();
    sources.retain(|source| {
        is_shown || joins(&source.rules) || source.rules.settings.timestamp != "read"
    });
    let tried = FileSettings { sources, ..inputs.files };
    let files = files::preview(&tried, MAX_FILES_PER_SOURCE, MAX_BYTES_PER_INPUT, &mut trial);
    for rules in inputs.journals.iter().filter(|rules| is_shown || joins(rules)) {
        trial.shown.clear();
        Journal::preview(rules, MAX_JOURNAL_ENTRIES.max(records_per_input), &shared, &mut trial);
    }
    if let Some(rules) = inputs.stdin.filter(|_| is_shown) {
        trial.shown.clear();
        try_stdin(&rules, &shared, &mut trial)?;
    }
    warnings.extend(trial.advice.into_values().flat_map(BTreeMap::into_values));
    warnings.extend(shared.notices.problems());
    Ok(Preview { records: trial.records, files, warnings })
}

fn try_stdin(rules: &Arc<Rules>, shared: &Shared, trial: &mut Trial) -> std::io::Result<()> {
    let (mut stdin, started) = (Stdin::start(rules, shared)?, Instant::now());
    while !stdin.has_ended()
        && shared.stats.read_bytes.get() < MAX_BYTES_PER_INPUT
        && started.elapsed() < STDIN_TIMEOUT
    {
        if !stdin.take_turn(Instant::now(), trial) {
            std::thread::sleep(STDIN_POLL);
        }
    }
    stdin.drain(trial);
    Ok(())
}
