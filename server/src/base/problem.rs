//! The reasons why an answer may lack records. An answer is complete exactly when it has no
//! [`Problem`].

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use oklog_common::file_format::FileError;
use oklog_common::id::NodeId;
use oklog_common::time::UnixMillis;

use crate::base::facts::MemberName;

/// One reason why an answer may lack records. Its text is what clients and peers are sent.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Problem {
    #[error("ingester {0} is missing, so records that it took in and no store has yet are absent")]
    IngesterMissing(MemberName),
    #[error("some stored records may have had their only copies on the missing {}", join_names(.0))]
    StoresMissing(Vec<MemberName>),
    #[error("the node at {0} is still joining, and was not asked")]
    StillJoining(SocketAddr),
    #[error("this node has not reached any --peer yet")]
    NotJoined,
    #[error("other nodes know of node {0}, which this one has not heard of yet, and did not ask")]
    UnheardOf(NodeId),
    #[error("{0} failed during the search; search again")]
    FailedMidSearch(MemberName),

    #[error("ingester {ingester} has not vouched for its records: {cause}")]
    NoWatermark { ingester: MemberName, cause: String },
    /// The ingester became known after the cluster's watermark was taken.
    #[error("ingester {0} has not vouched for its records yet")]
    NotInWatermark(MemberName),
    #[error("node {0} is joining or leaving")]
    MembershipChanging(NodeId),

    #[error("cannot read {part}{}: {cause}", .path.display())]
    Unreadable { part: FilePart, path: PathBuf, cause: String },
    /// The segment could not even be opened when the store started.
    #[error("cannot read {}: {cause}; `oklog repair` replaces it if another store has a copy; else restore it or move it away, and restart", .path.display())]
    UnopenedSegment { path: PathBuf, cause: String },
    #[error("the records in {} cannot be moved into the store: {cause}; put that right and restart, or start as `oklog ingeststore`", .folder.display())]
    StuckIngestFolder { folder: PathBuf, cause: String },
    #[error("no store reads the records in {}; start `oklog store` on them, or start this node as `oklog ingeststore`", .0.display())]
    UnreadStoreFolder(PathBuf),

    #[error("cannot read {url}: {cause}; restore it or delete it")]
    UnreadableObject { url: String, cause: String },
    #[error(
        "the archive {url} has not been listed lately, so records that are only there may be absent"
    )]
    ArchiveNotListed { url: String },
    #[error("no store that has the archive answers")]
    NoArchiveReader,
    #[error(
        "records that arrived before {before} have moved to an archive; start the stores with its --archive"
    )]
    ArchiveNotConfigured { before: UnixMillis },

    #[error("a scan met a bug in oklog; the server's log has more")]
    ScanPanicked,
    /// The search was cancelled. The text includes the reason, if one was given.
    #[error("{0}")]
    Cancelled(String),
    /// A problem that a peer reported. Peers send problems as text, because a later release may
    /// have kinds that this one lacks.
    #[error("{api}: {text}")]
    AtPeer { api: SocketAddr, text: String },
}

impl Problem {
    pub(crate) fn unreadable(part: FilePart, path: &Path, error: &FileError) -> Self {
        Self::Unreadable { part, path: path.to_owned(), cause: error.to_string() }
    }
}

/// Returns the texts of `problems`, as they are sent to clients and peers.
pub(crate) fn problem_texts(problems: &[Problem]) -> Vec<String> {
    problems.iter().map(Problem::to_string).collect()
}

fn join_names(names: &[MemberName]) -> String {
    Vec::from_iter(names.iter().map(MemberName::to_string)).join(" and ")
}

/// The part of a file that could not be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FilePart {
    Whole,
    Batches,
    Block,
    Filter,
}

impl std::fmt::Display for FilePart {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Whole => "",
            Self::Batches => "a part of ",
            Self::Block => "a block of ",
            Self::Filter => "a filter of ",
        })
    }
}
