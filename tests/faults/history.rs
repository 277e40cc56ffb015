//! What a run saw, in order, as the checker reads it from `history.jsonl`.

use std::fs::File;
use std::io::Write;
use std::ops::Range;
use std::path::Path;
use std::sync::Mutex;
use std::time::Instant;

use serde::{Deserialize, Serialize};

/// One agent's log.
#[derive(Clone, Copy, Debug)]
pub(super) struct Writer {
    pub name: &'static str,
    pub flags: &'static str,
    /// Its agent is run anew for each burst of lines, so that its exit is their acknowledgement.
    pub is_once: bool,
    /// Its acknowledged lines outlast the loss of an ingester.
    pub is_replicated: bool,
}

pub(super) const WRITERS: [Writer; 7] = [
    Writer { name: "fast", flags: "--mode fast", is_once: false, is_replicated: false },
    Writer { name: "durable", flags: "--mode durable", is_once: false, is_replicated: false },
    Writer { name: "bulk", flags: "--mode bulk", is_once: false, is_replicated: true },
    Writer { name: "twice", flags: "--copies 2", is_once: false, is_replicated: true },
    Writer { name: "fast-once", flags: "--mode fast --once", is_once: true, is_replicated: false },
    Writer {
        name: "durable-once",
        flags: "--mode durable --once",
        is_once: true,
        is_replicated: false,
    },
    Writer { name: "bulk-once", flags: "--mode bulk --once", is_once: true, is_replicated: true },
];

/// Sent after all others, to show that the tail has caught up.
pub(super) const LAST_LINE: &str = "end";

/// Its end follows from its number, so that a changed line shows.
pub(super) fn line(writer: usize, number: u32) -> String {
    let mark = u64::from(number + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    format!("{} {number} trace={mark:016x}", WRITERS[writer].name)
}

/// Some output, in its order, as runs of each writer's numbers.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(super) struct Lines {
    pub runs: [Vec<Range<u32>>; WRITERS.len()],
    pub foreign: Vec<String>,
}

impl Lines {
    pub(super) fn parse(output: &[u8]) -> Self {
        let mut lines = Self::default();
        for text in String::from_utf8_lossy(output).lines().filter(|text| *text != LAST_LINE) {
            let mut words = text.split(' ');
            let (name, number) =
                (words.next(), words.next().and_then(|number| number.parse().ok()));
            let writer = WRITERS.iter().position(|writer| Some(writer.name) == name);
            match writer.zip(number).filter(|&(writer, number)| line(writer, number) == text) {
                Some((writer, number)) => match lines.runs[writer].last_mut() {
                    Some(run) if run.end == number => run.end += 1,
                    _ => lines.runs[writer].push(number..number + 1),
                },
                None => lines.foreign.push(text.to_owned()),
            }
        }
        lines
    }

    pub(super) fn of(&self, writer: usize) -> impl Iterator<Item = u32> {
        self.runs[writer].iter().cloned().flatten()
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Event {
    Fault(String),
    Healed,
    /// It comes before the lines are in the file.
    Written {
        writer: usize,
        lines: u32,
    },
    Acknowledged {
        writer: usize,
        lines: u32,
    },
    /// An ingester held these when it, or their file, was destroyed.
    Destroyed(Lines),
    /// The answer to it is the next one.
    Asked,
    Answer {
        only: Option<usize>,
        is_complete: bool,
        lines: Lines,
    },
    Read(Lines),
    Tailed {
        lines: Lines,
        told_of_gap: bool,
    },
    /// At the end: what each store holds, and the archive.
    Kept {
        stores: Vec<Lines>,
        archive: Lines,
    },
    /// A process ended by itself, or something did not come about in time.
    Failed(String),
}

pub(super) struct History {
    file: Mutex<File>,
    started: Instant,
}

impl History {
    pub(super) fn create(path: &Path) -> Self {
        Self { file: Mutex::new(File::create(path).unwrap()), started: Instant::now() }
    }

    pub(super) fn record(&self, event: Event) {
        let entry =
            (format!("{:.3}", jiff::Timestamp::now()), self.started.elapsed().as_secs(), event);
        self.file
            .lock()
            .unwrap()
            .write_all((serde_json::to_string(&entry).unwrap() + "\n").as_bytes())
            .unwrap();
    }

    pub(super) fn read(path: &Path) -> Vec<Event> {
        let parse = |line| serde_json::from_str::<(String, u64, Event)>(line).unwrap().2;
        std::fs::read_to_string(path).unwrap().lines().map(parse).collect()
    }
}
