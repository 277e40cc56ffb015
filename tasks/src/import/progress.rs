//! What an import tells its caller while it runs.

use std::path::Path;

/// One event of an import. The events come in the order of these variants.
#[derive(Clone, Copy, Debug)]
pub enum Progress<'a> {
    /// The first pass begins, and will read this many bytes.
    Surveying { total_bytes: u64 },
    /// The first pass has read this many more bytes.
    Surveyed { bytes: u64 },
    /// The first pass has found a line that OK Log did not write whole. Such a line is imported
    /// only if it has its ID.
    TornLine { path: &'a Path, line: u64, has_id: bool },
    /// The second pass begins, and will read this many bytes.
    Sending { segments: usize, topics: TopicUse, total_bytes: u64 },
    /// The totals of the second pass so far.
    Sent { records: u64, read_bytes: u64 },
}

/// Which lines are taken to start with a topic.
#[derive(Clone, Copy, Debug)]
pub enum TopicUse {
    NoLines,
    SomeLines,
    AllLines,
}
