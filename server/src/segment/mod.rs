//! The store segment: immutable, versioned and checksummed throughout.
//!
//! ```text
//! header | stripe: blocks, filters | stripe … | batch table | footer | trailer
//! ```
//!
//! The trailer says what time a segment covers, the footer where its blocks
//! are, and the filters which of them can hold a match. `docs/formats.md` has
//! the bytes.

mod batch_table;
mod block;
mod filter;
mod footer;
mod merge;
mod reader;
mod section;
mod stripe;
#[cfg(test)]
mod tests;
mod trailer;
mod writer;

use oklog_common::file_format::FileFormat;

pub(crate) use self::batch_table::{BatchKey, BatchRow, BatchTable};
pub(crate) use self::filter::BatchFilter;
pub(crate) use self::footer::{BlockEntry, Footer, SourceEntry};
pub(crate) use self::merge::{MergeError, MergeInput, Screen, merge};
pub(crate) use self::reader::SegmentReader;
pub(crate) use self::stripe::{DecodedBatch, Layout};
pub(crate) use self::trailer::{Maturity, Trailer};
pub(crate) use self::writer::SegmentWriter;

pub(crate) const FORMAT: FileFormat = FileFormat { magic: *b"OKLS", version: 1 };
