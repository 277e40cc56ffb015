//! Lists the cluster's batches in order of arrival, each at its earliest copy.
//!
//! Every node is asked two questions: which batches arrived in a range, and which of those had
//! already arrived before the range. Stores answer both from their batch tables, without reading
//! text.

use std::ops::Range;
use std::sync::Arc;

use oklog_segment::{Arrival, BatchTable};

use super::Search;
use super::gather::{Gathered, GatheredPart, Polled};
use super::subquery::Question;
use crate::base::problem::Problem;
use crate::engine::rpc::put_item;
use crate::engine::scan::{BatchInquiry, BatchListing, ScanReport};

/// The kind of the one item in the answer to an inquiry.
const LISTING: u8 = 1;

impl Search {
    /// Lists the batches that first arrived within `arrivals`. If they do not fit in one listing,
    /// only the earliest are listed.
    pub(crate) fn list_batches(&self, arrivals: Range<Arrival>) -> BatchListing {
        let start = arrivals.start;
        let mut listing = self.inquire(BatchInquiry { arrivals, copies_of: BatchTable::default() });
        listing.trim();
        let copies_of = BatchTable::new(std::mem::take(&mut listing.rows));
        if !copies_of.rows().is_empty() {
            let rows = copies_of.rows().to_vec();
            let earlier =
                self.inquire(BatchInquiry { arrivals: Arrival::default()..start, copies_of });
            listing.problems.extend(earlier.problems);
            let earlier = BatchTable::new(earlier.rows);
            listing
                .rows
                .extend(rows.into_iter().filter(|row| earlier.arrival_of(&row.batch).is_none()));
            listing.trim();
        }
        let mut report = ScanReport::default();
        listing
            .problems
            .into_iter()
            .chain(self.known_problems())
            .for_each(|problem| report.add_problem(problem));
        BatchListing { problems: report.problems, ..listing }
    }

    /// Sends every node an empty inquiry, and returns the problems that would make an answer
    /// partial.
    pub(crate) fn probe_nodes(&self) -> Vec<Problem> {
        self.list_batches(Arrival::default()..Arrival::default()).problems
    }

    fn inquire(&self, inquiry: BatchInquiry) -> BatchListing {
        let Some(fanout) = &self.fanout else { return self.snapshot.list_batches(&inquiry) };
        let mut listing = BatchListing::until(inquiry.arrivals.end);
        let inquiry = Arc::new(inquiry);
        let Gathered { parts, mut report, .. } =
            fanout.gather(Question::Batches(Arc::clone(&inquiry)));
        for part in parts {
            match part {
                GatheredPart::Own { snapshot, .. } => listing.add(snapshot.list_batches(&inquiry)),
                GatheredPart::Peer(mut peer) => loop {
                    let api = peer.member.facts.api;
                    match peer
                        .poll(&mut report, |item| Ok(BatchListing::decode(&item.payload, api)?))
                    {
                        Polled::Item(theirs) => break listing.add(theirs),
                        Polled::Failed => break,
                        Polled::Pending => {}
                    }
                },
            }
        }
        listing.problems.extend(report.problems);
        listing
    }

    /// Writes this node's answer to another node's inquiry.
    pub(super) fn send_batches(&self, inquiry: &BatchInquiry, out: &mut Vec<u8>) {
        put_item(out, LISTING, |out| self.snapshot.list_batches(inquiry).encode(out));
    }
}
