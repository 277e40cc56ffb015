//! The first pass over OK Log's folders: which stretches of which files hold which IDs.
//!
//! Every file is read whole. Its name does not tell its range of IDs, because the files of OK Log
//! v0.3.2 are not sorted.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Context;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::source::StreamName;

use super::progress::{Progress, TopicUse};

/// The size of a [`Stretch`], the unit that the second pass reads.
const STRETCH_BYTES: u64 = 1 << 20;
const ULID_LEN: usize = 26;
/// Two counters closer than this come from one connection. Random counters are never so close.
const MAX_COUNTER_GAP: u128 = 1 << 32;
/// The most topics that are remembered for one file.
const MAX_TOPICS: usize = 64;

/// Splits a line into its ULID and the text after the space. The line may include its newline.
pub(super) fn parse_line(line: &[u8]) -> Option<(RecordId, &[u8])> {
    let (id, rest) = line.split_at_checked(ULID_LEN)?;
    Some((str::from_utf8(id).ok()?.parse().ok()?, rest.strip_prefix(b" ")?))
}

/// A range of whole lines in one file.
#[derive(Debug)]
pub(super) struct Stretch {
    pub path: Rc<Path>,
    pub bytes: Range<u64>,
    pub ids: IdRange,
    pub has_topics: bool,
}

#[derive(Debug, Default)]
pub(super) struct Survey {
    pub stretches: Vec<Stretch>,
    files: Vec<FileSurvey>,
}

#[derive(Debug)]
struct FileSurvey {
    stretches: Range<usize>,
    /// The first words of the file's lines, up to [`MAX_TOPICS`]. `None` if any line starts with a
    /// word that cannot be a topic.
    topics: Option<BTreeSet<String>>,
    /// Whether the file has sequential counters. Only the versions of OK Log that have topics
    /// number a connection's records in sequence.
    is_numbered: bool,
}

/// Adds to `found` the segments below `path` that OK Log would search, or had yet to store.
pub(super) fn live_segments(path: &Path, found: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    let unreadable = || format!("cannot read {}", path.display());
    for entry in path.read_dir().with_context(unreadable)? {
        let entry = entry.with_context(unreadable)?;
        let path = entry.path();
        if entry.file_type()?.is_dir() {
            live_segments(&path, found)?;
        } else if ["active", "flushed", "pending", "reading"].iter().any(|&stage| path.extension() == Some(stage.as_ref()))
            // oklog's own ingest segments, which are named by one ULID, are skipped.
            && path.file_stem().is_some_and(|stem| stem.to_string_lossy().parse::<RecordId>().is_err())
        {
            found.push(path);
        }
    }
    Ok(())
}

impl Survey {
    pub(super) fn add(
        &mut self,
        path: &Path,
        mut report: impl FnMut(Progress<'_>),
    ) -> std::io::Result<()> {
        let mut file = BufReader::with_capacity(256 << 10, File::open(path)?);
        let (path, mut reported) = (Rc::<Path>::from(path), 0);
        let (earlier, mut line, mut offset) = (self.stretches.len(), Vec::new(), 0);
        let (mut topics, mut is_numbered, mut last_counter) = (Some(BTreeSet::new()), false, None);
        for number in 1.. {
            line.clear();
            let end = offset + file.read_until(b'\n', &mut line)? as u64;
            if line.is_empty() || end - reported >= STRETCH_BYTES {
                report(Progress::Surveyed { bytes: end - reported });
                reported = end;
            }
            if line.is_empty() {
                break;
            }
            let (parsed, is_whole) = (parse_line(&line), line.ends_with(b"\n"));
            if parsed.is_none() || !is_whole {
                report(Progress::TornLine { path: &path, line: number, has_id: parsed.is_some() });
            }
            if let Some((id, text)) = parsed {
                let (topic, counter) = (StreamName::split_topic(text), id.counter().get());
                match (topic, &mut topics) {
                    (Some((topic, _)), Some(all))
                        if all.len() < MAX_TOPICS && !all.contains(topic) =>
                    {
                        all.insert(topic.to_owned());
                    }
                    (None, _) if is_whole => topics = None,
                    _ => {}
                }
                is_numbered |= last_counter.replace(counter).is_some_and(|last: u128| {
                    (1..MAX_COUNTER_GAP).contains(&last.abs_diff(counter))
                });
                match self.stretches[earlier..].last_mut() {
                    Some(open) if end - open.bytes.start <= STRETCH_BYTES => {
                        (open.bytes.end, open.ids) = (end, open.ids.union(IdRange::only(id)));
                    }
                    _ => self.stretches.push(Stretch {
                        path: Rc::clone(&path),
                        bytes: offset..end,
                        ids: IdRange::only(id),
                        has_topics: false,
                    }),
                }
            }
            offset = end;
        }
        self.files.push(FileSurvey {
            stretches: earlier..self.stretches.len(),
            topics,
            is_numbered,
        });
        Ok(())
    }

    pub(super) fn topic_use(&self) -> TopicUse {
        match self.stretches.iter().filter(|stretch| stretch.has_topics).count() {
            0 => TopicUse::NoLines,
            all if all == self.stretches.len() => TopicUse::AllLines,
            _ => TopicUse::SomeLines,
        }
    }

    /// Marks the stretches whose lines start with a topic. A wrong guess would cut a word off each
    /// line, so a file is marked only on evidence. Either all its first words also occur in files
    /// with sequential counters, or every line of every file starts with `default`.
    pub(super) fn guess_topics(&mut self) {
        let numbered = self.files.iter().filter(|file| file.is_numbered);
        let mut known: BTreeSet<_> =
            numbered.flat_map(|file| file.topics.iter().flatten()).cloned().collect();
        if known.is_empty() {
            known.insert(StreamName::default().to_string());
        }
        let has_topics =
            |file: &FileSurvey| file.topics.as_ref().is_some_and(|topics| topics.is_subset(&known));
        if self.files.iter().any(|file| file.is_numbered) || self.files.iter().all(has_topics) {
            for file in self.files.iter().filter(|file| has_topics(file)) {
                self.stretches[file.stretches.clone()]
                    .iter_mut()
                    .for_each(|stretch| stretch.has_topics = true);
            }
        }
    }
}
