//! What the HTTP API sends and receives, other than records.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::id::NodeId;
use crate::receipt::{Custody, Receipt};
use crate::source::Source;
use crate::time::{TimeSpan, UnixMillis};

/// The route that takes one batch frame.
pub(crate) const BATCHES_PATH: &str = "/v1/batches";
/// The header that names the [`Mode`] of a batch. Using a header keeps the request line constant,
/// and that line is how the ingest ports tell a batch from plain lines.
pub const MODE_HEADER: &str = "oklog-mode";

/// The header that holds the sender's clock in Unix milliseconds, so that the server can report a
/// wrong clock.
pub const CLOCK_HEADER: &str = "oklog-clock";

/// How often a tail with no records sends a heartbeat.
pub const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);

/// What must have happened before records are acknowledged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// Written to the ingester's file: survives the death of the process.
    Fast,
    /// Synced on the ingester: survives a power cut.
    Durable,
    /// Synced in as many stores as keep copies: survives the loss of the ingester.
    Bulk,
}

/// The text is not a mode.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a mode; write fast, durable or bulk")]
pub struct BadMode(String);

impl Mode {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Fast => "fast",
            Self::Durable => "durable",
            Self::Bulk => "bulk",
        }
    }
}

impl FromStr for Mode {
    type Err = BadMode;

    fn from_str(text: &str) -> Result<Self, BadMode> {
        let mut modes = [Self::Fast, Self::Durable, Self::Bulk].into_iter();
        modes.find(|mode| mode.as_str() == text).ok_or_else(|| BadMode(text.to_owned()))
    }
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// An ingester's confirmation that it holds records.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Acknowledgement {
    pub node: NodeId,
    pub records: u64,
    /// Lines that were too long for one record.
    #[serde(default)]
    pub split_lines: u64,
    /// Records that were not taken, and never will be, because of their time.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub refused: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
    /// The ingester is overloaded. A sender that knows another ingester should prefer that one for
    /// a while.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub overloaded: bool,
    /// Identifies the batch, if the stores do not have it yet.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub receipt: Option<Receipt>,
    /// The ingester answers questions about receipts, and takes batches that are resent with one.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub gives_receipts: bool,
    /// The answer to a question about a receipt. `None` if this ingester cannot reach the one that
    /// issued the receipt.
    #[doc(hidden)]
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub custody: Option<Custody>,
}

fn is_zero(number: &u64) -> bool {
    *number == 0
}

/// The end of every answer: what was searched, and whether anything is missing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Summary {
    /// True if no matching record can be missing. Otherwise `problems` says why.
    pub complete: bool,
    pub problems: Vec<String>,
    /// Matches in the answer; context does not count.
    pub matches: u64,
    /// The search stopped at `limit` or `last`, so more may match.
    pub limited: bool,
    pub nodes_asked: u32,
    pub nodes_missing: Vec<String>,
    /// The cluster's problems, whether or not they affect this answer.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// Facts that the user should know, although the answer is complete.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub notices: Vec<String>,
    #[serde(flatten)]
    pub work: Work,
    /// The times of the oldest and the newest stored record, regardless of the query.
    pub stored: Option<TimeSpan>,
    pub elapsed_ms: f64,
}

/// How much a search read. Sizes are of text, before compression.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Work {
    /// Segments within the time range that the search reached.
    pub segments: u64,
    /// The blocks of those segments that lie within the time range and hold a selected source.
    pub blocks_selected: u64,
    /// Selected blocks that a filter ruled out.
    pub blocks_skipped: u64,
    /// Blocks whose text was read.
    pub blocks_scanned: u64,
    pub bytes_selected: u64,
    pub bytes_scanned: u64,
    /// The CPU time of all nodes together.
    pub cpu_ms: u64,
    /// The longest time that any node paused the search because ingest was behind.
    pub paused_ms: u64,
}

/// Matches over time, in buckets of equal length.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Histogram {
    /// When the first bucket starts.
    pub start: UnixMillis,
    pub step_ms: u64,
    pub counts: Vec<u64>,
}

impl Histogram {
    /// Returns the time that the bucket at `index` covers.
    pub fn span_of(&self, index: usize) -> TimeSpan {
        let from = self.start.get().saturating_add(self.step_ms.saturating_mul(index as u64));
        let to = from.saturating_add(self.step_ms.saturating_sub(1));
        TimeSpan { from: UnixMillis::new(from), to: UnixMillis::new(to) }
    }
}

/// The matches from one source.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SourceCount {
    #[serde(flatten)]
    pub source: Source,
    pub matches: u64,
}

/// Counts of matches, with no records.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Statistics {
    pub matches: u64,
    pub histogram: Histogram,
    /// The sources with most matches, most first.
    pub sources: Vec<SourceCount>,
    /// How many sources have matches, listed or not.
    pub source_count: u64,
    /// The share of the search that is done, from 0 to 1. `None` once the counts are final.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub progress: Option<f64>,
    pub summary: Summary,
}

/// How finely [`Statistics`] are broken down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Breakdown {
    /// The most buckets in the histogram.
    pub buckets: u32,
    /// The most sources listed.
    pub sources: u32,
}

impl Default for Breakdown {
    fn default() -> Self {
        Self { buckets: 60, sources: 10 }
    }
}

/// The last line of an answer with records.
#[derive(Debug, Serialize, Deserialize)]
pub struct SummaryLine {
    pub summary: Summary,
}

/// A notice that a tail may have missed records.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Gap {
    /// Why the missed records could not be fetched afterwards.
    pub reason: String,
}

impl fmt::Display for Gap {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "records may have passed unseen: {}", self.reason)
    }
}

/// A line of a tail that is not a record. Exactly one of its fields is set.
#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct TailLine {
    /// Marks the end of the stored records.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub summary: Option<Summary>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gap: Option<Gap>,
    /// The position at which to resume. This line also serves as the heartbeat.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub position: Option<String>,
    /// The last line: why the server has ended the tail.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// A line of an exact reader that is not a record.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum ReaderLine {
    /// Every match before this cursor has been sent. This line also serves as the heartbeat.
    Cursor(String),
    /// Why the reader cannot go on yet.
    Waiting(String),
    /// Every match that was acknowledged before the request has been sent.
    CaughtUp(bool),
    /// The last line: why the server has ended the reader.
    Error(String),
}
