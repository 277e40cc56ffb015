//! The answer to a subquery for matches: how a node writes it, and how the asking node reads it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use oklog_common::api::Summary;
use oklog_common::codec::{Put, Reader};
use oklog_common::record::{Record, write_json_line};
use oklog_common::runs::SourceIndex;
use oklog_common::source::Source;

use super::Search;
use super::wire_hit::WireHit;
use super::writer::BodyWriter;
use crate::base::problem::Problem;
use crate::engine::rpc::{PeerError, StreamItem, put_item};
use crate::engine::scan::MAX_PROBLEMS;
use crate::engine::scan::{Criteria, Direction, Merge, NumberedSource, Step};

/// An item that announces a source. Sources are numbered in the order in which they are sent.
const SOURCE: u8 = 1;
const HIT: u8 = 2;
const SUMMARY: u8 = 3;
/// An item that reports a problem. It is sent before any match that lies past the problem, so that
/// a search which stops early still learns of it.
const PROBLEM: u8 = 4;
const CHUNK_BYTES: usize = 32 << 10;
/// The asking node's merge cannot continue without this node's next match, so matches are buffered
/// only briefly.
const FLUSH_INTERVAL: Duration = Duration::from_millis(2);

impl Search {
    /// Writes this node's matches to `body`, in chunks of whole items.
    pub(super) fn send_hits<H: WireHit>(
        &self,
        criteria: &Arc<Criteria>,
        direction: Direction,
        body: &mut BodyWriter,
    ) {
        let mut send = |chunk| {
            body.buffer = chunk;
            body.flush();
        };
        let mut merge =
            Merge::<H>::new(&self.scan, &self.snapshot, criteria, criteria.range, direction);
        let (mut out, mut sources_sent, mut sent_at) = (Vec::new(), 0, Instant::now());
        self.snapshot.problems().take(MAX_PROBLEMS).for_each(|text| put_problem(&mut out, &text));
        let mut problems_sent = 0;
        while let Some(step) = merge.next() {
            for problem in &merge.report.problems[problems_sent..] {
                put_problem(&mut out, problem);
            }
            problems_sent = merge.report.problems.len();
            let is_due = match step {
                Step::Hit(hit) => {
                    let number = hit.source_number(criteria);
                    if number.get() >= sources_sent {
                        let numbered = criteria.numbering.lock();
                        for source in (sources_sent as u32..=number.0).map(SourceIndex) {
                            put_item(&mut out, SOURCE, |out| {
                                out.put_bytes(numbered.get(source).as_bytes())
                            });
                        }
                        sources_sent = number.get() + 1;
                    }
                    put_item(&mut out, HIT, |out| {
                        out.put_varint(number.0);
                        hit.encode(out);
                    });
                    out.len() >= CHUNK_BYTES
                }
                Step::Waiting => !out.is_empty() && sent_at.elapsed() >= FLUSH_INTERVAL,
            };
            if is_due {
                send(std::mem::take(&mut out));
                sent_at = Instant::now();
            }
        }
        // A missing summary tells the asking node that this node has failed.
        if !self.is_cancelled() || self.scan.account.cancel.has_reason() {
            put_item(&mut out, SUMMARY, |out| {
                write_json_line(&self.conclude(criteria, merge.report, 0).summary, out)
            });
        }
        send(out);
    }
}

fn put_problem(out: &mut Vec<u8>, problem: &Problem) {
    put_item(out, PROBLEM, |out| out.put_bytes(problem.to_string().as_bytes()));
}

pub(super) enum Received<H> {
    Hit(H),
    Problem(String),
    Summary(Box<Summary>),
    Nothing,
}

/// Reads one node's answer, and maps that node's source numbers to this search's.
pub(super) struct HitReader {
    sources: Vec<NumberedSource>,
    /// The node cannot apply the search's condition, so it sends whole records to be filtered here.
    is_unfiltered: bool,
}

impl HitReader {
    pub(super) fn new(is_unfiltered: bool) -> Self {
        Self { sources: Vec::new(), is_unfiltered }
    }

    pub(super) fn read<H: WireHit>(
        &mut self,
        item: &StreamItem,
        criteria: &Criteria,
    ) -> Result<Received<H>, PeerError> {
        let mut reader = Reader::new(&item.payload);
        match item.kind {
            SOURCE => self.sources.push(criteria.numbering.number(&Source::decode(&mut reader)?)),
            HIT => {
                let source = self
                    .sources
                    .get(reader.varint::<u32>()? as usize)
                    .ok_or_else(|| PeerError::malformed("it sent a match before its source"))?;
                if !self.is_unfiltered {
                    return Ok(Received::Hit(H::decode(&mut reader, source, &criteria.numbering)?));
                }
                let record = Record::decode(&mut reader, source, &criteria.numbering)?;
                if criteria.fields.passes(&record) {
                    return Ok(Received::Hit(H::of_record(record, criteria)));
                }
            }
            PROBLEM => {
                return Ok(Received::Problem(String::from_utf8_lossy(&item.payload).into()));
            }
            SUMMARY => {
                return Ok(Received::Summary(
                    serde_json::from_slice(&item.payload).map_err(PeerError::malformed)?,
                ));
            }
            _ => {}
        }
        Ok(Received::Nothing)
    }
}
