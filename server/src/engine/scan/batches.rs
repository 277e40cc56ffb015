//! Lists the batches in this node's snapshot by arrival. Of a stored segment only the batch table
//! is read, and no text.

use std::net::SocketAddr;
use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::FileError;
use oklog_common::time::{TimeSpan, UnixMillis};
use oklog_segment::{Arrival, BatchRow, BatchTable};

use super::snapshot::Snapshot;
use crate::base::problem::{FilePart, Problem};

/// A listing is cut short after this many rows.
const MAX_ROWS: usize = 8192;

/// The answer to a [`BatchInquiry`].
#[derive(Debug, Default)]
pub(crate) struct BatchListing {
    pub rows: Vec<BatchRow>,
    /// The listing has every requested batch that arrived before this.
    pub end: Arrival,
    /// Errors that may have left batches unlisted.
    pub problems: Vec<Problem>,
}

/// Asks a node which batches arrived in a range.
#[derive(Debug)]
pub(crate) struct BatchInquiry {
    pub arrivals: Range<Arrival>,
    /// If this table has any rows, only copies of its batches are listed.
    pub copies_of: BatchTable,
}

impl BatchInquiry {
    pub(crate) fn encode(&self) -> String {
        let parts =
            [self.arrivals.start.encode(), self.arrivals.end.encode(), self.copies_of.encode()];
        URL_SAFE_NO_PAD.encode(parts.concat())
    }
}

impl std::str::FromStr for BatchInquiry {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let bytes = URL_SAFE_NO_PAD.decode(text).map_err(|_| Malformed("it is not base64"))?;
        let reader = &mut Reader::new(&bytes);
        let arrivals = Arrival::decode(reader)?..Arrival::decode(reader)?;
        Ok(Self { arrivals, copies_of: BatchTable::decode(reader.rest())? })
    }
}

impl BatchListing {
    pub(crate) fn until(end: Arrival) -> Self {
        Self { end, ..Self::default() }
    }

    /// Sorts the rows, and cuts them to the limit. The rows of one arrival stay together.
    pub(crate) fn trim(&mut self) {
        self.rows.sort_unstable_by_key(|row| (row.arrival, row.batch));
        self.rows.dedup();
        let beyond = self.rows.iter().skip(MAX_ROWS).find(|row| row.arrival > self.rows[0].arrival);
        self.end = beyond.map_or(self.end, |row| row.arrival.min(self.end));
        self.rows.truncate(self.rows.partition_point(|row| row.arrival < self.end));
    }

    pub(crate) fn add(&mut self, other: Self) {
        self.rows.extend(other.rows);
        self.end = self.end.min(other.end);
        self.problems.extend(other.problems);
    }

    pub(crate) fn encode(self, out: &mut Vec<u8>) {
        out.put_bytes(&self.end.encode());
        out.put_len(self.problems.len());
        self.problems.iter().for_each(|problem| out.put_blob(problem.to_string().as_bytes()));
        out.put_bytes(&BatchTable::new(self.rows).encode());
    }

    /// Reads the listing that the peer at `api` has sent.
    pub(crate) fn decode(bytes: &[u8], api: SocketAddr) -> Result<Self, Malformed> {
        let reader = &mut Reader::new(bytes);
        let (end, problems) = (
            Arrival::decode(reader)?,
            reader.list(|reader| Ok(Problem::AtPeer { api, text: reader.text()?.to_owned() }))?,
        );
        Ok(Self { rows: BatchTable::decode(reader.rest())?.rows().to_vec(), end, problems })
    }
}

/// This node's answer to an inquiry, while it is being collected.
struct ListingBuilder<'a> {
    inquiry: &'a BatchInquiry,
    /// The seal times of the batches in `copies_of`, in ascending order.
    seal_times: Vec<UnixMillis>,
    listing: BatchListing,
}

impl ListingBuilder<'_> {
    fn may_be_in(&self, arrivals: TimeSpan, sealed: TimeSpan) -> bool {
        let next_sealed =
            self.seal_times.get(self.seal_times.partition_point(|&time| time < sealed.from));
        arrivals.overlaps(TimeSpan {
            from: self.inquiry.arrivals.start.time,
            to: self.listing.end.time,
        }) && (self.seal_times.is_empty() || next_sealed.is_some_and(|&time| time <= sealed.to))
    }

    fn add(&mut self, rows: &[BatchRow]) {
        let BatchInquiry { arrivals, copies_of } = self.inquiry;
        let wants_all = self.seal_times.is_empty();
        let is_wanted = |row: &&BatchRow| {
            arrivals.contains(&row.arrival)
                && (wants_all || copies_of.arrival_of(&row.batch).is_some())
        };
        self.listing.rows.extend(rows.iter().filter(is_wanted));
        if wants_all && self.listing.rows.len() > MAX_ROWS {
            self.listing.trim();
        }
    }

    fn note_fault(&mut self, path: &std::path::Path, error: &FileError) {
        self.listing.problems.push(Problem::unreadable(FilePart::Whole, path, error));
    }
}

impl Snapshot {
    pub(crate) fn list_batches(&self, inquiry: &BatchInquiry) -> BatchListing {
        let mut seal_times: Vec<_> =
            inquiry.copies_of.rows().iter().map(|row| row.batch.sealed_at).collect();
        seal_times.sort_unstable();
        let mut builder = ListingBuilder {
            inquiry,
            seal_times,
            listing: BatchListing::until(inquiry.arrivals.end),
        };
        builder.listing.problems.extend(self.problems());

        // Go oldest first, so that the remaining segments are skipped once the listing is full.
        let mut segments: Vec<_> = self.segments().collect();
        segments.sort_by_key(|segment| segment.trailer.arrivals.from);
        for segment in segments {
            if builder.may_be_in(segment.trailer.arrivals, segment.trailer.sealed) {
                match segment.batch_table().inspect_err(|error| segment.note_error(error)) {
                    Ok(table) => builder.add(table.rows()),
                    Err(error) => builder.note_fault(&segment.path, &error),
                }
            }
        }
        for view in &self.ingest {
            for span in view.spans() {
                if !builder.may_be_in(span.arrivals, span.sealed) {
                    continue;
                }
                let (content, mut rows) = (view.segment.read(&span), Vec::new());
                let described = content.batches.iter().try_for_each(|batch| {
                    BatchRow::describe_frame(batch.arrival, &batch.frame, &mut rows)
                });
                if let Some(error) = content.fault.or(described.err().map(FileError::from)) {
                    builder.note_fault(&view.segment.path(), &error);
                }
                builder.add(&rows);
            }
        }
        builder.listing
    }
}
