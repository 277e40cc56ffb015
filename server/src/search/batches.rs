//! Lists the cluster's batches in order of arrival, each at its earliest copy.
//!
//! That takes two questions to every holder: which batches arrived in a range, and which of
//! those had arrived somewhere before. Both are answered from batch tables, with no text.

use std::ops::Range;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::file_format::FileError;
use oklog_common::query::Parameters;
use oklog_common::time::{TimeSpan, UnixMillis};

use super::shares::{Shares, Wave};
use super::{Report, Search, Snapshot};
use crate::arrival::Arrival;
use crate::cluster::wire::put_message;
use crate::segment::{BatchRow, BatchTable};

/// A listing ends early past this many rows.
const MAX_ROWS: usize = 8192;
const FINDING: u8 = 1;

/// Some batches, by arrival.
#[derive(Debug, Default)]
pub(crate) struct Listing {
    pub rows: Vec<BatchRow>,
    /// It has all that were asked for and arrived before this.
    pub end: Arrival,
    /// Why it may not, after all.
    pub problems: Vec<String>,
}

/// A question to a holder.
#[derive(Debug)]
pub(crate) struct Inquiry {
    arrivals: Range<Arrival>,
    /// If there are any, only copies of these batches are wanted.
    copies_of: BatchTable,
}

impl Inquiry {
    fn encode(&self) -> String {
        let parts =
            [self.arrivals.start.encode(), self.arrivals.end.encode(), self.copies_of.encode()];
        URL_SAFE_NO_PAD.encode(parts.concat())
    }
}

impl std::str::FromStr for Inquiry {
    type Err = Malformed;

    fn from_str(text: &str) -> Result<Self, Malformed> {
        let bytes = URL_SAFE_NO_PAD.decode(text).map_err(|_| Malformed("it is not base64"))?;
        let reader = &mut Reader::new(&bytes);
        let arrivals = Arrival::decode(reader)?..Arrival::decode(reader)?;
        Ok(Self { arrivals, copies_of: BatchTable::decode(reader.rest())? })
    }
}

impl Listing {
    fn until(end: Arrival) -> Self {
        Self { end, ..Self::default() }
    }

    /// Sorts the rows, and cuts them to the limit. The rows of one arrival stay together.
    fn trim(&mut self) {
        self.rows.sort_unstable_by_key(|row| (row.arrival, row.batch));
        self.rows.dedup();
        let beyond = self.rows.iter().skip(MAX_ROWS).find(|row| row.arrival > self.rows[0].arrival);
        self.end = beyond.map_or(self.end, |row| row.arrival.min(self.end));
        self.rows.truncate(self.rows.partition_point(|row| row.arrival < self.end));
    }

    fn add(&mut self, other: Self) {
        self.rows.extend(other.rows);
        self.end = self.end.min(other.end);
        self.problems.extend(other.problems);
    }

    fn encode(self, out: &mut Vec<u8>) {
        out.put_bytes(&self.end.encode());
        out.put_len(self.problems.len());
        self.problems.iter().for_each(|problem| out.put_blob(problem.as_bytes()));
        out.put_bytes(&BatchTable::new(self.rows).encode());
    }

    fn decode(bytes: &[u8]) -> Result<Self, Malformed> {
        let reader = &mut Reader::new(bytes);
        let (end, problems) =
            (Arrival::decode(reader)?, reader.list(|reader| reader.text().map(str::to_owned))?);
        Ok(Self { rows: BatchTable::decode(reader.rest())?.rows().to_vec(), end, problems })
    }
}

/// One holder's answer, as it grows.
struct Finding<'a> {
    inquiry: &'a Inquiry,
    /// Those of the wanted copies, rising.
    seal_times: Vec<UnixMillis>,
    listing: Listing,
}

impl Finding<'_> {
    fn may_be_in(&self, arrivals: TimeSpan, sealed: TimeSpan) -> bool {
        let next_sealed =
            self.seal_times.get(self.seal_times.partition_point(|&time| time < sealed.from));
        arrivals.overlaps(TimeSpan {
            from: self.inquiry.arrivals.start.time,
            to: self.listing.end.time,
        }) && (self.seal_times.is_empty() || next_sealed.is_some_and(|&time| time <= sealed.to))
    }

    fn add(&mut self, rows: &[BatchRow]) {
        let Inquiry { arrivals, copies_of } = self.inquiry;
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
        self.listing.problems.push(format!("cannot read {}: {error}", path.display()));
    }
}

impl Snapshot {
    fn answer(&self, inquiry: &Inquiry) -> Listing {
        let mut seal_times: Vec<_> =
            inquiry.copies_of.rows().iter().map(|row| row.batch.sealed_at).collect();
        seal_times.sort_unstable();
        let mut finding =
            Finding { inquiry, seal_times, listing: Listing::until(inquiry.arrivals.end) };
        finding.listing.problems.extend(self.problems());

        // Oldest first, so that a full listing spares reading the rest.
        let mut segments: Vec<_> = self.segments().collect();
        segments.sort_by_key(|segment| segment.trailer.arrivals.from);
        for segment in segments {
            if finding.may_be_in(segment.trailer.arrivals, segment.trailer.sealed) {
                match segment.batch_table().inspect_err(|error| segment.note_error(error)) {
                    Ok(table) => finding.add(table.rows()),
                    Err(error) => finding.note_fault(&segment.path, &error),
                }
            }
        }
        for view in &self.ingest {
            for span in view.spans() {
                if !finding.may_be_in(span.arrivals, span.sealed) {
                    continue;
                }
                let (content, mut rows) = (view.segment.read(&span), Vec::new());
                let described = content.batches.iter().try_for_each(|batch| {
                    BatchRow::describe_frame(batch.arrival, &batch.frame, &mut rows)
                });
                if let Some(error) = content.fault.or(described.err().map(FileError::from)) {
                    finding.note_fault(&view.segment.path(), &error);
                }
                finding.add(&rows);
            }
        }
        finding.listing
    }
}

impl Search {
    /// The batches that first arrived within `arrivals`, or as many of the earliest as fit a listing.
    pub(crate) fn list_batches(&self, arrivals: Range<Arrival>) -> Listing {
        let start = arrivals.start;
        let mut listing = self.inquire(&Inquiry { arrivals, copies_of: BatchTable::default() });
        listing.trim();
        let copies_of = BatchTable::new(std::mem::take(&mut listing.rows));
        if !copies_of.rows().is_empty() {
            let inquiry = Inquiry { arrivals: Arrival::default()..start, copies_of };
            let earlier = self.inquire(&inquiry);
            listing.problems.extend(earlier.problems);
            let earlier = BatchTable::new(earlier.rows);
            listing.rows.extend(
                inquiry
                    .copies_of
                    .rows()
                    .iter()
                    .filter(|row| earlier.arrival_of(&row.batch).is_none()),
            );
            listing.trim();
        }
        let mut report = Report::default();
        listing
            .problems
            .into_iter()
            .chain(self.known_problems())
            .for_each(|problem| report.add_problem(problem));
        Listing { problems: report.problems, ..listing }
    }

    /// Asks every node for nothing. Returns why an answer would be partial.
    pub(crate) fn call_roll(&self) -> Vec<String> {
        self.list_batches(Arrival::default()..Arrival::default()).problems
    }

    fn inquire(&self, inquiry: &Inquiry) -> Listing {
        let Some(peers) = &self.peers else { return self.snapshot.answer(inquiry) };
        let mut request = Parameters::default();
        request.push("batches", inquiry.encode());
        let Shares { waves, report, .. } = peers.start_shares(request);
        let mut listing =
            Listing { problems: report.problems, ..Listing::until(inquiry.arrivals.end) };
        for Wave { holder, own, others } in waves {
            listing.add(own.answer(inquiry));
            for mut other in others {
                let message = peers.runtime.block_on(other.messages.next());
                match message.and_then(|message| Ok(Listing::decode(&message.payload)?)) {
                    Ok(theirs) => listing.add(theirs),
                    Err(error) => {
                        listing.problems.extend(peers.note_break(&holder, other.member, &error))
                    }
                }
            }
        }
        listing
    }

    /// This node's answer to another's inquiry, as a message.
    pub(crate) fn share_batches(&self, inquiry: &Inquiry, out: &mut Vec<u8>) {
        put_message(out, FINDING, |out| self.snapshot.answer(inquiry).encode(out));
    }
}
