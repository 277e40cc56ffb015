//! The first pass over OK Log's folders: which stretches of which files hold which IDs.
//!
//! Names prove nothing, because v0.3.2's files are not sorted.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use anyhow::Context;
use indicatif::ProgressBar;
use oklog_common::id::{IdRange, RecordId};
use oklog_common::source::StreamName;

/// The unit that the second pass reads.
const STRETCH_BYTES: u64 = 1 << 20;
const ULID_LEN: usize = 26;
/// Counters this close are of one connection. By chance they never are.
const NEAR: u128 = 1 << 32;

/// `ULID SP text`, with or without its newline.
pub(super) fn parse_line(line: &[u8]) -> Option<(RecordId, &[u8])> {
    let (id, rest) = line.split_at_checked(ULID_LEN)?;
    Some((str::from_utf8(id).ok()?.parse().ok()?, rest.strip_prefix(b" ")?))
}

/// Whole lines of one file.
#[derive(Debug)]
pub(super) struct Stretch {
    pub path: Rc<Path>,
    pub bytes: Range<u64>,
    pub ids: IdRange,
    /// Each line of its file starts with a word that could be a topic.
    pub may_have_topics: bool,
}

/// A line that was not written whole.
#[derive(Debug)]
pub(super) struct Torn {
    pub path: Rc<Path>,
    pub line: u64,
    /// What there is of its text can be imported.
    pub has_id: bool,
}

#[derive(Debug, Default)]
pub(super) struct Survey {
    pub stretches: Vec<Stretch>,
    /// A file was written by a version that has topics. Only those number a connection's records.
    pub shows_topics: bool,
}

/// The segments that OK Log would search, or still had to store.
pub(super) fn live_segments(path: &Path, found: &mut Vec<PathBuf>) -> anyhow::Result<()> {
    let unreadable = || format!("cannot read {}", path.display());
    for entry in path.read_dir().with_context(unreadable)? {
        let entry = entry.with_context(unreadable)?;
        let path = entry.path();
        if entry.file_type()?.is_dir() {
            live_segments(&path, found)?;
        } else if ["active", "flushed", "pending", "reading"].iter().any(|&stage| path.extension() == Some(stage.as_ref()))
            // This program's own ingest segments are named by one ULID.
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
        bar: &ProgressBar,
        mut report: impl FnMut(Torn),
    ) -> std::io::Result<()> {
        let (path, mut file) = (
            Rc::<Path>::from(path),
            BufReader::with_capacity(256 << 10, bar.wrap_read(File::open(path)?)),
        );
        let (earlier, mut line, mut offset) = (self.stretches.len(), Vec::new(), 0);
        let (mut may_have_topics, mut shows_topics, mut last_counter) = (true, false, None);
        for number in 1.. {
            line.clear();
            let end = offset + file.read_until(b'\n', &mut line)? as u64;
            if line.is_empty() {
                break;
            }
            let (parsed, is_whole) = (parse_line(&line), line.ends_with(b"\n"));
            if parsed.is_none() || !is_whole {
                report(Torn { path: Rc::clone(&path), line: number, has_id: parsed.is_some() });
            }
            if let Some((id, text)) = parsed {
                let (topic, counter) = (StreamName::split_topic(text), id.counter().get());
                may_have_topics &= topic.is_some() || !is_whole;
                shows_topics |= topic.is_some_and(|(topic, _)| topic == "default")
                    || last_counter
                        .replace(counter)
                        .is_some_and(|last: u128| (1..NEAR).contains(&last.abs_diff(counter)));
                match self.stretches[earlier..].last_mut() {
                    Some(open) if end - open.bytes.start <= STRETCH_BYTES => {
                        (open.bytes.end, open.ids) = (end, open.ids.union(IdRange::only(id)));
                    }
                    _ => self.stretches.push(Stretch {
                        path: Rc::clone(&path),
                        bytes: offset..end,
                        ids: IdRange::only(id),
                        may_have_topics,
                    }),
                }
            }
            offset = end;
        }
        self.stretches[earlier..]
            .iter_mut()
            .for_each(|stretch| stretch.may_have_topics = may_have_topics);
        self.shows_topics |= shows_topics && may_have_topics;
        Ok(())
    }
}
