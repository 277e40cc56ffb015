//! Follows files through any rotation, and through restarts.
//!
//! A **log** is a name that a glob matches, such as `app.log`. Over time its
//! lines lie in several files, its **generations**, which are read oldest first.
//! A generation is known by its inode and its content together, so it is
//! recognised after it is renamed, copied or compressed.
//!
//! A scan (`survey`, `identify`, `apply`) works out which file is which generation. Each read
//! (`turn`, `generation`) verifies the bytes before the position, and asks for a scan if they have
//! changed.

mod adopt;
mod apply;
mod braces;
mod compression;
mod content;
mod copies;
mod edits;
mod generation;
mod globs;
mod handles;
mod identify;
mod listing;
mod position;
mod preview;
mod probe;
mod rewrites;
mod rotation;
mod saved;
mod selection;
mod siblings;
mod skipped;
mod survey;
mod turn;
mod unknown;
mod watch;

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::source::Label;
use oklog_common::time::{Clock, UnixMillis};

use self::content::Inode;
use self::generation::Generation;
pub(crate) use self::globs::FileSource;
use self::handles::Handles;
pub(crate) use self::preview::preview;
use self::skipped::{Ignored, Skip};
use self::watch::Watch;
use crate::notices::Notices;
use crate::shape::Shaper;
use crate::stats::{FileSummary, Stats};
use crate::status::FileStatus;

/// File events report most changes at once. Polling finds the changes that they miss, as on NFS.
const MIN_POLL_INTERVAL: Duration = Duration::from_secs(1);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(10);
/// The pause between polls, as a multiple of the time that a scan takes.
const POLL_PAUSE_FACTOR: u32 = 800;
/// The pause before a scan that an event asked for, as a multiple of the time that a scan takes.
const RESCAN_PAUSE_FACTOR: u32 = 4;
const MIN_RESCAN_PAUSE: Duration = Duration::from_millis(5);
/// The pause between scans while some file cannot yet be classified.
const WAITING_RESCAN_PAUSE: Duration = Duration::from_millis(200);

/// Identifies a generation. Within a log, a later generation has a greater key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct FileKey(u64);

/// Names a log by its path.
type LogName = Arc<Path>;

#[derive(Debug)]
struct Log {
    shaper: Shaper,
    /// The log's generations, oldest first.
    generations: Vec<FileKey>,
    /// The log's files are being moved, so the log is not read until a scan has caught up.
    is_unsettled: bool,
    is_queued: bool,
    has_warned_of_encoding: bool,
    wake_at: Option<Instant>,
}

impl Log {
    fn new(name: &Path, source: &FileSource) -> Self {
        let label = Label::new("file", &name.to_string_lossy());
        Self {
            shaper: Shaper::new(&source.rules, source.rules.source(label)),
            generations: Vec::new(),
            is_unsettled: true,
            is_queued: false,
            has_warned_of_encoding: false,
            wake_at: None,
        }
    }
}

/// What has changed since it was last saved.
#[derive(Debug, Default)]
struct Unsaved {
    generations: BTreeSet<FileKey>,
    logs: BTreeSet<LogName>,
    first_seen: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct FileSettings {
    pub sources: Vec<FileSource>,
    pub own_folders: Vec<PathBuf>,
    pub once: bool,
    pub max_pinned_bytes: u64,
}

#[derive(Debug)]
pub(crate) struct Files {
    settings: FileSettings,
    stats: Arc<Stats>,
    notices: Arc<Notices>,
    clock: Arc<dyn Clock>,
    /// The logs are boxed, because up to half of the table is empty.
    logs: HashMap<LogName, Box<Log>>,
    /// All generations, including those of logs that no glob currently matches, so that their lines
    /// are not repeated if a glob matches them again.
    generations: BTreeMap<FileKey, Generation>,
    next_key: FileKey,
    /// When each glob was first scanned. Rotated files older than that are not shipped.
    first_seen: HashMap<String, UnixMillis>,
    /// Files that hold nothing new. Each is ignored until it changes.
    ignored: HashMap<PathBuf, Ignored>,
    /// Some ignored file cannot be classified yet, and needs another scan soon.
    has_waiting_files: bool,
    /// The logs that are named like rotated files, each with its live file.
    siblings: HashMap<PathBuf, Inode>,
    /// What the last scan could not read, by path.
    problems: BTreeMap<String, String>,
    /// The generation at each path, for looking up file events.
    by_path: HashMap<PathBuf, FileKey>,
    /// Ignored files that trigger a scan when they are written to.
    awaited: HashSet<PathBuf>,
    handles: Handles,
    watch: Watch,
    /// The queue of logs that may have something to read.
    ready: VecDeque<LogName>,
    timers: BTreeSet<(Instant, LogName)>,
    wants_scan: bool,
    scanned_at: Option<Instant>,
    scan_time: Duration,
    unsaved: Unsaved,
    buffer: Vec<u8>,
}

impl Files {
    /// Processes file events and timers, and scans if a scan is due.
    pub(crate) fn refresh(&mut self, now: Instant) {
        let events = self.watch.take_events();
        self.wants_scan |= events.wants_scan;
        for path in events.modified {
            match self.by_path.get(&path) {
                Some(&key) => self.note_new_data(key),
                None => self.wants_scan |= self.awaited.contains(&path),
            }
        }
        while self.timers.first().is_some_and(|(at, _)| *at <= now)
            && let Some((_, name)) = self.timers.pop_first()
        {
            self.queue(&name);
        }
        if self.scan_due().is_none_or(|due| due <= now) && !self.settings.sources.is_empty() {
            self.wants_scan = false;
            self.scan();
            // One slow scan, such as the first, says little about the next, so the estimate grows
            // gradually.
            let took = now.elapsed();
            self.scan_time = took.min(self.scan_time * 2 + Duration::from_micros(500));
            self.scanned_at = Some(Instant::now());
        }
    }

    fn scan_due(&self) -> Option<Instant> {
        let pause = match self.wants_scan {
            true => (self.scan_time * RESCAN_PAUSE_FACTOR).max(MIN_RESCAN_PAUSE),
            false if self.has_waiting_files => {
                (self.scan_time * RESCAN_PAUSE_FACTOR).max(WAITING_RESCAN_PAUSE)
            }
            false => {
                (self.scan_time * POLL_PAUSE_FACTOR).clamp(MIN_POLL_INTERVAL, MAX_POLL_INTERVAL)
            }
        };
        Some(self.scanned_at? + pause)
    }

    /// Returns when [`Self::refresh`] next has something to do, if no event comes first.
    pub(crate) fn next_deadline(&self) -> Option<Instant> {
        self.scan_due().into_iter().chain(self.timers.first().map(|(at, _)| *at)).min()
    }

    fn note_new_data(&mut self, key: FileKey) {
        if let Some(generation) = self.generations.get_mut(&key) {
            generation.may_have_data = true;
            let name = Arc::clone(&generation.position.log);
            self.queue(&name);
        }
    }

    fn queue(&mut self, name: &LogName) {
        if let Some(log) = self.logs.get_mut(name)
            && !std::mem::replace(&mut log.is_queued, true)
        {
            self.ready.push_back(Arc::clone(name));
        }
    }

    /// Returns whether every file has been read to its end.
    pub(crate) fn is_exhausted(&self) -> bool {
        self.ready.is_empty() && !self.wants_scan && !self.has_waiting_files
    }

    /// Returns the generations of a log, oldest first.
    fn generations_of(
        &self,
        log: &Path,
    ) -> impl DoubleEndedIterator<Item = (FileKey, &Generation)> + use<'_> {
        let keys = self.logs.get(log).map_or(&[][..], |log| &log.generations);
        keys.iter().filter_map(|key| Some((*key, self.generations.get(key)?)))
    }

    /// Returns the generations that belong to a followed log and whose files are not gone.
    fn followed(&self) -> impl Iterator<Item = (FileKey, &Generation)> {
        let keys = self.logs.values().flat_map(|log| &log.generations);
        let generations = keys.filter_map(|key| Some((*key, self.generations.get(key)?)));
        generations.filter(|(_, generation)| generation.position.gone.is_none())
    }

    /// Publishes the number of files, their lag and their pinned bytes for other threads.
    pub(crate) fn publish_summary(&self) {
        let mut summary = FileSummary::default();
        for (_, generation) in self.followed() {
            summary.count += 1;
            summary.lag_bytes += generation.lag();
            summary.pinned_bytes += generation.pinned_bytes();
        }
        self.stats.set_files(summary);
    }

    pub(crate) fn status(&self) -> Vec<FileStatus> {
        let status = |(_, generation): (FileKey, &Generation)| FileStatus {
            path: generation.position.path.to_string_lossy().into_owned(),
            position: generation.position.offset,
            lag: generation.lag(),
            is_deleted: generation.pinned_bytes() > 0,
            skipped: generation.was_passed_over().then(|| Skip::Older.to_string()),
            dating: self.logs.get(&generation.position.log).and_then(|log| log.shaper.dating()),
        };
        let mut files: Vec<_> = self.followed().map(status).collect();
        files.extend(self.skipped_rows());
        files.sort_by(|a, b| a.path.cmp(&b.path));
        files
    }
}
