//! What `oklog-agent status` shows.

use serde::{Deserialize, Serialize};

/// The state of a running agent.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Status {
    /// What is wrong now, in plain words.
    pub problems: Vec<String>,
    /// What an operator should know, although the agent is healthy.
    pub notices: Vec<String>,
    pub files: Vec<FileStatus>,
    pub spool: SpoolStatus,
    pub targets: Vec<TargetStatus>,
    pub read_records: u64,
    pub sent_records: u64,
    /// Disk held by deleted files that the agent still has open.
    pub pinned_bytes: u64,
}

/// How far one file is read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FileStatus {
    pub path: String,
    /// The read position in bytes of text, which for a compressed file are decompressed bytes.
    pub position: u64,
    /// Bytes on disk that are still to be read.
    pub lag: u64,
    pub is_deleted: bool,
    /// Why the file is not read, if it is not.
    pub skipped: Option<String>,
    /// Absent under `--timestamp read`, and until a record is read.
    pub dating: Option<Dating>,
}

/// How a log's records have got their times since the agent started.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Dating {
    /// The form of timestamp in use, if one was found.
    pub form: Option<String>,
    pub records: u64,
    /// The records whose first line gave a time. The others took the previous record's time.
    pub dated_records: u64,
}

/// What is in the spool, and how many records left it undelivered.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct SpoolStatus {
    pub bytes: u64,
    pub capacity: u64,
    pub dropped_records: u64,
    pub refused_records: u64,
    pub damaged_bytes: u64,
    /// Records that are acknowledged, and kept in the spool until the stores have them.
    pub kept_records: u64,
    pub kept_bytes: u64,
    /// Acknowledged records that were evicted early to make room. They are lost only if their
    /// ingester is lost.
    pub displaced_records: u64,
    /// Records that were sent again, because their ingester had lost them or could not be reached.
    pub resent_records: u64,
}

/// The health of one ingester's address.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct TargetStatus {
    pub address: String,
    pub is_healthy: bool,
    pub last_error: Option<String>,
    pub batches: u64,
}
