//! The store segment: a file of records that is immutable, versioned and checksummed throughout.
//!
//! ```text
//! header | blocks and filters | sources | batch table | footer | trailer
//! ```
//!
//! A *block* holds compressed records, and a *stripe* is a group of blocks that are written
//! together. The trailer says what time a segment covers, the footer says where its blocks are, the
//! filters say which blocks can hold a match, and the batch table says when each record arrived.
//! In format 2 a block's text is stored as [columns]. `docs/formats.md` has the byte layout.
//!
//! [`SegmentWriter`] writes a segment, [`SegmentReader`] reads one, and [`merge`] streams several
//! into one. This crate is a private part of `oklog-server`, so its API may change in any release.

mod arrival;
mod batch_table;
mod block;
mod block_entry;
mod classes;
mod columns;
mod compression;
mod description;
mod filter;
mod footer;
#[cfg(any(test, feature = "forge"))]
mod forge;
mod format;
mod merge;
mod output;
mod packing;
mod presence;
mod reader;
#[cfg(test)]
mod samples;
mod screener;
mod section;
mod sources;
mod stripe;
#[cfg(test)]
mod tests;
mod trailer;
mod verify;
mod writer;
mod written_batches;

pub use self::arrival::{Arrival, ArrivalWindow};
pub use self::batch_table::{BatchKey, BatchRow, BatchTable};
pub use self::block::Block;
pub use self::block_entry::BlockEntry;
pub use self::columns::{ByteSet, ColumnValues, Edge, NodeIndex, Tree, Verdict};
pub use self::filter::BatchFilter;
pub use self::footer::Footer;
#[cfg(any(test, feature = "forge"))]
pub use self::forge::Forger;
pub use self::format::Format;
pub use self::merge::{MergeError, MergeInput, MergedRecord, RecordFilter, merge};
pub use self::presence::Presence;
pub use self::reader::SegmentReader;
pub use self::screener::{Screener, Screening};
pub use self::sources::{EncodedSource, SourceEntry, SourceTable, SourceTotals, StreamIndex};
pub use self::stripe::{DecodedBatch, Layout};
pub use self::trailer::{Maturity, Trailer};
pub use self::verify::{is_whole, read_all};
pub use self::writer::SegmentWriter;
