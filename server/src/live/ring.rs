//! The batches that arrived last.

use std::collections::VecDeque;
use std::fmt;
use std::str::FromStr;

use oklog_common::api::Gap;
use oklog_common::frame::Frame;
use oklog_common::id::NodeId;
use parking_lot::Mutex;
use tokio::sync::Notify;

/// Of compressed batches: how far a subscriber may fall behind, or be away.
const CAPACITY_BYTES: usize = 16 << 20;
/// A frame smaller than this is copied, because it may be a slice of a far larger buffer.
const COPY_BELOW_BYTES: usize = 16 << 10;
const MAX_MARKS: usize = 256;
const ENTRY_OVERHEAD_BYTES: usize = 128;

/// A place in the records that one process has taken in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    /// Drawn anew by each process, whose count starts at 0.
    run: u64,
    pub(super) records: u64,
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}-{}", self.run, self.records)
    }
}

impl FromStr for Position {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = |(run, records): (&str, &str)| {
            Some(Self { run: u64::from_str_radix(run, 16).ok()?, records: records.parse().ok()? })
        };
        text.split_once('-').and_then(parse).ok_or("it is not a position that a tail has sent")
    }
}

#[derive(Clone, Debug)]
pub(super) struct Published {
    pub position: Position,
    pub frame: Frame,
}

/// A gap that takes the place of one record.
#[derive(Debug)]
struct Mark {
    at: u64,
    gap: Gap,
}

#[derive(Debug)]
struct Batches {
    marks: VecDeque<Mark>,
    held: VecDeque<Published>,
    bytes: usize,
    end: Position,
}

#[derive(Debug)]
pub(crate) struct Ring {
    batches: Mutex<Batches>,
    grown: Notify,
}

fn weight(frame: &Frame) -> usize {
    frame.bytes().len() + ENTRY_OVERHEAD_BYTES
}

impl Ring {
    pub(crate) fn new() -> Self {
        let end = Position { run: NodeId::random().to_bits(), records: 0 };
        Self {
            batches: Mutex::new(Batches {
                marks: VecDeque::new(),
                held: VecDeque::new(),
                bytes: 0,
                end,
            }),
            grown: Notify::new(),
        }
    }

    /// Returns the frame as it is kept, for another ring to share.
    pub(crate) fn publish(&self, frame: &Frame) -> Frame {
        let frame =
            if frame.bytes().len() < COPY_BELOW_BYTES { frame.copy() } else { frame.clone() };
        self.publish_shared(frame.clone());
        frame
    }

    /// Tells readers that records were missed before they got here.
    pub(super) fn mark_gap(&self, gap: Gap) {
        let mut batches = self.batches.lock();
        let at = batches.end.records;
        if batches.marks.len() == MAX_MARKS {
            batches.marks.pop_front();
        }
        batches.marks.push_back(Mark { at, gap });
        batches.end.records += 1;
        drop(batches);
        self.grown.notify_waiters();
    }

    /// Where the oldest batch is.
    pub(crate) fn start(&self) -> Position {
        let batches = self.batches.lock();
        batches.held.front().map_or(batches.end, |oldest| oldest.position)
    }

    pub(crate) fn publish_shared(&self, frame: Frame) {
        let mut batches = self.batches.lock();
        let position = batches.end;
        batches.end.records += u64::from(frame.header().records);
        batches.bytes += weight(&frame);
        batches.held.push_back(Published { position, frame });
        while batches.bytes > CAPACITY_BYTES
            && let Some(oldest) = batches.held.pop_front()
        {
            batches.bytes -= weight(&oldest.frame);
        }
        drop(batches);
        self.grown.notify_waiters();
    }

    /// Where the next batch will be.
    pub(crate) fn end(&self) -> Position {
        self.batches.lock().end
    }

    pub(crate) async fn wait_past(&self, position: Position) {
        loop {
            let grown = self.grown.notified();
            if self.end() != position {
                return;
            }
            grown.await;
        }
    }

    /// Takes batches from `position` on, up to about `text_bytes`, and moves it past them.
    pub(super) fn read(
        &self,
        position: &mut Position,
        text_bytes: usize,
    ) -> (Option<Gap>, Vec<Published>) {
        let batches = self.batches.lock();
        let start = batches.held.front().map_or(batches.end, |oldest| oldest.position);
        let gap = if position.run != start.run || position.records > batches.end.records {
            // What the last process took in after that position, nobody can say.
            Some(Gap { records: None })
        } else {
            (position.records < start.records)
                .then(|| Gap { records: Some(start.records - position.records) })
        };
        let from = if gap.is_some() { start.records } else { position.records };
        let first = batches.held.partition_point(|held| held.position.records < from);
        let (mut taken, mut bytes) = (Vec::new(), 0);
        for held in batches.held.range(first..) {
            if bytes >= text_bytes {
                break;
            }
            bytes += held.frame.header().body_len();
            taken.push(held.clone());
        }
        let next = batches.held.get(first + taken.len()).map_or(batches.end, |next| next.position);
        let passed = std::mem::replace(position, next).records..next.records;
        let marked =
            batches.marks.iter().filter(|mark| passed.contains(&mark.at)).map(|mark| mark.gap);
        let both = |a: Gap, b: Gap| Gap {
            records: a.records.zip(b.records).map(|(a, b)| a.saturating_add(b)),
        };
        (gap.into_iter().chain(marked).reduce(both), taken)
    }
}
