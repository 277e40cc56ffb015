//! What a run saw, in order, as the checker reads it from `history.jsonl`.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};

use super::lines::{Lines, WRITERS};

/// Microseconds since the run began, by a clock that no fault touches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Moment(pub u64);

impl Moment {
    pub(super) const NEVER: Self = Self(u64::MAX);

    pub(super) fn after(self, wait: Duration) -> Self {
        Self(self.0 + wait.as_micros() as u64)
    }
}

impl std::fmt::Display for Moment {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:.1} s", Duration::from_micros(self.0).as_secs_f64())
    }
}

/// How many of its matches a search asks for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Take {
    #[default]
    All,
    First(usize),
    Last(usize),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Search {
    /// If this is set, only this writer's stream is searched.
    pub only: Option<usize>,
    pub take: Take,
    /// The lines were counted by `oklog top`, in a group each.
    #[serde(default)]
    pub is_grouped: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Answer {
    /// The address of the node that answered.
    pub node: String,
    pub search: Search,
    pub asked: Moment,
    pub is_complete: bool,
    pub lines: Lines,
}

/// A reason for which a complete answer may lack lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) enum Cause {
    /// An ingester held the lines in a file that was damaged.
    Destroyed,
    /// An ingester held the lines when `oklog forget` was run on it.
    Forgotten,
    /// Every store that held the lines has evicted them.
    Evicted,
    /// `oklog streams delete` was run on the lines' stream while, or after, they were written.
    Deleted,
    /// An ingester held the lines, and a new node, or a snapshot of the ingester, has had its
    /// address for `--cluster.forget-replaced-after`. No operator chose this loss: it is the one
    /// deliberate exception to the rule that an answer is complete only when that can be proved.
    Replaced,
}

/// The lines that each store, and the archive, held at one moment.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(super) struct Copies {
    pub stores: Vec<Lines>,
    pub archive: Lines,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Event {
    Fault(String),
    Healed,
    /// An operator's act begins.
    Act(String),
    /// A step of that act. It serves only people who read the history.
    Step(String),
    /// A writer's progress. This is recorded before the lines are written to the file.
    Written {
        writer: usize,
        lines: u32,
    },
    Acknowledged {
        writer: usize,
        lines: u32,
    },
    /// The writer's agent has nothing left to send or to keep, so the stores must have this many
    /// lines.
    Resent {
        writer: usize,
        lines: u32,
    },
    /// Answers may lack these lines from a moment that can be before or after this event.
    Lost {
        cause: Cause,
        lines: Lines,
        from: Moment,
    },
    /// The node that was lost with exactly these lines is back, and every other node has seen it.
    Returned(Lines),
    /// A store has evicted its copy of these lines.
    Evicted(Lines),
    /// These lines were acknowledged before a deletion of their stream, which has now succeeded.
    Deleted(Lines),
    Answer(Answer),
    Read(Lines),
    Tailed {
        lines: Lines,
        told_of_gap: bool,
    },
    /// The copies when the cluster first reports no problems, without help from `oklog repair`.
    Kept(Copies),
    /// The copies after `oklog repair` has had time to remove the spares.
    Repaired(Copies),
    /// A process ended unexpectedly, or a wait timed out.
    Failed(String),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Entry {
    /// The time of day, by which to find the event in the nodes' logs.
    pub clock: String,
    pub at: Moment,
    pub event: Event,
}

/// How many lines a writer has written, and how many of those are known to be acknowledged.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Progress {
    pub written: u32,
    pub acknowledged: u32,
}

pub(super) struct History {
    file: Mutex<File>,
    progress: Mutex<[Progress; WRITERS.len()]>,
    started: Instant,
}

impl History {
    pub(super) fn create(path: &Path) -> Self {
        let file = Mutex::new(File::create(path).unwrap());
        Self { file, progress: Mutex::default(), started: Instant::now() }
    }

    pub(super) fn now(&self) -> Moment {
        Moment(0).after(self.started.elapsed())
    }

    pub(super) fn progress(&self, writer: usize) -> Progress {
        self.progress.lock().unwrap()[writer]
    }

    pub(super) fn record(&self, event: Event) {
        let mut file = self.file.lock().unwrap();
        let entry =
            Entry { clock: format!("{:.3}", jiff::Timestamp::now()), at: self.now(), event };
        file.write_all((serde_json::to_string(&entry).unwrap() + "\n").as_bytes()).unwrap();
        let mut progress = self.progress.lock().unwrap();
        match entry.event {
            Event::Written { writer, lines } => progress[writer].written = lines,
            Event::Acknowledged { writer, lines } => progress[writer].acknowledged = lines,
            _ => {}
        }
    }

    /// Records that answers may lack these lines from now on.
    pub(super) fn record_loss(&self, cause: Cause, lines: Lines) {
        self.record(Event::Lost { cause, lines, from: self.now() });
    }

    pub(super) fn read(path: &Path) -> Vec<Entry> {
        let parse = |line| serde_json::from_str(line).unwrap();
        std::fs::read_to_string(path).unwrap().lines().map(parse).collect()
    }
}
