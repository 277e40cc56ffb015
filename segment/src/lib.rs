//! The store segment: a file of records that is immutable, versioned and checksummed throughout.
//!
//! ```text
//! header | stripe: blocks, filters | stripe … | batch table | footer | trailer
//! ```
//!
//! A *block* holds compressed records, and a *stripe* is a group of blocks that are written
//! together. The trailer says what time a segment covers, the footer says where its blocks are, the
//! filters say which blocks can hold a match, and the batch table says when each record arrived.
//! `docs/formats.md` has the byte layout.
//!
//! [`SegmentWriter`] writes a segment, [`SegmentReader`] reads one, and [`merge`] streams several
//! into one. This crate is a private part of `oklog-server`, so its API may change in any release.

mod arrival;
mod batch_table;
mod block;
mod filter;
mod footer;
#[cfg(any(test, feature = "forge"))]
mod forge;
mod merge;
mod reader;
mod section;
mod stripe;
mod trailer;
mod verify;
mod writer;

use oklog_common::file_format::FileFormat;

pub use self::arrival::{Arrival, ArrivalWindow};
pub use self::batch_table::{BatchKey, BatchRow, BatchTable};
pub use self::block::OpenBlock;
pub use self::filter::BatchFilter;
pub use self::footer::{BlockEntry, Footer, SourceEntry};
#[cfg(any(test, feature = "forge"))]
pub use self::forge::Forger;
pub use self::merge::{MergeError, MergeInput, MergedRecord, RecordFilter, merge};
pub use self::reader::SegmentReader;
pub use self::section::Section;
pub use self::stripe::{DecodedBatch, Layout};
pub use self::trailer::{Maturity, Trailer};
pub use self::verify::{is_whole, read_all};
pub use self::writer::SegmentWriter;

/// The magic number and version in a segment's header and trailer.
pub const FORMAT: FileFormat = FileFormat { magic: *b"OKLS", version: 1 };
