//! Both ends of one node's share in another's search: its matches, in order, as messages.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use oklog_common::api::Summary;
use oklog_common::codec::{Malformed, Put, Reader};
use oklog_common::record::{Attribute, Record, write_json_line};
use oklog_common::runs::{Run, SourceIndex};
use oklog_common::source::Source;

use super::criteria::{Chosen, Criteria};
use super::hit::Hit;
use super::merge::{Direction, Merge, Step};
use super::streams::SizedRun;
use super::{MAX_PROBLEMS, Search};
use crate::cluster::wire::{Message, put_message};

/// Sources are numbered in the order in which they are sent.
const SOURCE: u8 = 1;
const HIT: u8 = 2;
const SUMMARY: u8 = 3;
/// A problem comes before any match that lies past it, so that a search which stops early hears of it.
const PROBLEM: u8 = 4;
const CHUNK_BYTES: usize = 32 << 10;
/// The asking node cannot go on without this one's next match, so none waits long.
const FLUSH_INTERVAL: Duration = Duration::from_millis(2);

/// What a share is to send of each match.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Wanted {
    Records,
    /// Counting needs no text.
    Ids,
    Sizes,
}

impl std::fmt::Display for Wanted {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(match self {
            Self::Records => "records",
            Self::Ids => "ids",
            Self::Sizes => "sizes",
        })
    }
}

impl std::str::FromStr for Wanted {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut all = [Self::Records, Self::Ids, Self::Sizes].into_iter();
        all.find(|wanted| wanted.to_string() == text).ok_or("it is unknown to this release")
    }
}

/// A hit that can travel.
pub(super) trait Portable: Hit {
    const WANTED: Wanted;

    fn source_number(&self, criteria: &Criteria) -> SourceIndex;
    fn encode(&self, out: &mut Vec<u8>);
    fn decode(reader: &mut Reader<'_>, source: &Chosen) -> Result<Self, Malformed>;
}

impl Portable for Run {
    const WANTED: Wanted = Wanted::Ids;

    fn source_number(&self, _: &Criteria) -> SourceIndex {
        self.source
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_id(self.first);
        out.put_varint(self.len - 1);
    }

    fn decode(reader: &mut Reader<'_>, source: &Chosen) -> Result<Self, Malformed> {
        Ok(Self {
            first: reader.id()?,
            len: reader.varint::<u32>()?.saturating_add(1),
            source: source.number,
        })
    }
}

impl Portable for Record {
    const WANTED: Wanted = Wanted::Records;

    fn source_number(&self, criteria: &Criteria) -> SourceIndex {
        criteria.number(&self.source).number
    }

    fn encode(&self, out: &mut Vec<u8>) {
        out.put_id(self.id);
        out.put_blob(&self.text);
        out.put_u8(self.continues.into());
        out.put_len(self.attributes.len());
        for attribute in &self.attributes {
            out.put_blob(attribute.key.as_bytes());
            out.put_blob(attribute.value.as_bytes());
        }
    }

    fn decode(reader: &mut Reader<'_>, source: &Chosen) -> Result<Self, Malformed> {
        let mut record =
            Self::new(reader.id()?, Arc::clone(&source.source), reader.blob()?.to_vec());
        record.continues = reader.u8()? != 0;
        record.attributes = reader.list(|reader| {
            Ok(Attribute { key: reader.text()?.to_owned(), value: reader.text()?.to_owned() })
        })?;
        Ok(record)
    }
}

impl Search {
    /// Gives this node's matches to `send`, in chunks of whole messages.
    pub(crate) fn share(
        &self,
        criteria: &Arc<Criteria>,
        wanted: Wanted,
        is_newest_first: bool,
        send: &mut dyn FnMut(Vec<u8>),
    ) {
        let direction =
            if is_newest_first { Direction::NewestFirst } else { Direction::OldestFirst };
        match wanted {
            Wanted::Records => self.share_hits::<Record>(criteria, direction, send),
            Wanted::Ids => self.share_hits::<Run>(criteria, direction, send),
            Wanted::Sizes => self.share_hits::<SizedRun>(criteria, direction, send),
        }
    }

    fn share_hits<H: Portable>(
        &self,
        criteria: &Arc<Criteria>,
        direction: Direction,
        send: &mut dyn FnMut(Vec<u8>),
    ) {
        let mut merge = Merge::<H>::new(self, &self.snapshot, criteria, criteria.range, direction);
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
                        for source in criteria.sources_from(sources_sent) {
                            put_message(&mut out, SOURCE, |out| source.encode(out));
                            sources_sent += 1;
                        }
                    }
                    put_message(&mut out, HIT, |out| {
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
        // Without a summary, the asking node knows that this one has failed.
        if !self.is_cancelled() || self.account.cancel.has_reason() {
            put_message(&mut out, SUMMARY, |out| {
                write_json_line(&self.summarize(criteria, merge.report, 0), out)
            });
        }
        send(out);
    }
}

fn put_problem(out: &mut Vec<u8>, problem: &str) {
    put_message(out, PROBLEM, |out| out.put_bytes(problem.as_bytes()));
}

pub(super) enum Received<H> {
    Hit(H),
    Problem(String),
    Summary(Box<Summary>),
    Nothing,
}

/// Reads one node's share, giving its sources this search's numbers.
#[derive(Default)]
pub(super) struct ShareReader(Vec<Chosen>);

impl ShareReader {
    pub(super) fn read<H: Portable>(
        &mut self,
        message: &Message,
        criteria: &Criteria,
    ) -> anyhow::Result<Received<H>> {
        let mut reader = Reader::new(&message.payload);
        match message.kind {
            SOURCE => self.0.push(criteria.number(&Arc::new(Source::decode(&mut reader)?))),
            HIT => {
                let source = self
                    .0
                    .get(reader.varint::<u32>()? as usize)
                    .context("it sent a match before its source")?;
                return Ok(Received::Hit(H::decode(&mut reader, source)?));
            }
            PROBLEM => {
                return Ok(Received::Problem(String::from_utf8_lossy(&message.payload).into()));
            }
            SUMMARY => return Ok(Received::Summary(serde_json::from_slice(&message.payload)?)),
            _ => {}
        }
        Ok(Received::Nothing)
    }
}
