//! The writers, and the numbered lines that they write.

use std::collections::BTreeSet;
use std::ops::Range;

use serde::{Deserialize, Serialize};

/// One agent's log, which is also a stream of that name.
#[derive(Clone, Copy, Debug)]
pub(super) struct Writer {
    pub name: &'static str,
    pub flags: &'static str,
    /// The agent is started anew for each burst of lines, so its exit shows that they are
    /// acknowledged.
    pub is_once: bool,
    /// The writer's acknowledged lines survive the loss of an ingester.
    pub is_replicated: bool,
}

pub(super) const WRITERS: [Writer; 8] = [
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
    Writer { name: "scratch", flags: "--mode durable --once", is_once: true, is_replicated: false },
];

/// The writers whose agents keep running, and so must resend what a lost ingester had acknowledged.
pub(super) const RESENDING: [usize; 2] = [0, 1];
/// The writer whose lines are acknowledged, at a known moment, while only an ingester holds them.
/// Its spool is removed after each run, so that no resend hides what becomes of that copy.
pub(super) const DURABLE_ONCE: usize = 5;
/// The writer whose stream is deleted. It has no other use, so a deletion hides no evidence.
pub(super) const SCRATCH: usize = 7;

/// The line that is sent after all others, to show that the tail has caught up.
pub(super) const LAST_LINE: &str = "end";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Line {
    /// An index into [`WRITERS`].
    pub writer: usize,
    pub number: u32,
}

impl Line {
    const MULTIPLIER: u64 = 0x9e37_79b9_7f4a_7c15;
    /// Multiplying by this undoes a multiplication by [`Self::MULTIPLIER`].
    const INVERSE: u64 = 0xf1de_83e1_9937_733d;

    /// Returns the line's text. It ends in a hash of the number, so that a corrupted line is
    /// noticed.
    pub(super) fn text(self) -> String {
        let mark = u64::from(self.number + 1).wrapping_mul(Self::MULTIPLIER);
        format!("{} {} trace={mark:016x}", WRITERS[self.writer].name, self.number)
    }

    fn parse(text: &str) -> Option<Self> {
        let mut words = text.split(' ');
        let name = words.next()?;
        let writer = WRITERS.iter().position(|writer| writer.name == name)?;
        Some(Self { writer, number: words.next()?.parse().ok()? })
            .filter(|line| line.text() == text)
    }
}

/// Consecutive lines of one writer.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Run {
    writer: usize,
    start: u32,
    end: u32,
}

/// The lines of some output, in their order.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Lines {
    runs: Vec<Run>,
    /// The text that no writer wrote.
    pub foreign: Vec<String>,
}

impl Lines {
    pub(super) fn parse(output: &[u8]) -> Self {
        let mut lines = Self::default();
        for text in String::from_utf8_lossy(output).lines().filter(|text| *text != LAST_LINE) {
            match Line::parse(text) {
                Some(line) => lines.push(line),
                None => lines.foreign.push(text.to_owned()),
            }
        }
        lines
    }

    /// Reads the CSV of `oklog top stream trace`. Each line comes as often as its group's count says.
    pub(super) fn of_groups(csv: &[u8]) -> Self {
        let mut texts = Vec::new();
        for row in String::from_utf8_lossy(csv).lines().skip(1) {
            let [stream, trace, count] = Vec::from_iter(row.split(','))[..] else {
                panic!("{row}")
            };
            let mark = u64::from_str_radix(trace, 16).unwrap_or(0);
            let number = mark.wrapping_mul(Line::INVERSE).wrapping_sub(1);
            let text = format!("{stream} {number} trace={trace}\n");
            texts.push((stream.to_owned(), number, text.repeat(count.parse().unwrap())));
        }
        texts.sort();
        Self::parse(String::from_iter(texts.into_iter().map(|(.., text)| text)).as_bytes())
    }

    pub(super) fn numbered(writer: usize, Range { start, end }: Range<u32>) -> Self {
        Self { runs: vec![Run { writer, start, end }], foreign: Vec::new() }
    }

    fn push(&mut self, Line { writer, number }: Line) {
        match self.runs.last_mut() {
            Some(run) if run.writer == writer && run.end == number => run.end += 1,
            _ => self.runs.push(Run { writer, start: number, end: number + 1 }),
        }
    }

    pub(super) fn iter(&self) -> impl DoubleEndedIterator<Item = Line> {
        self.runs.iter().flat_map(|&Run { writer, start, end }| {
            (start..end).map(move |number| Line { writer, number })
        })
    }

    pub(super) fn to_set(&self) -> BTreeSet<Line> {
        self.iter().collect()
    }
}

impl FromIterator<Line> for Lines {
    fn from_iter<I: IntoIterator<Item = Line>>(all: I) -> Self {
        let mut lines = Self::default();
        all.into_iter().for_each(|line| lines.push(line));
        lines
    }
}
